"""The first three stages, the alarms and the live spin, on each packet as it comes."""

import math
from collections.abc import Sequence

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.pipeline import limit_checks
from ground_station.pipeline.alarms import Alarms
from ground_station.pipeline.failures import Failure, noting_failure
from ground_station.pipeline.live_spin import LiveSpin
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.stages import READERS, stretch_stages
from ground_station.pipeline.timeline import Timeline
from protocol.messages import Estimate, Kind, Spin, Stage
from protocol.packets import Packet


class QuickLook:
    """One gyroscope's quick look. A stage that raises stops no other, and is in `failures` until it next succeeds."""

    def __init__(self, factory: MessageFactory, near_hz: float | None = None) -> None:
        self._factory, self._near_hz, self._spin = factory, near_hz, LiveSpin(factory)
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
        spins: list[Spin] = []
        for kind in READERS:
            if of_a_kind := [packet for packet in packets if packet.kind == kind]:
                estimates += self._run_stretch_stages(kind, of_a_kind, calibrated)
        if calibrated:
            with noting_failure("spin", self.failures):
                spins = self._spin.add(calibrated)
        self.alarms.note(limit_checks.on_pairs(estimates))
        if judge:
            self.alarms.judge_until(math.inf)
        for estimate in estimates:
            if estimate.time_s >= self.latest.get(estimate.stage, estimate).time_s:
                self.latest[estimate.stage] = estimate
        return estimates, spins

    def follow(self, timing: Timing | None) -> list[Spin]:
        """Go on from a new coherent fit. Return the spin at the newest stretch, if the fit changes it."""
        with noting_failure("spin", self.failures):
            return self._spin.refit(timing)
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
            self.alarms.note(limit_checks.on_stretches(calibrated[-1]))
            for stage in stages:
                try:
                    estimates += self._factory.from_points(stage.name, stage.run(harmonics, new))
                except Exception as error:
                    self.failures[stage.name] = Failure.of(error)
        return estimates

    def _fail(self, kind: Kind, error: Exception) -> None:
        self.failures |= dict.fromkeys((stage.name for stage in stretch_stages(kind)), Failure.of(error))
