"""Step 1: the polhode period, as the lag at which the harmonics' sizes repeat."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ground_station.estimators.acquisition.outcomes import NO_REPEAT, Undecided
from ground_station.estimators.acquisition.revisits import LAGS_USED, LEAST_OVERLAP, STEP_S, covered, grid_over
from ground_station.estimators.numerics import TINY
from ground_station.estimators.series import Series
from protocol.instrument import Bools, Floats

SHORTEST_PERIOD_S = 400.0  # ten snapshots to a period; the fastest of the four gyroscopes takes 3100 s
_HARMONICS_USED = 3  # 1, 3 and 5, which frames have too

# Mismatch over variation is 0 for the same curve and 1 for unrelated ones. These were set on simulated rotors.
_REPEATS = 0.05  # below this, two spans are the same curve, with room for damping
_DIFFERS = 0.2  # above this they are not, which rules a shorter period out
_RESEMBLES = 0.4  # below this they are alike enough to support a shorter period that nothing rules out

_CLEAR_OF_NOISE = 100  # a harmonic that varies by less than this many noise variances counts for less
_NOISE_LEFT = 0.5  # variances that stay when the noise is subtracted, so that no ratio is of two near-zeros


class _Likeness(NamedTuple):
    """How the data compare with themselves, for each lag in grid steps. The noise is subtracted."""

    seen: Bools  # enough points overlap
    mismatch: Floats  # their mean squared difference
    local: Floats  # that over the variation inside the overlap, by which two curves that merely cross are far apart
    overall: Floats  # that over the variation of all the data


def find_period(series: list[Series]) -> float:
    """Find the polhode period in seconds, from |H_1|, |H_3| and |H_5|, which do not depend on the spin phase."""
    likeness = _likeness(series[:_HARMONICS_USED])
    return _shortest_period_s(likeness, _first_repeat_s(likeness))


def _first_repeat_s(likeness: _Likeness) -> float:
    """Find the lag of the first deep dip in the mismatch, interpolated between grid steps by a parabola."""
    seen, local = likeness.seen, likeness.local
    dips = 1 + np.flatnonzero((local[1:-1] <= local[:-2]) & (local[1:-1] < local[2:]) & seen[:-2] & seen[2:])
    dips = dips[(local[dips] < _REPEATS) & (dips * STEP_S >= SHORTEST_PERIOD_S)]
    if not len(dips):
        raise Undecided(NO_REPEAT)
    lag = int(dips[0])
    before, at, after = likeness.mismatch[lag - 1 : lag + 2]
    vertex = (before - after) / (2 * (before - 2 * at + after) + TINY)
    return float((lag + np.clip(vertex, -1, 1)) * STEP_S)


def _shortest_period_s(likeness: _Likeness, repeat_s: float) -> float:
    """Return the shortest period that the data support. The first repeat may span several, if gaps hid the rest."""
    for parts in range(int(repeat_s / SHORTEST_PERIOD_S), 1, -1):
        # The lags at which a period of repeat/parts would show, and the repeat itself would not.
        multiples = np.arange(1, LAGS_USED * parts)
        lags = np.rint(multiples * repeat_s / parts / STEP_S).astype(int)
        lags = lags[(lags < len(likeness.seen)) & (multiples % parts > 0)]
        lags = lags[likeness.seen[lags]]
        if np.any(likeness.overall[lags] > _DIFFERS):
            continue
        if not np.any(likeness.local[lags] < _RESEMBLES):
            raise Undecided("the polhode keeps step with the gaps, so its period is ambiguous")
        return repeat_s / parts
    return repeat_s


def _likeness(series: list[Series]) -> _Likeness:
    grid_s = grid_over(series[0].time_s)
    if len(grid_s) < 2 * LEAST_OVERLAP:
        raise Undecided(NO_REPEAT)
    each = [_compare_with_itself(one, grid_s) for one in series]
    overlaps, mismatches, variations = np.stack(each, axis=1)
    seen, mismatch, variation = overlaps[-1] >= LEAST_OVERLAP, mismatches.sum(axis=0), variations.sum(axis=0)
    return _Likeness(seen, mismatch, np.where(seen, mismatch / variation, np.inf), mismatch / variation[0])


def _compare_with_itself(harmonic: Series, grid_s: Floats) -> Floats:
    """Return three rows against lag: the overlap's count, ⟨(a − b)²⟩ and var a + var b, for sizes a, b a lag apart."""
    mask = covered(harmonic.time_s, grid_s).astype(float)
    size_v = np.interp(grid_s, harmonic.time_s, np.abs(harmonic.value_v)) * mask
    size_v = (size_v - size_v.sum() / max(mask.sum(), 1)) * mask
    overlap = np.rint(_correlate(mask, mask))
    count = np.maximum(overlap, 1)
    squares_v2 = (_correlate(size_v**2, mask) + _correlate(mask, size_v**2)) / count
    mismatch_v2 = squares_v2 - 2 * _correlate(size_v, size_v) / count
    variation_v2 = squares_v2 - (_correlate(size_v, mask) / count) ** 2 - (_correlate(mask, size_v) / count) ** 2

    # A size has half the complex value's variance, and a and b each bring theirs.
    noise_v2 = float(np.median(harmonic.variance_v2)) / 2
    less_noise_v2 = np.maximum(np.stack([mismatch_v2, variation_v2]) - 2 * noise_v2, _NOISE_LEFT * noise_v2)
    # Each harmonic counts alike, unless it is mostly noise.
    return np.vstack([overlap, less_noise_v2 / (variation_v2[0] + _CLEAR_OF_NOISE * noise_v2)])


def _correlate(a: Floats, b: Floats) -> Floats:
    """Return Σ_t a(t) b(t + lag), for every lag from 0."""
    size = next_fast_len(2 * len(a), real=True)
    return irfft(rfft(a, size).conj() * rfft(b, size), size)[: len(a)]
