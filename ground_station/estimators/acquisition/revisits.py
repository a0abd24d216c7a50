"""An even grid for data with gaps, and the whole numbers of polhode periods after which a phase is seen again."""

import math

import numpy as np

from ground_station.estimators.acquisition.outcomes import Undecided
from protocol.instrument import FRAME_INTERVAL_S, Bools, Complexes, Floats

STEP_S = float(FRAME_INTERVAL_S)
LONGEST_BRIDGE_S = 60.0  # joins snapshots, which come about every 40 s, by interpolation
LEAST_OVERLAP = 20  # grid points; over fewer, any two smooth curves can look alike
LAGS_USED = 4  # damping changes the waveform, so long lags match less well


def grid_over(time_s: Floats) -> Floats:
    return np.arange(time_s[0], time_s[-1], STEP_S)


def covered(time_s: Floats, at_s: Floats) -> Bools:
    """Mark those of `at_s` that lie between two data close enough to interpolate."""
    after = np.searchsorted(time_s, at_s).clip(1, len(time_s) - 1)
    bridged = time_s[after] - time_s[after - 1] <= LONGEST_BRIDGE_S
    return np.asarray(bridged & (at_s >= time_s[0]) & (at_s <= time_s[-1]))


def resample(time_s: Floats, values: Complexes, at_s: Floats) -> Complexes:
    """Interpolate the values linearly at `at_s`, with zero in the gaps."""
    return np.where(covered(time_s, at_s), np.interp(at_s, time_s, values), 0)


def revisited_lags(time_s: Floats, period_s: float) -> list[int]:
    """List the first few whole numbers of periods after which enough polhode phases are seen again."""
    grid_s = grid_over(time_s)
    grid_s = grid_s[covered(time_s, grid_s)]
    lags: list[int] = []
    for lag in range(1, int((time_s[-1] - time_s[0]) / period_s) + 1):
        if np.count_nonzero(covered(time_s, grid_s + lag * period_s)) >= LEAST_OVERLAP:
            lags.append(lag)
            if len(lags) >= LAGS_USED and math.gcd(*lags) == 1:
                break
    return lags


def require_revisits(time_s: Floats, period_s: float) -> list[int]:
    """Return the revisited lags. Raise if there are none, or if a common factor g fixes f_z only modulo f_p/g."""
    lags = revisited_lags(time_s, period_s) if len(time_s) > 1 else []
    if not lags:
        raise Undecided("no polhode phase has been seen twice yet")
    if math.gcd(*lags) > 1:
        raise Undecided(f"polhode phases are revisited only every {math.gcd(*lags)} periods, which is ambiguous")
    return lags
