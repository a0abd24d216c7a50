"""The long fits as one job and the survey as another. Each can run in another process."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ground_station.analysis.day import Day
from ground_station.analysis.failures import Failure
from ground_station.analysis.stages import FitStage, Solution, fit_stages
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.survey import LEAST_SNAPSHOTS, Survey, survey
from protocol.messages import Stage

SURVEY = "polhode"  # its name among the failures


@dataclass(frozen=True)
class Solutions:
    """How each stage of a job ended. One that is done has None if it had nothing new to say."""

    done: Mapping[Stage, Solution | None] = field(default_factory=dict)
    failed: Mapping[str, Failure] = field(default_factory=dict)
    survey: Survey | None = None  # only from a survey job
    disagreement: str | None = None  # of the ephemeris with that survey

    @property
    def nelder_mead(self) -> Solution | None:
        return self.done.get("nelder_mead")

    @property
    def coherent(self) -> Solution | None:
        return self.done.get("coherent")

    @property
    def timing(self) -> Timing | None:
        return self.coherent.timing if isinstance(self.coherent, CoherentSolution) else None

    def without_plots(self) -> "Solutions":
        light: dict[Stage, Any] = dict(self.done)
        for stage in fit_stages():
            if light.get(stage.name):
                light[stage.name] = replace(light[stage.name], **{stage.plots: None})
        return replace(self, done=light)


@dataclass(frozen=True)
class FitJob:
    """With no `previous`, the result is a pure function of the day's packets."""

    revision: int
    day: Day
    previous: Solutions | None

    def run(self) -> Solutions:
        return _run(fit_stages(), self.day, self.previous or Solutions(), {})

    def failing(self, failure: Failure) -> Solutions:
        """The result of a job that could not be run at all."""
        return Solutions(failed={stage.name: failure for stage in fit_stages()})


@dataclass(frozen=True)
class SurveyJob:
    """The polhode and the flux from a day that is `fitted`, and then the fits that use the polhode."""

    day: Day
    fitted: Solutions
    afresh: bool

    @property
    def is_quick(self) -> bool:
        """It will only say what it lacks, and no fit will have a search to make."""
        return len(self.day.snapshot_readings) < LEAST_SNAPSHOTS

    def run(self) -> Solutions:
        coherent = self.fitted.coherent
        assert isinstance(coherent, CoherentSolution)
        try:
            result = survey(self.day.snapshots, coherent, None if self.afresh else self.day.survey)
        except Exception as error:
            return self.failing(Failure.of(error))
        day, stages = replace(self.day, survey=result), [stage for stage in fit_stages() if stage.uses_polhode]
        return replace(_run(stages, day, self.fitted, self.fitted.done), survey=result, disagreement=day.disagreement)

    def failing(self, failure: Failure) -> Solutions:
        return Solutions(failed={SURVEY: failure})


def _run(stages: Iterable[FitStage], day: Day, previous: Solutions, given: Mapping[Stage, Any]) -> Solutions:
    done: dict[Stage, Solution | None] = {}
    failed: dict[str, Failure] = {}
    for stage in stages:
        try:
            done[stage.name] = stage.run(day, previous.done.get(stage.name), {**given, **done})
        except Exception as error:
            failed[stage.name] = Failure.of(error)
    return Solutions(done, failed)
