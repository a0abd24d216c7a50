"""One gyroscope's chain, with no I/O: packets in, estimates out. The service and `gpb analyze` both drive it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ground_station.analysis import verdicts
from ground_station.analysis.alarms import Alarms
from ground_station.analysis.anomalies import AnomalyRegistry
from ground_station.analysis.day import Day
from ground_station.analysis.estimates import Author
from ground_station.analysis.failures import Failure
from ground_station.analysis.findings import News
from ground_station.analysis.fitting import SURVEY, FitJob, Solutions, SurveyJob
from ground_station.analysis.live_spin import LiveSpin
from ground_station.analysis.stages import READERS, fit_stages, stretch_stages
from ground_station.analysis.timeline import Timeline
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.readings import Readings
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import STAGES, Anomaly, Estimate, Event, Kind, Polhode, Stage
from protocol.packets import Packet


class Pipeline:
    """A stage that raises does not stop the others. It is in `failures` until a later run of it is done.

    `news` holds the messages other than estimates that the last `add` or `accept` brought.
    """

    def __init__(self, craft: str, run: str, gyro: int | None, near_hz: float | None = None) -> None:
        self._author, self._near_hz = Author(craft, run, gyro), near_hz
        self.timelines = {kind: Timeline(reader.row_type, reader.memory) for kind, reader in READERS.items()}
        self.frames, self.snapshots = self.timelines["frame"], self.timelines["snapshot"]
        self.alarms = Alarms(craft, run, gyro)
        self.latest: dict[Stage, Estimate] = {}
        self.failures: dict[str, Failure] = {}
        self.solutions = Solutions()
        self._survey: Survey | None = None
        self.anomalies = AnomalyRegistry(self._author)
        self.news: list[News] = []
        self._spin = LiveSpin(self._author)
        self.revision = 0  # rises with every new input
        self._ephemerides: dict[float, Polhode] = {}
        self._lost: dict[Stage, str] = {}

    @property
    def newest_sample(self) -> int:
        return max(timeline.newest_sample for timeline in self.timelines.values())

    @property
    def suspects_a_step(self) -> bool:
        """Since the last fit."""
        return self._spin.has_measured_a_step

    def first_start_after(self, sample: int) -> int | None:
        held = (timeline.readings["start_sample"] for timeline in self.timelines.values())
        later = (starts[np.searchsorted(starts, sample, side="right") :] for starts in held)
        return min((int(starts[0]) for starts in later if len(starts)), default=None)

    def add(self, items: Sequence[Packet | Polhode], *, judge: bool = True) -> list[Estimate]:
        """The first three stages' estimates from these packets, which may come in any order.

        A caller that knows of earlier packets still to come turns `judge` off, and calls `alarms.judge_until`.
        """
        if items:
            self.revision += 1
        self._ephemerides |= {item.time_s: item for item in items if isinstance(item, Polhode)}
        estimates: list[Estimate] = []
        calibrated: list[Harmonics] = []
        for kind in READERS:
            if packets := [item for item in items if not isinstance(item, Polhode) and item.kind == kind]:
                estimates += self._run_stretch_stages(kind, packets, calibrated)
        self.news = []
        if calibrated:
            with self._stage("spin"):
                self.news += self._spin.add(calibrated)
        self.alarms.note(verdicts.on_pairs(estimates))
        if judge:
            self.alarms.judge_until(math.inf)
        for estimate in estimates:
            if estimate.time_s >= self.latest.get(estimate.stage, estimate).time_s:
                self.latest[estimate.stage] = estimate
        return estimates

    def fit_job(self, *, afresh: bool) -> FitJob:
        """The long fits over the sliding day, from the last result or `afresh`. Needs at least one packet."""
        day = Day(self.frames.day(), self.snapshots.day(), self._ephemeris(), self._survey)
        return FitJob(self.revision, day, None if afresh else self.solutions.without_plots())

    def survey_job(self, fitted: FitJob, *, afresh: bool) -> SurveyJob | None:
        """The polhode and the flux, on the day of the last job that was accepted. None if that gave no coherent fit."""
        if not self.solutions.coherent or "coherent" in self.failures:
            return None
        return SurveyJob(replace(fitted.day, survey=self._survey), self.solutions.without_plots(), afresh)

    def accept(self, solutions: Solutions) -> list[Estimate]:
        self.failures |= solutions.failed.items()
        estimates, self.news = [], []
        for stage in (stage for stage in STAGES if stage in solutions.done):
            self.failures.pop(stage, None)
            if solution := solutions.done[stage]:
                with self._stage(stage):  # a result that is not a number is a failure
                    estimates.append(self._author.from_fit(stage, solution.fit))
                    self.solutions = Solutions({**self.solutions.done, stage: solution})
                    self._follow_lock(estimates[-1])
        if isinstance(solutions.coherent, CoherentSolution) and "coherent" not in self.failures:
            self._follow_timing(solutions.coherent)
        if survey := solutions.survey:
            with self._stage(SURVEY):
                self.news += [self._author.polhode(survey, solutions.disagreement), self._author.flux(survey)]
                self._survey = replace(survey, pattern=None)
        return estimates

    def resume(self, fits: Sequence[Estimate], last_events: Sequence[Event], anomalies: Sequence[Anomaly]) -> None:
        """Take up the last results of an earlier pipeline on the same run."""
        self.latest |= {fit.stage: fit for fit in fits}
        self.alarms.resume(last_events)
        self.anomalies.resume(anomalies, self.latest.get("coherent"))
        if any((event.alarm, event.state) == ("lost_lock", "raised") for event in last_events):
            self._lost = {fit.stage: f"{fit.stage}: {fit.reason}" for fit in fits if fit.decay_rate_hz_per_s is None}

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self.failures.pop(name, None)
        try:
            yield
        except Exception as error:
            self.failures[name] = Failure.of(error)

    def _follow_timing(self, solution: CoherentSolution) -> None:
        with self._stage("anomalies"):
            for each in (*solution.earlier, solution):
                self.news += self.anomalies.review(each.fit, each.timing) if each.timing else []
        with self._stage("spin"):
            self.news += self._spin.refit(solution.timing)
            if solution.binned_timing:
                self.news.append(self._author.timing_residuals(*solution.binned_timing))

    def _run_stretch_stages(self, kind: Kind, packets: Sequence[Packet], calibrated: list[Harmonics]) -> list[Estimate]:
        stages, estimates = stretch_stages(kind), []
        for stage in stages:
            self.failures.pop(stage.name, None)
        try:
            runs = list(self.timelines[kind].add(self._read(kind, packets)))
        except Exception as error:
            self._fail(kind, error)
            return []
        for harmonics, new in runs:
            calibrated.append(harmonics[new])
            self.alarms.note(verdicts.on_stretches(calibrated[-1]))
            for stage in stages:
                try:
                    estimates += self._author.from_points(stage.name, stage.run(harmonics, new))
                except Exception as error:
                    self.failures[stage.name] = Failure.of(error)
        return estimates

    def _read(self, kind: Kind, packets: Sequence[Packet]) -> Readings:
        """If the reader raises, the batch is halved until that costs only the packets that cause it."""
        reader = READERS[kind]
        try:
            return reader.read(packets, self._near_hz)
        except Exception as error:
            if len(packets) == 1:
                self._fail(kind, error)
                return np.zeros(0, reader.row_type)
        half = len(packets) // 2
        return np.concatenate([self._read(kind, packets[:half]), self._read(kind, packets[half:])])

    def _fail(self, kind: Kind, error: Exception) -> None:
        self.failures |= dict.fromkeys((stage.name for stage in stretch_stages(kind)), Failure.of(error))

    def _follow_lock(self, estimate: Estimate) -> None:
        before, self.latest[estimate.stage] = self.latest.get(estimate.stage), estimate
        # A fit that is merely imprecise still has lock, and so a decay rate.
        if estimate.decay_rate_hz_per_s is not None:
            self._lost.pop(estimate.stage, None)
        elif before and before.decay_rate_hz_per_s is not None:
            self._lost[estimate.stage] = f"{estimate.stage}: {estimate.reason}"
        # The fits end at different times, so the alarm takes the newer, which never runs backwards.
        time_s = max(self.latest[stage.name].time_s for stage in fit_stages() if stage.name in self.latest)
        self.alarms.set("lost_lock", next(iter(self._lost.values()), None), time_s)

    def _ephemeris(self) -> Polhode | None:
        """The newest that the snapshots have reached, or failing that the oldest."""
        if not self._ephemerides:
            return None
        reached_s = self.snapshots.newest_sample / SAMPLE_RATE_HZ
        chosen_s = max((t for t in self._ephemerides if t <= reached_s), default=min(self._ephemerides))
        self._ephemerides = {t: ephemeris for t, ephemeris in self._ephemerides.items() if t >= chosen_s}
        return self._ephemerides[chosen_s]
