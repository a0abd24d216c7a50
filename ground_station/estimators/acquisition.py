"""Finding the right minimum from a cold start.

The waveform repeats each polhode period, so data one period apart differ only by the spin that has passed:

1. the period is the lag at which the harmonics' sizes repeat (`find_period`);
2. the phase turned over that lag gives the decay rate, and f_z modulo f_p (`lock_on`);
3. the harmonics' mean frequency picks the multiple of f_p (`mean_offset`).

Each step says when the data leave it undecided.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ground_station.estimators.series import Series
from protocol.instrument import FRAME_INTERVAL_S, Bools, Complexes, Floats

SHORTEST_PERIOD_S = 400.0
_STEP_S = float(FRAME_INTERVAL_S)
_LONGEST_BRIDGE_S = 60.0  # snapshots this close are joined by interpolation
_LEAST_OVERLAP = 20  # grid points
_REPEATS = 0.05  # mismatch over variation, below which two spans are the same curve
_DIFFERS = 0.2
_LAGS_USED = 4  # damping changes the waveform, so long lags match less well
_MEAN_OFFSET_CENTRE = 0.2  # the mean frequency lies 0 to 0.4 f_p above f_z, for γ up to 55°


class Undecided(Exception):
    """The data cannot decide yet. The text is the reason given to users."""


@dataclass(frozen=True)
class Lock:
    """Spin and polhode at the end of the data."""

    frequency_hz: float
    decay_rate_hz_per_s: float
    polhode_frequency_hz: float

    def turns(self, time_s: Floats) -> Floats:
        return (self.frequency_hz - self.decay_rate_hz_per_s * time_s / 2) * time_s

    def after(self, elapsed_s: float) -> "Lock":
        frequency_hz = self.frequency_hz - self.decay_rate_hz_per_s * elapsed_s
        return Lock(frequency_hz, self.decay_rate_hz_per_s, self.polhode_frequency_hz)


class MeanOffset(NamedTuple):
    """How far the harmonics' mean frequency lies above f_z, in units of f_p."""

    value: float
    scatter: float  # its standard error, from the spread between harmonics
    weight: float  # Σn over the harmonics that count


def _resample(time_s: Floats, values: Complexes, at_s: Floats) -> tuple[Complexes, Bools]:
    after = np.searchsorted(time_s, at_s).clip(1, len(time_s) - 1)
    inside = (time_s[after] - time_s[after - 1] <= _LONGEST_BRIDGE_S) & (at_s >= time_s[0]) & (at_s <= time_s[-1])
    return np.interp(at_s, time_s, values) * inside, inside


def revisited_lags(time_s: Floats, period_s: float) -> list[int]:
    """The whole numbers of periods after which enough of the data have a twin."""
    grid_s = np.arange(time_s[0], time_s[-1], _STEP_S)
    zeros = np.zeros(len(time_s), complex)
    grid_s = grid_s[_resample(time_s, zeros, grid_s)[1]]
    lags: list[int] = []
    for lag in range(1, int((time_s[-1] - time_s[0]) / period_s) + 1):
        if np.count_nonzero(_resample(time_s, zeros, grid_s + lag * period_s)[1]) >= _LEAST_OVERLAP:
            lags.append(lag)
            if len(lags) >= _LAGS_USED and math.gcd(*lags) == 1:
                break
    return lags


def require_revisits(time_s: Floats, period_s: float) -> list[int]:
    lags = revisited_lags(time_s, period_s) if len(time_s) > 1 else []
    if not lags:
        raise Undecided("no polhode phase has been seen twice yet")
    if math.gcd(*lags) > 1:
        raise Undecided(f"polhode phases are revisited only every {math.gcd(*lags)} periods, which is ambiguous")
    return lags


