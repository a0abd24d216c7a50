"""The first three stages, the limit checks and the live spin, on each packet as it comes."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.phase_difference import PHASE_JUMP
from ground_station.pipeline.alarms import Alarms, LimitCheck
from ground_station.pipeline.live_spin import LiveSpin
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.stages import READERS, Failure, noting_failure, stretch_stages
from ground_station.pipeline.timeline import Timeline
from protocol.instrument import CALIBRATION_V
from protocol.messages import Estimate, Kind, Spin, Stage
from protocol.packets import Packet

_CALIBRATION_LIMIT = 0.05  # far past the gain's usual drift of a few parts in a thousand
_CALIBRATION_SIGMAS = 5  # so that noise alone, or a harmonic on the tone, raises no alarm
_WRONG_TONE = f"the 110 Hz tone is {{:.4f}} V, not {CALIBRATION_V} V ± {_CALIBRATION_LIMIT:.0%}"


class QuickLook:
    """One gyroscope's quick look. A stage that raises stops no other, and is in `failures` until it next succeeds."""

    def __init__(self, factory: MessageFactory, near_hz: float | None = None) -> None:
        self._factory, self._near_hz, self.spin = factory, near_hz, LiveSpin(factory)
        self.timelines = {kind: Timeline(reader.row_type, reader.memory) for kind, reader in READERS.items()}
        self.alarms = Alarms(factory.craft, factory.run, factory.gyro)
        self.latest: dict[Stage, Estimate] = {}
        self.failures: dict[str, Failure] = {}

    @property
    def newest_sample(self) -> int:
        return max(timeline.newest_sample for timeline in self.timelines.values())

    def add(self, packets: Sequence[Packet], *, judge: bool = True) -> tuple[list[Estimate], list[Spin]]:
        """Return the estimates from these packets, which may come in any order, and the spins of the newest so far.

        A caller that knows of earlier packets still to come turns `judge` off, and calls `alarms.judge_until`.
        """
        estimates: list[Estimate] = []
        calibrated: list[Harmonics] = []
        for kind in READERS:
            if of_a_kind := [packet for packet in packets if packet.kind == kind]:
                estimates += self._run_stretch_stages(kind, of_a_kind, calibrated)
        self.alarms.note(_checks_on_pairs(estimates))
        if judge:
            self.alarms.judge_until(math.inf)
        for estimate in estimates:
            if estimate.time_s >= self.latest.get(estimate.stage, estimate).time_s:
                self.latest[estimate.stage] = estimate
        return estimates, self._spins(calibrated)

    def follow(self, timing: Timing | None) -> list[Spin]:
        """Go on from a new coherent fit. Return the spin at the newest stretch, if the fit changes it."""
        with noting_failure("spin", self.failures):
            return self.spin.refit(timing)
        return []

    def hold_spins_from(self, time_s: float) -> list[Spin]:
        """Let the spins of the stretches from this time on wait. Return those that need wait no longer."""
        self.spin.held_from_s = time_s
        return self._spins([])

    def _spins(self, calibrated: Sequence[Harmonics]) -> list[Spin]:
        if due := self.spin.take_due(calibrated):
            with noting_failure("spin", self.failures):
                return self.spin.add(due)
        return []

    def _run_stretch_stages(self, kind: Kind, packets: Sequence[Packet], calibrated: list[Harmonics]) -> list[Estimate]:
        stages, estimates = stretch_stages(kind), []
        for stage in stages:
            self.failures.pop(stage.name, None)
        try:
            readings = READERS[kind].read_what_it_can(packets, self._near_hz, lambda error: self._fail(kind, error))
            blocks = list(self.timelines[kind].add(readings))
        except Exception as error:
            self._fail(kind, error)
            return []
        for harmonics, new in blocks:
            calibrated.append(harmonics[new])
            self.alarms.note(_checks_on_stretches(calibrated[-1]))
            for stage in stages:
                try:
                    estimates += self._factory.from_points(stage.name, stage.run(harmonics, new))
                except Exception as error:
                    self.failures[stage.name] = Failure.of(error)
        return estimates

    def _fail(self, kind: Kind, error: Exception) -> None:
        self.failures |= dict.fromkeys((stage.name for stage in stretch_stages(kind)), Failure.of(error))


def _checks_on_stretches(harmonics: Harmonics) -> Iterator[LimitCheck]:
    allowed_v = _CALIBRATION_LIMIT * CALIBRATION_V + _CALIBRATION_SIGMAS * np.sqrt(harmonics.calibration_variance_v2)
    wrong = np.abs(harmonics.calibration_v - CALIBRATION_V) > allowed_v
    columns = (harmonics.time_s, harmonics.clipped, wrong, harmonics.calibration_v)
    for time_s, clipped, tone_is_wrong, tone_v in zip(*(column.tolist() for column in columns), strict=True):
        yield LimitCheck(time_s, "clipping", "the converter is clipping" if clipped else None)
        yield LimitCheck(time_s, "calibration", _WRONG_TONE.format(tone_v) if tone_is_wrong else None)


def _checks_on_pairs(estimates: Iterable[Estimate]) -> Iterator[LimitCheck]:
    for estimate in estimates:
        if estimate.stage == "phase_difference":
            yield LimitCheck(estimate.time_s, "phase_jump", PHASE_JUMP if estimate.reason == PHASE_JUMP else None)
