"""Step 1: the polhode period, as the lag at which the harmonics' sizes repeat on an even grid with gaps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ground_station.estimators.numerics import TINY
from ground_station.estimators.results import NO_REPEAT, Undecided
from ground_station.estimators.series import LONGEST_BRIDGE_S, Series
from ground_station.estimators.stretches.model import LOW
from protocol.instrument import FRAME_INTERVAL_S, Bools, Complexes, Floats

STEP_S = float(FRAME_INTERVAL_S)
LEAST_OVERLAP = 20  # grid points; over fewer, any two smooth curves can look alike
LAGS_USED = 4  # damping changes the waveform, so long lags match less well
SHORTEST_PERIOD_S = 400.0  # ten snapshots to a period; the fastest of the four gyroscopes takes 3100 s

# Mismatch over variation is 0 for the same curve and 1 for unrelated ones. These were set on simulated rotors.
_REPEATS = 0.05  # below this, two spans are the same curve, with room for damping
_DIFFERS = 0.2  # above this they are not, which rules a shorter period out
_RESEMBLES = 0.4  # below this they are alike enough to support a shorter period that nothing rules out

_CLEAR_OF_NOISE = 100  # a harmonic that varies by less than this many noise variances counts for less
_NOISE_LEFT = 0.5  # variances that stay when the noise is subtracted, so that no ratio is of two near-zeros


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


class _Likeness(NamedTuple):
    """How the data compare with themselves, for each lag in grid steps. The noise is subtracted."""

    seen: Bools  # enough points overlap
    mismatch: Floats  # their mean squared difference
    local: Floats  # that over the variation inside the overlap, by which two curves that merely cross are far apart
    overall: Floats  # that over the variation of all the data


def find_period(series: list[Series]) -> float:
    """Find the polhode period in seconds, from |H_1|, |H_3| and |H_5|, which do not depend on the spin phase."""
    grid_s = grid_over(series[0].time_s)
    if len(grid_s) < 2 * LEAST_OVERLAP:
        raise Undecided(NO_REPEAT)
    overlaps, mismatches, variations = np.stack([_compare_with_itself(one, grid_s) for one in series[:LOW]], axis=1)
    seen, mismatch, variation = overlaps[-1] >= LEAST_OVERLAP, mismatches.sum(axis=0), variations.sum(axis=0)
    likeness = _Likeness(seen, mismatch, np.where(seen, mismatch / variation, np.inf), mismatch / variation[0])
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