def find_period(series: list[Series]) -> float:
    """The polhode period in seconds, from |H_1|, |H_3| and |H_5|, which do not depend on the spin phase."""
    overlap, mismatch, variation = _lag_statistics(series[:3])
    seen = overlap >= _LEAST_OVERLAP
    # Against the variation inside the overlap: two curves that merely cross are then far apart.
    local = np.where(seen, mismatch / variation, np.inf)
    overall = mismatch / variation[0]
    dips = 1 + np.flatnonzero((local[1:-1] <= local[:-2]) & (local[1:-1] < local[2:]) & seen[:-2] & seen[2:])
    dips = dips[(local[dips] < _REPEATS) & (dips * _STEP_S >= SHORTEST_PERIOD_S)]
    if not len(dips):
        raise Undecided("the polhode has not been seen to repeat yet")
    lag = int(dips[0])
    before, at, after = mismatch[lag - 1 : lag + 2]
    first_s = (lag + np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-300), -1, 1)) * _STEP_S

    # The first repeat may be several periods long, if the earlier ones fell into gaps.
    for parts in range(int(first_s / SHORTEST_PERIOD_S), 1, -1):
        multiples = np.arange(1, _LAGS_USED * parts)
        lags = np.rint(multiples * first_s / parts / _STEP_S).astype(int)
        lags = lags[(lags < len(seen)) & (multiples % parts > 0)]
        if not np.any(seen[lags] & (overall[lags] > _DIFFERS)):
            if not np.any(seen[lags] & (local[lags] < 2 * _DIFFERS)):
                raise Undecided("the polhode keeps step with the gaps, so its period is ambiguous")
            return float(first_s / parts)
    return float(first_s)


def _lag_statistics(series: list[Series]) -> tuple[Floats, Floats, Floats]:
    """For each lag: the points that overlap, their mean squared difference, and their variance. Less noise."""
    grid_s = np.arange(series[0].time_s[0], series[0].time_s[-1], _STEP_S)
    if len(grid_s) < 2 * _LEAST_OVERLAP:
        raise Undecided("the polhode has not been seen to repeat yet")
    size = next_fast_len(2 * len(grid_s), real=True)

    def correlate(a: Floats, b: Floats) -> Floats:
        return irfft(rfft(a, size).conj() * rfft(b, size), size)[: len(grid_s)]

    mismatch, variation = np.zeros(len(grid_s)), np.zeros(len(grid_s))
    for one in series:
        values, inside = _resample(one.time_s, np.abs(one.value_v) + 0j, grid_s)
        mask, noise = inside.astype(float), float(np.median(one.variance_v2)) / 2
        overlap = np.rint(correlate(mask, mask))
        count = np.maximum(overlap, 1)
        a = (values.real - values.real.sum() / max(mask.sum(), 1)) * mask
        squares = (correlate(a * a, mask) + correlate(mask, a * a)) / count
        spread = squares - (correlate(a, mask) / count) ** 2 - (correlate(mask, a) / count) ** 2
        # Each harmonic counts alike, unless it is mostly noise.
        scale = spread[0] + 100 * noise
        mismatch += np.maximum(squares - 2 * correlate(a, a) / count - 2 * noise, 0.5 * noise) / scale
        variation += np.maximum(spread - 2 * noise, 0.5 * noise) / scale
    return overlap, mismatch, variation


