"""The instants at which a walk is solved for. Between them it is taken as straight."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from protocol.instrument import Floats

# A clock that walks by 2 µs a day strays from a line this long by about one stretch's noise.
SPACING_S = 400.0


def choose_knots(time_s: Floats, breaks_s: Iterable[float] = ()) -> Floats:
    """Evenly through each unbroken run of stretches, and at the stretches on both sides of each break."""
    gaps = np.flatnonzero(np.diff(time_s) > SPACING_S) + 1
    starts = np.unique([0, *gaps, *np.searchsorted(time_s, list(breaks_s)), len(time_s)]).astype(int)
    rows = []
    for first, stop in pairwise(starts):
        count = 1 + math.ceil((time_s[stop - 1] - time_s[first]) / SPACING_S)
        rows.append(np.searchsorted(time_s, np.linspace(time_s[first], time_s[stop - 1], count)))
    return np.unique(time_s[np.concatenate(rows)])


def interpolator(knots_s: Floats, time_s: Floats) -> csr_array:
    """The matrix that takes values at the knots to values at these times."""
    after = np.searchsorted(knots_s, time_s).clip(1, len(knots_s) - 1)
    part = (time_s - knots_s[after - 1]) / (knots_s[after] - knots_s[after - 1])
    weights, columns = np.stack([1 - part, part], axis=1), np.stack([after - 1, after], axis=1)
    return csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(len(time_s) + 1)), (len(time_s), len(knots_s)))
