"""When one gyroscope's polhode and flux are measured. A survey follows a fit, and uses that fit's day."""

import math
from dataclasses import replace
from typing import NamedTuple

from ground_station.analysis.findings import Findings
from ground_station.analysis.fitting import SURVEY, FitJob, Solutions, SurveyJob
from ground_station.analysis.pipeline import Pipeline
from ground_station.analysis.retry import Retry
from protocol.instrument import SAMPLE_RATE_HZ

_INTERVAL_SAMPLES = 4 * 3600 * SAMPLE_RATE_HZ  # a burst or two of new snapshots
_UNMEASURED_INTERVAL_SAMPLES = 1800 * SAMPLE_RATE_HZ  # while a survey finds that it cannot start, which costs little


class _Fitted(NamedTuple):
    job: FitJob
    sample: int


class Surveyor:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._retry = pipeline, Retry()
        self._fitted: _Fitted | None = None
        self._begun: _Fitted | None = None
        self._surveyed_afresh: _Fitted | None = None
        self._due_sample = 0
        self.begun_at_s = -math.inf

    @property
    def is_needed(self) -> bool:
        """A fit has no ephemeris, and so waits for the measured polhode."""
        return bool(self._fitted and not self._fitted.job.day.ephemeris)

    @property
    def is_due(self) -> bool:
        return bool(self._fitted and self._fitted.sample >= self._due_sample)

    @property
    def lacks_last(self) -> bool:
        return self._surveyed_afresh is not self._fitted

    def follow(self, job: FitJob, sample: int) -> None:
        """After its solutions have been accepted."""
        self._fitted = _Fitted(job, sample) if self._pipeline.survey_job(job, afresh=True) else None
        if not self._fitted:
            self._surveyed_afresh = None

    def wants(self, now_s: float, *, last: bool) -> bool:
        return bool(self._fitted) and (self._retry.is_due(now_s) or (self.lacks_last if last else self.is_due))

    def begin(self, now_s: float, *, afresh: bool) -> SurveyJob | None:
        assert self._fitted
        self._begun, self.begun_at_s = self._fitted, now_s
        return self._pipeline.survey_job(self._fitted.job, afresh=afresh)

    def end(self, job: SurveyJob, solutions: Solutions, findings: Findings, now_s: float) -> None:
        assert self._begun
        if self._begun is not self._fitted:  # a newer day has been fitted meanwhile, and its results stand
            solutions = replace(solutions, done={})
        elif job.afresh:
            self._surveyed_afresh = self._begun
        findings.estimates += self._pipeline.accept(solutions)
        findings.news += self._pipeline.news
        could_start = job.fitted.timing and not job.is_quick
        self._due_sample = self._begun.sample + (_INTERVAL_SAMPLES if could_start else _UNMEASURED_INTERVAL_SAMPLES)
        self._retry.ended(now_s, failed=SURVEY in self._pipeline.failures or bool(solutions.failed))