def lock_on(series: list[Series], period_s: float, rough_hz: float, expected_offset: float | None = None) -> Lock:
    """Over a lag L of whole periods, H_1's phase turns by L·f_z(t) cycles, t being the middle of the lag."""
    first = series[0]
    slow = first.value_v * np.exp(-2j * np.pi * rough_hz * first.time_s)
    grid_s = np.arange(first.time_s[0], first.time_s[-1], _STEP_S)
    here, inside = _resample(first.time_s, slow, grid_s)
    lags_s = np.array(require_revisits(first.time_s, period_s)) * period_s
    turned = np.array([_resample(first.time_s, slow, grid_s + lag)[0] * here.conj() * inside for lag in lags_s])
    middle_s = grid_s + lags_s[:, None] / 2

    # Neighbouring points give the decay with no ambiguity of whole turns.
    steps = np.sum(turned[:, 1:] * turned[:, :-1].conj(), axis=1)
    leverage = np.abs(steps) * lags_s
    decay = -float(leverage @ np.angle(steps) / (2 * np.pi * _STEP_S * (leverage @ lags_s)))

    lag_s = np.broadcast_to(lags_s[:, None], turned.shape)[turned != 0]
    middle_s, turned = middle_s[turned != 0], turned[turned != 0]
    design = 2 * np.pi * np.stack([lag_s, -lag_s * middle_s], axis=1)
    sums = [np.sum((turned * np.exp(-1j * design[:, 1] * decay))[lag_s == lag]) for lag in lags_s]
    trials_hz = np.arange(64 * round(lags_s[-1] / period_s)) / (64 * lags_s[-1])
    offset_hz = trials_hz[np.argmax((np.exp(-2j * np.pi * np.outer(trials_hz, lags_s)) @ sums).real)]
    solution, weight, scale = (np.array([offset_hz, decay]), np.sqrt(np.abs(turned)), np.abs(design).max(axis=0))
    for _ in range(3):
        error_rad = np.angle(turned * np.exp(-1j * (design @ solution)))
        solution += np.linalg.lstsq(design / scale * weight[:, None], error_rad * weight)[0] / scale

    lock = Lock(rough_hz + float(solution[0]), float(solution[1]), 1 / period_s)
    centre = _MEAN_OFFSET_CENTRE if expected_offset is None else expected_offset
    multiple = round(mean_offset(series, lock).value - centre)
    return Lock(lock.frequency_hz + multiple / period_s, lock.decay_rate_hz_per_s, 1 / period_s)


def mean_offset(series: list[Series], lock: Lock) -> MeanOffset:
    """Each harmonic's power-weighted mean frequency, averaged with weight n. It tends to ⟨1 − cos γ⟩."""
    offsets, weights = np.empty(len(series)), np.empty(len(series))
    for row, one in enumerate(series):
        # From the phase turned between neighbours, in which noise and overlapping tones mostly cancel.
        slow, step_s = one.value_v * np.exp(-2j * np.pi * one.n * (lock.turns(one.time_s) % 1)), np.diff(one.time_s)
        turned = slow[1:] * slow[:-1].conj() * (step_s <= _LONGEST_BRIDGE_S)
        per_offset = 2 * np.pi * one.n * lock.polhode_frequency_hz * (np.abs(turned) @ step_s) + 1e-300
        offsets[row] = np.abs(turned) @ np.angle(turned) / per_offset
        noise = min(one.variance_v2.sum() / per_offset, 1e6) ** 2
        # 0.2/√n is how far one harmonic typically strays.
        weights[row] = 1 / (1 / one.n + noise / 0.2**2)
    value = float(np.average(offsets, weights=weights))
    scatter = math.sqrt(np.average((offsets - value) ** 2, weights=weights) / max(len(series) - 1, 1))
    return MeanOffset(value, scatter, float(weights.sum()))


def require_clear_multiple(
    offset: MeanOffset, *, expected: float, expected_sigma: float, sin_gamma: float, coverage: float
) -> None:
    """The neighbouring multiples of f_p fit the data as well; only the mean frequency tells them apart.

    0.36 sin γ/√Σn is the offset's scatter between rotors. It grows when only part of the polhode is seen.
    """
    scatter = max(offset.scatter, 0.36 * sin_gamma / math.sqrt(offset.weight * coverage))
    miss = abs(offset.value - expected)
    # Twice the log of the odds against the nearest other multiple; 18 is about 10,000 to 1.
    if ((1 - miss) ** 2 - miss**2) / (scatter**2 + expected_sigma**2 + 1e-4) < 18:
        raise Undecided("the multiple of the polhode frequency is not clear")


def phase_coverage(time_s: Floats, polhode_frequency_hz: float) -> float:
    """The part of a polhode period that the data have seen."""
    return len(np.unique((time_s * polhode_frequency_hz % 1 * 32).astype(int))) / 32
