"""Steps 2 and 3: the lock. The phase that H_1 turns in whole polhode periods gives the decay, and f_z modulo f_p.

Over a lag L of whole periods the waveform drops out. With the rough frequency taken off, what is left is

    phase = 2π L (offset − decay · t)

where t is the middle of the lag and the offset is f_z at t = 0 less the rough frequency. This is phase differencing
(paper, eq. 13) over hours, in which the whole turns leave the offset open by a multiple of f_p. Every multiple fits the
data as well, and only the harmonics' mean frequency tells them apart. Offsets with no unit are in units of f_p.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition.period import STEP_S, grid_over, require_revisits, resample
from ground_station.estimators.numerics import TINY
from ground_station.estimators.results import Lock, Undecided
from ground_station.estimators.series import LONGEST_BRIDGE_S, Series
from protocol.instrument import Complexes, Floats

_TRIALS_PER_TURN = 64  # of the longest lag: the best trial is within 0.05 rad, so no phase wraps in the refinement
_REFINEMENTS = 3  # the fit is linear but for points that wrap, which the later passes put right
_USUAL_OFFSET = 0.3  # the mean frequency lies 0 to 0.7 f_p above f_z, for γ up to 60°
# The sidebands' spread gives sin γ only to within these factors, since the pattern's sharpness is not known either.
_SIN_GAMMA_FACTORS = np.geomspace(0.6, 2, 12)
_MOST_SIN_GAMMA = 0.92  # γ = 67°; a wider polhode's offset nears 1, and would explain the next multiple too
# How far the flux pattern makes the offset depart from ⟨1 − cos γ⟩. Both were set on simulated rotors.
_HARMONIC_SCATTER = 0.2  # over √n, for one harmonic; it is weighed against that harmonic's noise
_ROTOR_SCATTER = 0.36  # times sin γ/√Σn, for their mean; it guards against harmonics that agree by chance
_LEAST_VARIANCE = 0.01**2  # keeps the odds finite for a rotor with no polhode to speak of
_MAX_NOISE = 1e6  # a harmonic with no neighbouring data gets next to no weight, and no overflow
_SAFE_TURN_RAD = 0.4  # rms between neighbours; the far sidebands turn several times as much
_SAFE_MULTIPLE_RAD = 2.0  # between neighbours, for an offset of 1; it leaves room under π, where the phase wraps
_LEAST_MEAN_SQUARE_S2 = 0.05  # less than any window gives
_DROWNED = 100  # noise of 1% of the power is taken to move the offset by 1
_CLEAR_CHI2 = 12  # by which the nearest other multiple must lose, at the γ that suits it best
_MOST_CHI2 = 30  # beyond this, no multiple explains the offset
_COVERAGE_BINS = 32  # coarse enough that snapshots 40 s apart skip none, for any period over 1300 s
_CLEAR_OF_NOISE = 1e4  # power over variance; noise is then 1% of the amplitude, well under the limits below
# The third singular value over the first is under this for one pair, and several times more for many. It goes by the
# number of harmonics that are clear of the noise, which is odd for a square matrix.
_RANK_TWO = {9: 0.2, 7: 0.1, 5: 0.04}
_NARROW_SIN_GAMMA = 0.1  # both fluxons would have to lie this near a pole, as in one rotor of 10,000


class LagProducts(NamedTuple):
    """H_1 a lag later times H_1*, with a row for each lag and a column for each point of the grid."""

    lag_s: Floats
    middle_s: Floats
    product_v2: Complexes  # 0 where either end falls in a gap


def lock_on(series: list[Series], period_s: float, rough_hz: float) -> Lock:
    twins = find_twins(series[0], period_s, rough_hz)
    decay_hz_per_s = decay_from_neighbours(twins)
    offset_hz = offset_modulo_polhode(twins, decay_hz_per_s, period_s)
    offset_hz, decay_hz_per_s = refine(twins, offset_hz, decay_hz_per_s)
    return choose_multiple(series, Lock(rough_hz + offset_hz, decay_hz_per_s, 1 / period_s))


def find_twins(first: Series, period_s: float, rough_hz: float) -> LagProducts:
    # Without the rough frequency, H_1 changes slowly enough to interpolate.
    slow_v = first.value_v * np.exp(-2j * np.pi * rough_hz * first.time_s)
    grid_s, lag_s = grid_over(first.time_s), np.array(require_revisits(first.time_s, period_s)) * period_s
    later_v = resample(first.time_s, slow_v, grid_s + lag_s[:, None])
    return LagProducts(lag_s, grid_s + lag_s[:, None] / 2, later_v * resample(first.time_s, slow_v, grid_s).conj())


def decay_from_neighbours(twins: LagProducts) -> float:
    """Estimate the decay from the phase's fall between grid points, 2π L · decay · step, which is far under a turn."""
    steps = np.sum(twins.product_v2[:, 1:] * twins.product_v2[:, :-1].conj(), axis=1)
    # Least squares over the lags, each weighted by its power.
    leverage = np.abs(steps) * twins.lag_s
    return -float(leverage @ np.angle(steps) / (2 * np.pi * STEP_S * (leverage @ twins.lag_s)))


