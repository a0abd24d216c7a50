"""Keeping the spin filter on the newest stretch, across fits that end some way behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ground_station.estimators.coherent.outcome import COULD_HIDE_A_STEP, Timing
from ground_station.estimators.results import MAX_SIGMA_HZ, Points, mean_over_harmonics
from ground_station.estimators.spin import IMPRECISE, SpinFilter, Stretches
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.pipeline.messages import MessageFactory
from protocol.messages import Spin

_NO_LOCK = "the coherent fit has no lock yet"
_SWING_HZ = 1e-4  # a stretch's own frequency swings about f_z by up to this with the polhode
MOST_KEPT = 600  # stretches to run a new fit's filter over: two orbits. A fit that is further behind skips the rest


@dataclass(frozen=True, eq=False)
class LastFit:
    """A coherent fit of the record, for the live spin to follow. Two are equal only if they are one object."""

    timing: Timing | None
    end_sample: int  # of its update


class FitsToFollow(NamedTuple):
    """One gyroscope's newest fits, oldest first."""

    fits: tuple[LastFit, ...] = ()
    # The end of the update that is still to come, past which the spin waits. It is None if the spin waits for no fit.
    awaited_sample: float | None = None


class LiveSpin:
    def __init__(self, factory: MessageFactory) -> None:
        self._factory = factory
        self._filter: SpinFilter | None = None
        self._kept: Stretches | None = None
        self.held: list[Harmonics] = []
        self.newest_s, self.held_from_s = -math.inf, math.inf

    def take_due(self, batches: Sequence[Harmonics]) -> list[Harmonics]:
        """Hold back the stretches from `held_from_s` on. Return the others, after any that need wait no longer."""
        waiting = [*self.held, *batches]
        self.held = [batch[later] for batch in waiting if (later := batch.time_s >= self.held_from_s).any()]
        return [batch[due] for batch in waiting if (due := batch.time_s < self.held_from_s).any()]

    def add(self, batches: Sequence[Harmonics]) -> list[Spin]:
        """Return a spin for each stretch that is newer than all before it."""
        usable = [Stretches.of(batch[batch.usable]) for batch in batches]
        self._kept = _in_order([self._kept, *usable] if self._kept else usable)
        spins = [spin for spin in self._follow() if spin.time_s > self.newest_s]
        self._kept = self._kept.only(slice(-MOST_KEPT, None))
        followed_s = [spin.time_s for spin in spins]
        for batch in batches:
            if len(others := batch[(batch.time_s > self.newest_s) & ~np.isin(batch.time_s, followed_s)]):
                spins += self._rough(others)
        spins.sort(key=lambda spin: spin.time_s)
        self.newest_s = spins[-1].time_s if spins else self.newest_s
        return spins

    def refit(self, timing: Timing | None) -> list[Spin]:
        """Start again from a new fit. Return the spin at the newest stretch, if the fit changes it."""
        self._filter = None  # first, so that the old one does not go on if the new one raises
        if timing:
            self._filter = SpinFilter(timing)
        spins = self._follow()
        if timing and not spins and timing.last_kept_s == timing.end_s:
            reason = None if timing.sees_steps_promptly else COULD_HIDE_A_STEP
            reason = IMPRECISE if timing.frequency_sigma_hz > MAX_SIGMA_HZ else reason
            spins = [self._factory.spin(timing.end_s, timing.lock.frequency_hz, timing.frequency_sigma_hz, reason)]
        return [spin for spin in spins[-1:] if spin.time_s >= self.newest_s]

    def _follow(self) -> list[Spin]:
        if not self._filter or not self._kept or not (new := self._kept.time_s > self._filter.time_s).any():
            return []
        return self._factory.spins(self._filter.follow(self._kept.only(new)))

    def _rough(self, harmonics: Harmonics) -> list[Spin]:
        """Return provisional spins from the stretches' own frequencies, for those that the filter has not followed."""
        time_s, frequency_hz, sigma_hz, doubts = mean_over_harmonics(harmonics)
        reasons: list[str | None] = [doubt or _NO_LOCK for doubt in doubts]
        return self._factory.spins(Points(time_s, frequency_hz, np.hypot(sigma_hz, _SWING_HZ), reasons))


def _in_order(parts: Sequence[Stretches]) -> Stretches:
    joined = Stretches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    if np.all(np.diff(joined.time_s) > 0):
        return joined
    return joined.only(np.unique(joined.time_s, return_index=True)[1])
