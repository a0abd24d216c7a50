"""One stream's readings over the sliding day, in order of time whatever the order of arrival."""

from collections.abc import Iterator

import numpy as np

from ground_station.estimators.stretches.harmonics import Harmonics, calibrate
from ground_station.estimators.stretches.readings import Readings
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, Bools, Ints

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