def offset_modulo_polhode(twins: LagProducts, decay_hz_per_s: float, period_s: float) -> float:
    """Find the offset between 0 and f_p at which all the lags add up in phase."""
    undo_decay = np.exp(2j * np.pi * twins.lag_s[:, None] * twins.middle_s * decay_hz_per_s)
    sums_v2 = np.sum(twins.product_v2 * undo_decay, axis=1)
    longest_s = twins.lag_s[-1]
    trials_hz = np.arange(_TRIALS_PER_TURN * round(longest_s / period_s)) / (_TRIALS_PER_TURN * longest_s)
    agreement_v2 = (np.exp(-2j * np.pi * np.outer(trials_hz, twins.lag_s)) @ sums_v2).real
    return float(trials_hz[np.argmax(agreement_v2)])


def refine(twins: LagProducts, offset_hz: float, decay_hz_per_s: float) -> tuple[float, float]:
    """Fit the offset and the decay together, by least squares on the phases, each weighted by its power."""
    lags, points = np.nonzero(twins.product_v2)
    lag_s, product_v2 = twins.lag_s[lags], twins.product_v2[lags, points]
    design = 2 * np.pi * np.stack([lag_s, -lag_s * twins.middle_s[lags, points]], axis=1)
    weight, scale = np.sqrt(np.abs(product_v2)), np.abs(design).max(axis=0)
    solution = np.array([offset_hz, decay_hz_per_s])
    for _ in range(_REFINEMENTS):
        error_rad = np.angle(product_v2 * np.exp(-1j * (design @ solution)))
        solution += np.linalg.lstsq(design / scale * weight[:, None], error_rad * weight)[0] / scale
    return float(solution[0]), float(solution[1])


class MeanOffset(NamedTuple):
    """How far the harmonics' mean frequency lies above f_z, in units of f_p."""

    value: float
    scatter: float  # its standard error, from the spread between harmonics
    weight: float  # Σn over the harmonics that count


def choose_multiple(series: list[Series], lock: Lock) -> Lock:
    """Move f_z by whole multiples of f_p until the mean offset is nearest to the usual one."""
    multiple = round(mean_offset(series, lock).value - _USUAL_OFFSET)
    return replace(lock, frequency_hz=lock.frequency_hz + multiple * lock.polhode_frequency_hz)


def mean_offset(series: list[Series], lock: Lock) -> MeanOffset:
    """Average the harmonics' power-weighted mean frequencies, with weight n. The offset tends to ⟨1 − cos γ⟩."""
    offsets, weights = np.array([_offset_and_weight(one, lock) for one in series]).T
    value = float(np.average(offsets, weights=weights))
    scatter = math.sqrt(np.average((offsets - value) ** 2, weights=weights) / max(len(series) - 1, 1))
    return MeanOffset(value, scatter, float(weights.sum()))


def _offset_and_weight(harmonic: Series, lock: Lock) -> tuple[float, float]:
    """Return one harmonic's offset and its weight in the mean.

    The offset comes from the phase turned between neighbours, in which noise and overlapping tones mostly cancel. If
    that phase is large it may have wrapped, and the frequency within each stretch is used instead.
    """
    n, step_s = harmonic.n, np.diff(harmonic.time_s)
    slow_v = harmonic.value_v * np.exp(-2j * np.pi * n * (lock.turns(harmonic.time_s) % 1))
    turned_v2 = slow_v[1:] * slow_v[:-1].conj() * (step_s <= LONGEST_BRIDGE_S)
    # What the power-weighted sum of the angles would be for an offset of 1.
    per_offset_v2 = 2 * np.pi * n * lock.polhode_frequency_hz * (np.abs(turned_v2) @ step_s) + TINY
    offset = float(np.abs(turned_v2) @ np.angle(turned_v2) / per_offset_v2)
    noise = min(harmonic.variance_v2.sum() / per_offset_v2, _MAX_NOISE)
    spread = np.abs(turned_v2) @ np.angle(turned_v2) ** 2 > _SAFE_TURN_RAD**2 * np.abs(turned_v2).sum()
    # A wrong multiple would turn the phase by this much, and a whole turn would look like none.
    if spread or per_offset_v2 > _SAFE_MULTIPLE_RAD * np.abs(turned_v2).sum():
        offset, noise = _offset_within_stretches(harmonic, lock)
    return offset, 1 / (1 / n + noise**2 / _HARMONIC_SCATTER**2)


