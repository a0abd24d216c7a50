"""When frames, snapshots and ephemerides are made. All gyroscopes share one schedule."""

from bisect import bisect_left, bisect_right
from functools import cache, lru_cache
from operator import itemgetter
from typing import Literal

import numpy as np

from protocol.instrument import (
    DAY_S,
    FRAME_INTERVAL_S,
    GSI_FRACTION,
    MAX_SAMPLE,
    ORBIT_S,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Ints,
)
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import ScheduleSettings

# The paper's snapshots come about every 40 s, for about an hour.
BURST_S = 3600
SNAPSHOT_INTERVAL_S = 40
_LAST_DAY = MAX_SAMPLE // (DAY_S * SAMPLE_RATE_HZ)
_GAP_HOURS = (2, 48)  # our choice, after the paper's gaps of a few hours to a few days
_CROWDED_SAMPLES = 30 * SAMPLE_RATE_HZ  # an extra snapshot this near a usual one is not taken

StretchKind = Literal["frame", "snapshot"]


def guide_star(time_s: float) -> Literal["GSI", "GSV"]:
    return "GSI" if time_s % ORBIT_S < GSI_FRACTION * ORBIT_S else "GSV"


class Schedule:
    """The start samples of one kind of stretch, numbered from 0."""

    def __init__(self, kind: StretchKind, settings: ScheduleSettings, seed: int) -> None:
        self._kind, self._settings, self._seed = kind, settings, seed
        self._day = lru_cache(maxsize=4)(self._starts_in_day)
        self._before_day = [0]
        self._gap_random = generator(seed, "gaps", int(kind == "snapshot"))
        self._gaps_s: list[tuple[float, float]] = []

    def amend(self, settings: ScheduleSettings) -> None:
        """Take up these settings' listed gaps and extra bursts."""
        if settings != self._settings:
            self._settings, self._before_day = settings, [0]
            self._day.cache_clear()

    def count(self, sample: int) -> int:
        """Count the stretches that are complete at this sample."""
        latest_start = sample - STRETCH_SAMPLES
        if latest_start < 0:
            return 0
        day = latest_start // (DAY_S * SAMPLE_RATE_HZ)
        while len(self._before_day) <= day:
            self._add_day()
        return self._before_day[day] + int(self._day(day).searchsorted(latest_start, side="right"))

    def start_sample(self, index: int) -> int:
        while self._before_day[-1] <= index and len(self._before_day) <= _LAST_DAY:
            self._add_day()
        day = bisect_right(self._before_day, index) - 1
        return int(self._day(day)[index - self._before_day[day]])

    def bursts_s(self, time_s: float) -> list[tuple[float, float]]:
        """Return the times of the first and last stretch of each burst that began in the day before `time_s`."""
        today = int(time_s // DAY_S)
        starts_s = np.concatenate([self._day(day) for day in range(max(today - 1, 0), today + 1)]) / SAMPLE_RATE_HZ
        runs = np.split(starts_s, np.flatnonzero(np.diff(starts_s) > 2 * SNAPSHOT_INTERVAL_S) + 1)
        return [(run[0], run[-1]) for run in map(np.ndarray.tolist, runs) if run and 0 <= time_s - run[0] < DAY_S]

    def _add_day(self) -> None:
        self._before_day.append(self._before_day[-1] + len(self._day(len(self._before_day) - 1)))

    def _starts_in_day(self, day: int) -> Ints:
        starts = self._frames(day) if self._kind == "frame" else self._snapshots(day)
        for first_s, last_s in self._gaps_until((day + 1) * DAY_S):
            starts = starts[(starts < first_s * SAMPLE_RATE_HZ) | (starts >= last_s * SAMPLE_RATE_HZ)]
        return starts

    def _frames(self, day: int) -> Ints:
        starts = day * DAY_S * SAMPLE_RATE_HZ + _frames_in_day(day * DAY_S % ORBIT_S)
        return starts if self._settings.frames else starts[:0]

    def _snapshots(self, day: int) -> Ints:
        """Return a day's snapshot starts: a burst at a random place in each equal part of the day, and any extra."""
        parts, random = self._settings.bursts_per_day, generator(self._seed, "bursts", day)
        part_slots, burst_slots = DAY_S // FRAME_INTERVAL_S // parts, BURST_S // FRAME_INTERVAL_S
        delays = random.integers(part_slots - burst_slots + 1, size=parts)
        if day == 0:
            delays[0] = 0  # so that every stage has data from the start
        first_slots = np.arange(parts) * part_slots + delays
        slots = (first_slots[:, None] + np.arange(0, burst_slots, SNAPSHOT_INTERVAL_S // FRAME_INTERVAL_S)).ravel()
        usual = _between_frames(day, slots if self._settings.snapshots else slots[:0], random)
        return np.union1d(usual, self._extra_snapshots(day, usual)) if self._settings.extra_bursts else usual

    def _extra_snapshots(self, day: int, usual: Ints) -> Ints:
        """Return the extra bursts' starts. All draw on the same candidates, so a new one moves no earlier snapshot."""
        slots = np.arange(0, DAY_S // FRAME_INTERVAL_S, SNAPSHOT_INTERVAL_S // FRAME_INTERVAL_S)
        starts = _between_frames(day, slots, generator(self._seed, "extra_bursts", day))
        wanted = np.zeros(len(starts), bool)
        for first_s, last_s in (burst.bounds_s for burst in self._settings.extra_bursts):
            wanted |= (starts >= first_s * SAMPLE_RATE_HZ) & (starts < last_s * SAMPLE_RATE_HZ)
        is_alone = usual.searchsorted(starts - _CROWDED_SAMPLES) == usual.searchsorted(starts + _CROWDED_SAMPLES)
        return np.asarray(starts[wanted & is_alone])

    def _gaps_until(self, time_s: float) -> list[tuple[float, float]]:
        """Return the random and listed gaps that touch the day before `time_s`."""
        mean_days = self._settings.mean_days_between_gaps
        while mean_days and (not self._gaps_s or self._gaps_s[-1][1] < time_s):
            # The first day is always whole.
            first_s = self._gaps_s[-1][1] if self._gaps_s else DAY_S
            first_s += self._gap_random.uniform(0.25, 1.75) * mean_days * DAY_S
            hours = float(np.exp(self._gap_random.uniform(*np.log(_GAP_HOURS))))
            self._gaps_s.append((first_s, first_s + 3600 * hours))
        first = bisect_left(self._gaps_s, time_s - DAY_S, key=itemgetter(1))
        gaps_s = self._gaps_s[first : bisect_left(self._gaps_s, time_s, key=itemgetter(0))]
        gaps_s += [gap.bounds_s for gap in self._settings.gaps]
        return [gap for gap in gaps_s if gap[1] >= time_s - DAY_S and gap[0] < time_s]


@cache
def _frames_in_day(into_orbit_s: float) -> Ints:
    """Return the frames' starts in a day that begins this far into an orbit. There are only 13 such days."""
    times_s = np.arange(0, DAY_S, FRAME_INTERVAL_S, dtype=np.int64)
    return times_s[(times_s + into_orbit_s) % ORBIT_S < GSI_FRACTION * ORBIT_S] * SAMPLE_RATE_HZ


def _between_frames(day: int, slots: Ints, random: np.random.Generator) -> Ints:
    """Return a random start in each of these 10 s slots, such that a snapshot shares no sample with a frame."""
    within = random.integers(STRETCH_SAMPLES, FRAME_INTERVAL_S * SAMPLE_RATE_HZ - STRETCH_SAMPLES, len(slots))
    return np.asarray((day * DAY_S + slots * FRAME_INTERVAL_S) * SAMPLE_RATE_HZ + within)


class Renewals:
    """When each ephemeris is issued: at sample 0, and then at even intervals."""

    def __init__(self, interval_samples: int, *, enabled: bool) -> None:
        self._interval_samples, self._enabled = interval_samples, enabled

    def count(self, sample: int) -> int:
        return -(-sample // self._interval_samples) if self._enabled else 0

    def start_sample(self, index: int) -> int:
        return index * self._interval_samples
