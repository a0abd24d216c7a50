"""What a long fit is given: one gyroscope's sliding day."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.flux.parameters import Impossible
from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.results import Undecided
from ground_station.estimators.stretches.harmonics import Harmonics, calibrate
from ground_station.estimators.stretches.readings import Readings
from ground_station.pipeline.timeline import DAY_SAMPLES
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import Polhode


@dataclass(frozen=True)
class Day:
    """The readings and the polhode for a fit. Each kind's day ends with its own newest stretch."""

    frame_readings: Readings
    snapshot_readings: Readings
    ephemeris: Polhode | None
    survey: Survey | None = None  # the latest, which may be a day old

    @cached_property
    def frames(self) -> Harmonics:
        return calibrate(_with_a_tone(self.frame_readings))

    @cached_property
    def snapshots(self) -> Harmonics:
        return calibrate(_with_a_tone(self.snapshot_readings))

    def polhode(self, fit: CoherentSolution | None) -> Polhode | Undecided | None:
        """Return the ephemeris, or else the measured polhode, or else why there is none, once a survey has run."""
        if self.ephemeris or not self.survey:
            return self.ephemeris
        if not self.survey.warm_start:
            return Undecided(f"there is no ephemeris, and the polhode is not measured: {self.survey.reason}")
        if not fit or not fit.timing:
            return Undecided("there is no ephemeris, and the coherent fit has no lock")
        if not fit.timing.model.has_polhode:
            return Undecided("there is no ephemeris, and the polhode has damped away")
        try:
            return self.survey.warm_start.shape_at(fit).as_ephemeris()
        except Impossible:
            return Undecided("there is no ephemeris, and the measured polhode is too old")

    @property
    def disagreement(self) -> str | None:
        """How the ephemeris disagrees with the measured polhode, if it does."""
        shape = self.survey.shape if self.survey and not self.survey.reason else None
        return shape.disagreement(self.ephemeris) if shape and self.ephemeris else None

    def ending_together(self) -> tuple[Harmonics, Harmonics]:
        """Return the frames and the snapshots within a day of the newest of either."""
        both = (self.frame_readings, self.snapshot_readings)
        since_sample = max(int(readings["start_sample"][-1]) for readings in both if len(readings)) - DAY_SAMPLES
        frames, snapshots = self.frames, self.snapshots
        return frames[frames.start_sample > since_sample], snapshots[snapshots.start_sample > since_sample]


def ephemeris_for(snapshot_readings: Readings, ephemerides: Sequence[Polhode]) -> Polhode | None:
    """Choose the newest ephemeris that the snapshots have reached, or failing that the oldest."""
    reached_s = int(snapshot_readings["start_sample"].max(initial=0)) / SAMPLE_RATE_HZ
    in_order = sorted(ephemerides, key=lambda ephemeris: ephemeris.time_s)
    chosen = next((one for one in reversed(in_order) if one.time_s <= reached_s), next(iter(in_order), None))
    return chosen and Polhode(**chosen.model_dump(include=set(Polhode.model_fields)))


def _with_a_tone(readings: Readings) -> Readings:
    """Keep the readings with a tone. No fit uses the others, and calibrating a day of noise would take minutes."""
    has_tone = readings["has_tone"] > 0
    return readings if has_tone.all() else readings[has_tone]