def _offset_within_stretches(harmonic: Series, lock: Lock) -> tuple[float, float]:
    """Return the offset from the frequency within each stretch, and its error from noise."""
    power_v2 = np.abs(harmonic.value_v) ** 2
    above_hz = harmonic.frequency_hz - (lock.frequency_hz - lock.decay_rate_hz_per_s * harmonic.time_s)
    per_offset_v2 = lock.polhode_frequency_hz * power_v2.sum() + TINY
    slope_v2_per_s2 = harmonic.variance_v2 / np.maximum(harmonic.mean_square_s2, _LEAST_MEAN_SQUARE_S2)
    noise = math.sqrt(power_v2 @ slope_v2_per_s2) / (2 * np.pi * harmonic.n * per_offset_v2)
    # A harmonic that is mostly noise, or another tone, reports the frequency of the stretch's model.
    noise = math.hypot(noise, harmonic.variance_v2.sum() / (power_v2.sum() + TINY) * _DROWNED)
    return float(power_v2 @ above_hz / per_offset_v2), min(noise, _MAX_NOISE)


def require_clear_multiple(
    offset: MeanOffset, *, sin_gamma: float, coverage: float, is_established: bool = False
) -> None:
    """Raise unless some likely γ explains the offset far better than any explains it for the next multiple.

    A multiple that earlier data have established stands unless the next one does far better.
    """
    sines = np.minimum(sin_gamma * _SIN_GAMMA_FACTORS, _MOST_SIN_GAMMA)
    # The scatter between rotors grows when only part of the polhode is seen.
    scatter = np.maximum(offset.scatter, _ROTOR_SCATTER * sines / math.sqrt(offset.weight * coverage))
    expected, variance = 1 - np.sqrt(1 - sines**2), scatter**2 + _LEAST_VARIANCE
    chosen, below, above = (np.min((offset.value + other - expected) ** 2 / variance) for other in (0, -1, 1))
    lead = min(below, above) - chosen
    if lead < -_CLEAR_CHI2 if is_established else lead < _CLEAR_CHI2 or chosen > _MOST_CHI2:
        raise Undecided("the multiple of the polhode frequency is not clear")


def phase_coverage(time_s: Floats, polhode_frequency_hz: float) -> float:
    """Return the fraction of a polhode period that the data have seen."""
    return len(np.unique((time_s * polhode_frequency_hz % 1 * _COVERAGE_BINS).astype(int))) / _COVERAGE_BINS


def require_more_than_one_pair(series: list[Series], sin_gamma: float) -> None:
    """Raise `Undecided` if the snapshots look like those of a single pair of fluxons, which hides the multiple.

    A fluxon inside the polhode's cone turns f_p faster than one outside it. Many fluxons show which is the rule. Two
    that are both inside look just like a rotor that spins f_p faster, with a narrower polhode.

    Across a snapshot's harmonics each fluxon is a geometric series, and adds 1 to their Hankel matrix's rank.
    """
    clear = [np.mean(np.abs(one.value_v) ** 2) > _CLEAR_OF_NOISE * np.median(one.variance_v2) for one in series]
    count = next((count for count in _RANK_TWO if sum(clear[:count]) == count), 0)
    if not count or sin_gamma < _NARROW_SIN_GAMMA:
        return
    snapshot_times_s = series[count - 1].time_s
    value_v = np.array([one.value_v[np.searchsorted(one.time_s, snapshot_times_s)] for one in series[:count]]).T
    # The harmonics fall off as a power of n times an exponential, which is divided out.
    n = np.array([one.n for one in series[:count]])
    trends = np.column_stack([np.ones(count), n, np.log(n)])
    log_sizes = trends @ np.linalg.lstsq(trends, np.log(np.mean(np.abs(value_v) ** 2, axis=0)) / 2)[0]
    side = np.arange((count + 1) // 2)
    singular = np.linalg.svd((value_v / np.exp(log_sizes))[:, np.add.outer(side, side)], compute_uv=False)
    if np.median(singular[:, 2] / singular[:, 0]) < _RANK_TWO[count]:
        raise Undecided("one pair of fluxons leaves the multiple of the polhode frequency open")
