"""What a long fit is given: one gyroscope's sliding day."""

from dataclasses import dataclass
from functools import cached_property

from ground_station.analysis.timeline import last_day
from ground_station.estimators.stretches.harmonics import Harmonics, calibrate
from ground_station.estimators.stretches.readings import Readings
from protocol.messages import Polhode


@dataclass(frozen=True)
class Day:
    """Each kind's day ends with its own newest stretch. Stages share the calibration, which is made on first use."""

    frame_readings: Readings
    snapshot_readings: Readings
    ephemeris: Polhode | None

    @cached_property
    def frames(self) -> Harmonics:
        return calibrate(self.frame_readings)

    @cached_property
    def snapshots(self) -> Harmonics:
        return calibrate(self.snapshot_readings)

    def ending_together(self) -> tuple[Harmonics, Harmonics]:
        """Frames and snapshots within a day of the newest of either."""
        both = (self.frame_readings, self.snapshot_readings)
        newest_sample = max(int(readings["start_sample"][-1]) for readings in both if len(readings))
        old_frames, old_snapshots = (len(readings) - len(last_day(readings, newest_sample)) for readings in both)
        return self.frames[old_frames:], self.snapshots[old_snapshots:]
