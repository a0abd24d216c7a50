"""Knots: the instants at which a walk is solved for. Between them it is taken as straight."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from protocol.instrument import Floats, Ints

# A clock that walks by 2 µs a day strays from a line this long by about one stretch's noise.
SPACING_S = 400.0
# In stretches from the first one after a phase or gain step. Refining the step's epoch is then a bisection.
_AROUND_A_PHASE_STEP = np.array([-14, -5, -2, -1, 0, 1, 4, 13])
# Between the knots around a suspected step; fewer would date it better, with more knots to solve for.
FINE_STRETCHES = 3
_AROUND_A_SUSPECT = np.arange(-36, 37, FINE_STRETCHES)  # 36 frames are 360 s, or about one spacing on each side
_AROUND_A_BREAK = np.array([-1, 0])  # the stretch on each side


def choose_knots(
    time_s: Floats, breaks_s: Iterable[float] = (), jumps_s: Iterable[float] = (), suspects_s: Iterable[float] = ()
) -> Floats:
    """Space knots evenly between the gaps, and add some around each break and each known or suspected step."""
    rows = [
        np.add.outer(np.searchsorted(time_s, list(instants_s)), around).ravel()
        for instants_s, around in (
            (breaks_s, _AROUND_A_BREAK),
            (jumps_s, _AROUND_A_PHASE_STEP),
            (suspects_s, _AROUND_A_SUSPECT),
        )
    ]
    for run_s in np.split(time_s, np.flatnonzero(np.diff(time_s) > SPACING_S) + 1):
        count = 1 + math.ceil((run_s[-1] - run_s[0]) / SPACING_S)
        rows.append(np.searchsorted(time_s, np.linspace(run_s[0], run_s[-1], count)))
    return np.unique(time_s[np.concatenate(rows).clip(0, len(time_s) - 1)])


class Hats(NamedTuple):
    """The hat functions that interpolate linearly between knots, at some instants in order of time."""

    knot_count: int
    before: Ints  # the knot before each instant
    part: Floats  # how far the instant is on the way to the next

    @classmethod
    def at(cls, knots_s: Floats, time_s: Floats) -> "Hats":
        before = np.searchsorted(knots_s, time_s).clip(1, len(knots_s) - 1) - 1
        return cls(len(knots_s), before, (time_s - knots_s[before]) / np.diff(knots_s)[before])

    @property
    def transposed(self) -> csr_array:
        """The matrix that sums values at the instants onto the knots."""
        weights, knots = np.column_stack([1 - self.part, self.part]), np.add.outer(self.before, [0, 1])
        starts = 2 * np.arange(len(self.part) + 1)
        return csr_array((weights.ravel(), knots.ravel(), starts), (len(self.part), self.knot_count)).T.tocsr()

    def gram(self, weight: Floats) -> Floats:
        """Sum the weighted products of every two hats."""
        products = ((1 - self.part) ** 2, self.part**2, self.part * (1 - self.part))
        left, right, both = (np.bincount(self.before, weight * one, self.knot_count - 1) for one in products)
        return np.asarray(np.diag(np.r_[left, 0] + np.r_[0, right]) + np.diag(both, 1) + np.diag(both, -1))
