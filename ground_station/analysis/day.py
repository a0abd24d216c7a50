"""What a long fit is given: one gyroscope's sliding day."""

from dataclasses import dataclass
from functools import cached_property

from ground_station.analysis.timeline import DAY_SAMPLES
from ground_station.estimators.acquisition import Undecided
from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.stretches.harmonics import Harmonics, calibrate
from ground_station.estimators.stretches.readings import Readings
from protocol.messages import Polhode


@dataclass(frozen=True)
class Day:
    """Each kind's day ends with its own newest stretch. Stages share the calibration, which is made on first use."""

    frame_readings: Readings
    snapshot_readings: Readings
    ephemeris: Polhode | None
    survey: Survey | None = None  # the latest, which may be some hours old

    @cached_property
    def frames(self) -> Harmonics:
        return calibrate(_with_a_tone(self.frame_readings))

    @cached_property
    def snapshots(self) -> Harmonics:
        return calibrate(_with_a_tone(self.snapshot_readings))

    @property
    def polhode(self) -> Polhode | Undecided | None:
        """The ephemeris, or else the measured one, or else why there is none. None before the first survey."""
        if self.ephemeris or not self.survey:
            return self.ephemeris
        if self.survey.reason or not self.survey.shape:
            return Undecided(f"there is no ephemeris, and the polhode is not measured: {self.survey.reason}")
        return self.survey.shape.as_ephemeris()

    @property
    def disagreement(self) -> str | None:
        """Between the ephemeris and the measured polhode."""
        shape = self.survey.shape if self.survey and not self.survey.reason else None
        return shape.disagreement(self.ephemeris) if shape and self.ephemeris else None

    def ending_together(self) -> tuple[Harmonics, Harmonics]:
        """Frames and snapshots within a day of the newest of either."""
        both = (self.frame_readings, self.snapshot_readings)
        since_sample = max(int(readings["start_sample"][-1]) for readings in both if len(readings)) - DAY_SAMPLES
        frames, snapshots = self.frames, self.snapshots
        return frames[frames.start_sample > since_sample], snapshots[snapshots.start_sample > since_sample]


def _with_a_tone(readings: Readings) -> Readings:
    """No fit uses the others, and each would cost a model of its own: minutes, for a day of noise."""
    has_tone = readings["has_tone"] > 0
    return readings if has_tone.all() else readings[has_tone]
