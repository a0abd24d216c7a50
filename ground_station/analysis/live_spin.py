"""Keeping the spin filter on the newest stretch, across fits that end some way behind it."""

import math
from collections.abc import Sequence

import numpy as np

from ground_station.analysis.estimates import Author
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.results import MAX_SIGMA_HZ, Points, mean_over_harmonics
from ground_station.estimators.spin import IMPRECISE, SpinFilter, Stretches
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.messages import Spin

_NO_LOCK = "the coherent fit has no lock yet"
_SWING_HZ = 1e-4  # a stretch's own frequency swings about f_z by up to this with the polhode
_MOST_KEPT = 5000  # a day of stretches, to run a new fit's filter over


class LiveSpin:
    def __init__(self, author: Author) -> None:
        self._author = author
        self._filter: SpinFilter | None = None
        self._kept: Stretches | None = None
        self._newest_s = -math.inf

    @property
    def has_measured_a_step(self) -> bool:
        return bool(self._filter and self._filter.has_measured_a_step)

    def add(self, batches: Sequence[Harmonics]) -> list[Spin]:
        """One message for each stretch that is newer than all before it."""
        usable = [Stretches.of(batch[batch.usable]) for batch in batches]
        self._kept = _in_order([self._kept, *usable] if self._kept else usable).only(slice(-_MOST_KEPT, None))
        spins = self._follow()
        followed_s = [spin.time_s for spin in spins]
        for batch in batches:
            if len(others := batch[(batch.time_s > self._newest_s) & ~np.isin(batch.time_s, followed_s)]):
                spins += self._rough(others)
        spins.sort(key=lambda spin: spin.time_s)
        self._newest_s = spins[-1].time_s if spins else self._newest_s
        return spins

    def refit(self, timing: Timing | None) -> list[Spin]:
        """Start again from a new fit. Returns the spin at the newest stretch, if the fit changes it."""
        self._filter = SpinFilter(timing) if timing else None
        if timing and self._kept:
            self._kept = self._kept.only(self._kept.time_s > timing.last_kept_s)
        spins = self._follow()
        if timing and not spins and timing.last_kept_s == timing.end_s:
            reason = None if timing.frequency_sigma_hz <= MAX_SIGMA_HZ else IMPRECISE
            spins = [self._author.spin(timing.end_s, timing.lock.frequency_hz, timing.frequency_sigma_hz, reason)]
        return [spin for spin in spins[-1:] if spin.time_s >= self._newest_s]

    def _follow(self) -> list[Spin]:
        if not self._filter or not self._kept or not (new := self._kept.time_s > self._filter.time_s).any():
            return []
        return self._author.spins(self._filter.follow(self._kept.only(new)))

    def _rough(self, harmonics: Harmonics) -> list[Spin]:
        time_s, frequency_hz, sigma_hz, doubts = mean_over_harmonics(harmonics)
        reasons: list[str | None] = [doubt or _NO_LOCK for doubt in doubts]
        return self._author.spins(Points(time_s, frequency_hz, np.hypot(sigma_hz, _SWING_HZ), reasons))


def _in_order(parts: Sequence[Stretches]) -> Stretches:
    joined = Stretches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    if np.all(np.diff(joined.time_s) > 0):
        return joined
    return joined.only(np.unique(joined.time_s, return_index=True)[1])
