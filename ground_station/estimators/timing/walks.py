"""Red noise: the kinds of random walk, as covariances, and the knots at which a walk is solved for.

Each kind has a variance of 1 after a day, in its own sense. Between two knots a walk is taken as straight.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from protocol.instrument import DAY_S, Floats, Ints

# A clock that walks by 2 µs a day departs from a line this long by about one stretch's noise.
SPACING_S = 400.0
# In stretches from the first one after a phase or gain step. Refining the step's epoch is then a bisection.
_AROUND_A_PHASE_STEP = np.array([-14, -5, -2, -1, 0, 1, 4, 13])
# Between the knots around a suspected step; fewer would date it better, with more knots to solve for.
FINE_STRETCHES = 3
_AROUND_A_SUSPECT = np.arange(-36, 37, FINE_STRETCHES)  # 36 frames are 360 s, or about one spacing on each side
_AROUND_A_BREAK = np.array([-1, 0])  # the stretch on each side
# An oscillator's smooth wander, with the temperature for instance, has periods in one of these bands.
_SLOW_PERIODS_S = (3 * 3600, 3 * DAY_S)
_FAST_PERIODS_S = (1800, 3 * 3600)
_TONES_IN_A_BAND = 24  # enough to stand for a continuous band over one day


def choose_knots(
    time_s: Floats, breaks_s: Iterable[float] = (), jumps_s: Iterable[float] = (), suspects_s: Iterable[float] = ()
) -> Floats:
    """Space knots evenly between the gaps, and add some around each break and each known or suspected step."""
    marked = (breaks_s, _AROUND_A_BREAK), (jumps_s, _AROUND_A_PHASE_STEP), (suspects_s, _AROUND_A_SUSPECT)
    rows = [np.add.outer(np.searchsorted(time_s, list(instants_s)), around).ravel() for instants_s, around in marked]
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


class Walk(NamedTuple):
    """How much variance of each kind a quantity has."""

    value: float = 0.0  # the value walks; for the phase, a clock's white frequency noise
    rate: float = 0.0  # its rate walks, measured per day; for the phase, a torque
    slow_wander: float = 0.0
    fast_wander: float = 0.0


def covariances(time_s: Floats) -> Floats:
    """Return a covariance matrix for each part of `Walk`. The two walks start at the end of the data, and go back."""
    ago = -time_s / DAY_S
    nearer, further = np.minimum.outer(ago, ago), np.maximum.outer(ago, ago)
    integrated = nearer**2 * (3 * further - nearer) / 6
    return np.stack([nearer, integrated, _band(time_s, _SLOW_PERIODS_S), _band(time_s, _FAST_PERIODS_S)])


def _band(time_s: Floats, periods_s: tuple[float, float]) -> Floats:
    """Return the covariance of a wander of variance 1, with equal power in each octave of this band."""
    waves = np.exp(2j * np.pi * time_s[:, None] / np.geomspace(*periods_s, _TONES_IN_A_BAND)).view(float)
    return np.asarray(waves @ waves.T / _TONES_IN_A_BAND)


def spectrum_at(walk: Walk, period_s: float) -> float:
    """Return the two-sided power density of the two walks, in variance times seconds."""
    radians_per_s = 2 * np.pi / period_s
    return walk.value / DAY_S / radians_per_s**2 + walk.rate / DAY_S**3 / radians_per_s**4


def wander_mean_square(walk: Walk, derivative: float) -> float:
    """Return the mean square of this derivative of the smooth wander, with time in seconds."""
    bands = ((walk.slow_wander, _SLOW_PERIODS_S), (walk.fast_wander, _FAST_PERIODS_S))
    rates = ((part, 2 * np.pi / np.geomspace(*band, _TONES_IN_A_BAND)) for part, band in bands)
    return sum(part * float(np.mean(radians_per_s ** (2 * derivative))) for part, radians_per_s in rates)


def _crossing_at(time_s: float) -> Walk:
    """Return a mixture of the two walks in which the value's is the larger over times shorter than this."""
    return Walk(value=1.0, rate=3 * (DAY_S / time_s) ** 2)


UNBOUNDED = Walk(1e30, 1e30, 1e30, 1e30)  # finite, since JSON has no infinity

# The mixtures that are tried, each at every scale. More of them would match the noise more closely, and cost time.
PLAIN = Walk(value=1.0)
FOR_GAIN = (PLAIN, Walk(rate=1.0), _crossing_at(1e4))
FOR_PHASE = (
    PLAIN,
    Walk(rate=1.0),
    *(_crossing_at(time_s) for time_s in (300, 1e3, 3e3, 1e4, 3e4)),
    Walk(slow_wander=1.0),
    Walk(slow_wander=1.0, value=0.03),
    Walk(slow_wander=1.0, rate=30.0),
    Walk(slow_wander=1.0, fast_wander=0.1),
)
