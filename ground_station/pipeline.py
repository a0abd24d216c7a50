"""One gyroscope's chain, with no I/O: packets in, estimates out. The service and `gpb analyze` both drive it."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ground_station.analysis.alarms import Alarms
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.analysis.timeline import Timeline
from ground_station.estimators.results import Fit, Points, mean_over_harmonics
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.phase_difference import PHASE_JUMP, pair_starts, phase_difference
from ground_station.estimators.stretches.readings import FRAME_ROW, SNAPSHOT_ROW
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from protocol.instrument import CALIBRATION_V, SAMPLE_RATE_HZ, YEAR_S, utc
from protocol.messages import FIT_STAGES, Estimate, Polhode, Stage
from protocol.packets import Frame, Snapshot

# How many stretches the first three stages learn the noise and the lines from.
FRAME_MEMORY = 120
SNAPSHOT_MEMORY = 40
_CALIBRATION_LIMIT = 0.05


class Pipeline:
    def __init__(self, craft: str, run: str, gyro: int | None, near_hz: float | None = None) -> None:
        self._identity: dict[str, Any] = {"craft": craft, "run": run, "gyro": gyro}
        self._near_hz = near_hz
        self.frames = Timeline(FRAME_ROW, FRAME_MEMORY)
        self.snapshots = Timeline(SNAPSHOT_ROW, SNAPSHOT_MEMORY)
        self.alarms = Alarms(craft, run, gyro)
        self.latest: dict[Stage, Estimate] = {}
        self.solutions = Solutions()
        self.revision = 0  # rises with every new input
        self._ephemerides: dict[float, Polhode] = {}
        self._paper_input: tuple[int, int, Polhode | None] | None = None
        self._lost: dict[Stage, str] = {}

    @property
    def newest_sample(self) -> int:
        return max(self.frames.newest_sample, self.snapshots.newest_sample)

    def add(self, items: Sequence[Frame | Snapshot | Polhode]) -> list[Estimate]:
        """The first three stages' estimates from these packets, which may come in any order."""
        self.revision += bool(items)
        self._ephemerides |= {item.time_s: item for item in items if isinstance(item, Polhode)}
        estimates: list[Estimate] = []
        judged: list[Harmonics] = []
        if frames := [item for item in items if isinstance(item, Frame)]:
            for harmonics, new in self.frames.add(read_frames(frames)):
                judged.append(harmonics[new])
                estimates += self._from_points("interpolation", mean_over_harmonics(judged[-1]))
                first = pair_starts(harmonics)
                estimates += self._from_points(
                    "phase_difference", phase_difference(harmonics, first[new[first] | new[first + 1]])
                )
        if snapshots := [item for item in items if isinstance(item, Snapshot)]:
            for harmonics, new in self.snapshots.add(read_snapshots(snapshots, self._near_hz)):
                judged.append(harmonics[new])
                estimates += self._from_points("snapshot_fit", mean_over_harmonics(judged[-1]))
        self._judge(judged, estimates)
        for estimate in estimates:
            if estimate.time_s >= self.latest.get(estimate.stage, estimate).time_s:
                self.latest[estimate.stage] = estimate
        return estimates

    def fit_job(self, *, afresh: bool) -> FitJob:
        """The long fits over the sliding day, from the last result or `afresh`. Needs at least one packet."""
        snapshots, ephemeris = self.snapshots.day(), self._ephemeris()
        paper_input = (self.snapshots.newest_sample, len(snapshots), ephemeris)
        unchanged, self._paper_input = paper_input == self._paper_input and not afresh, paper_input
        previous = None if afresh else self.solutions.without_plots()
        return FitJob(self.revision, self.frames.day(), snapshots, None if unchanged else ephemeris, previous)

    def accept(self, solutions: Solutions) -> list[Estimate]:
        self.solutions = Solutions(
            solutions.nelder_mead or self.solutions.nelder_mead, solutions.coherent or self.solutions.coherent
        )
        found = zip(FIT_STAGES, (solutions.nelder_mead, solutions.coherent), strict=True)
        estimates = [self._from_fit(stage, solution.fit) for stage, solution in found if solution]
        for estimate in estimates:
            before = self.latest.get(estimate.stage)
            # A fit that is merely imprecise still has lock, and so a decay rate.
            if estimate.decay_rate_hz_per_s is not None:
                self._lost.pop(estimate.stage, None)
            elif before and before.decay_rate_hz_per_s is not None:
                self._lost[estimate.stage] = f"{estimate.stage}: {estimate.reason}"
            self.latest[estimate.stage] = estimate
            self.alarms.set("lost_lock", next(iter(self._lost.values()), None), estimate.time_s)
        return estimates

    def _ephemeris(self) -> Polhode | None:
        """The newest that the snapshots have reached, or failing that the oldest."""
        if not self._ephemerides:
            return None
        reached_s = self.snapshots.newest_sample / SAMPLE_RATE_HZ
        chosen_s = max((t for t in self._ephemerides if t <= reached_s), default=min(self._ephemerides))
        self._ephemerides = {t: ephemeris for t, ephemeris in self._ephemerides.items() if t >= chosen_s}
        return self._ephemerides[chosen_s]

    def _judge(self, runs: list[Harmonics], estimates: list[Estimate]) -> None:
        verdicts: list[tuple[float, bool, bool, float]] = []
        for run in runs:
            allowed_v = _CALIBRATION_LIMIT * CALIBRATION_V + 5 * np.sqrt(run.calibration_variance_v2)
            wrong = np.abs(run.calibration_v - CALIBRATION_V) > allowed_v
            verdicts += zip(
                run.time_s.tolist(), run.clipped.tolist(), wrong.tolist(), run.calibration_v.tolist(), strict=True
            )
        for time_s, clipped, out_of_limits, tone_v in sorted(verdicts):
            self.alarms.judge("clipping", "the converter is clipping" if clipped else None, time_s)
            detail = f"the 110 Hz tone is {tone_v:.4f} V, not {CALIBRATION_V} V ± 5%" if out_of_limits else None
            self.alarms.judge("calibration", detail, time_s)
        for estimate in estimates:
            if estimate.stage == "phase_difference":
                self.alarms.judge("phase_jump", PHASE_JUMP if estimate.reason == PHASE_JUMP else None, estimate.time_s)

    def _from_points(self, stage: Stage, points: Points) -> list[Estimate]:
        columns = (points.time_s.tolist(), points.frequency_hz.tolist(), points.sigma_hz.tolist(), points.reasons)
        return [
            self._estimate(stage, time_s, reason, frequency_hz=frequency_hz, frequency_sigma_hz=sigma_hz)
            for time_s, frequency_hz, sigma_hz, reason in zip(*columns, strict=True)
        ]

    def _from_fit(self, stage: Stage, fit: Fit) -> Estimate:
        decay = fit.decay_rate_hz_per_s or 0
        # A decay that may be zero has no characteristic time.
        slowing = decay > 2 * (fit.decay_rate_sigma_hz_per_s or math.inf)
        return self._estimate(
            stage, **asdict(fit), characteristic_time_years=fit.frequency_hz / decay / YEAR_S if slowing else None
        )

    def _estimate(self, stage: Stage, time_s: float, reason: str | None, **values: Any) -> Estimate:
        return Estimate(
            **self._identity,
            stage=stage,
            time_s=time_s,
            time_utc=utc(time_s),
            quality="provisional" if reason else "ok",
            reason=reason,
            **values,
        )
