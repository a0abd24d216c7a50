"""The sliding day: each stream's readings in order of time whatever their arrival, and what a long fit is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.flux.parameters import Impossible
from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.results import Undecided
from ground_station.estimators.stretches.harmonics import Harmonics, calibrate
from ground_station.estimators.stretches.readings import Readings
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, Bools, Ints
from protocol.messages import Polhode

DAY_SAMPLES = DAY_S * SAMPLE_RATE_HZ
_PARTNER = 1  # phase differencing pairs a row with the one before it and the one after


def last_day(readings: Readings, newest_sample: int) -> Readings:
    return readings[np.searchsorted(readings["start_sample"], newest_sample - DAY_SAMPLES, side="right") :]


class Timeline:
    def __init__(self, row_type: np.dtype[np.void], memory: int) -> None:
        self._memory = memory
        # A row pools the noise of `memory` rows, each of which learnt the lines from as many before it.
        self.context = 2 * memory
        # Rows are only ever appended to a buffer, so a view of it that a fit holds stays as it was.
        self._buffer: Readings = np.zeros(0, row_type)
        self._count = 0
        self._backlog_sample: int | None = None

    @property
    def readings(self) -> Readings:
        return self._buffer[: self._count]

    @property
    def newest_sample(self) -> int:
        return int(self._buffer[self._count - 1]["start_sample"]) if self._count else -1

    def day(self) -> Readings:
        return last_day(self.readings, self.newest_sample)

    def add(self, new: Readings) -> Iterator[tuple[Harmonics, Bools]]:
        """Insert the readings, and yield calibrated groups of rows with a mask of those whose estimates are new."""
        unseen = self._unseen(new)
        if not len(unseen):
            return
        self._insert(unseen)
        for run in self._runs(self._rows_to_estimate(unseen)):
            yield self._calibrated(run)

    def _unseen(self, new: Readings) -> Readings:
        """Return the rows that are not here already, in order of time. Of repeated rows the first is kept."""
        starts, first = np.unique(new["start_sample"], return_index=True)
        if len(starts) and starts[0] <= self.newest_sample:
            first = first[~np.isin(starts, self.readings["start_sample"])]
        return new[first]

    def _rows_to_estimate(self, inserted: Readings) -> Ints:
        """Return the rows just inserted, and the newest if a late row has changed its calibration or its partner's.

        The latest estimates then never depend on the order of arrival.
        """
        rows = np.searchsorted(self.readings["start_sample"], inserted["start_sample"])
        newest = self._count - 1
        if newest - _PARTNER - self.context <= rows[-1] < newest:
            return np.append(rows, newest)
        return rows

    def _runs(self, rows: Ints) -> list[Ints]:
        """Split the rows at gaps longer than the context, so that the rows in those gaps need no calibration."""
        if len(rows) == 1:  # the live case, which is worth keeping quick
            return [rows]
        return np.split(rows, np.flatnonzero(np.diff(rows) > self.context) + 1)

    def _calibrated(self, run: Ints) -> tuple[Harmonics, Bools]:
        """Return the rows that `run` spans and a partner at each end, calibrated in context, and a mask of `run`."""
        first, end = max(run[0] - _PARTNER, 0), run[-1] + _PARTNER + 1
        begin = max(first - self.context, 0)
        harmonics = calibrate(self.readings[begin:end], self._memory)[first - begin :]
        marked = np.zeros(len(harmonics), bool)
        marked[run - first] = True
        return harmonics, marked

    def _insert(self, new: Readings) -> None:
        late = new["start_sample"][0] < self.newest_sample
        if not late and self._count + len(new) <= len(self._buffer):
            self._buffer[self._count : self._count + len(new)] = new
            self._count += len(new)
            return
        kept = self._worth_keeping()
        backlog = new["start_sample"][new["start_sample"] <= self.newest_sample - DAY_SAMPLES]
        if len(backlog):
            self._backlog_sample = int(backlog[-1])
        rows = np.insert(kept, np.searchsorted(kept["start_sample"], new["start_sample"]), new)
        self._buffer, self._count = np.zeros(len(rows) + self.context, rows.dtype), len(rows)
        self._buffer[: len(rows)] = rows

    def _worth_keeping(self) -> Readings:
        """Return the day, the newest row's context, and the context of a backlog that is being worked through."""
        keep = np.zeros(self._count, bool)
        keep[max(self._count - max(len(self.day()), self.context + _PARTNER + 1), 0) :] = True
        if self._backlog_sample is not None:
            end = int(np.searchsorted(self.readings["start_sample"], self._backlog_sample, side="right"))
            keep[max(end - self.context - _PARTNER, 0) : end] = True
        return self.readings[keep]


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
