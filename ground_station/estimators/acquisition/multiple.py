"""Step 3: the multiple of f_p. Its neighbours fit the data as well, and only the mean frequency tells them apart.

Offsets here are in units of f_p.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition.outcomes import Lock, Undecided
from ground_station.estimators.acquisition.revisits import LONGEST_BRIDGE_S
from ground_station.estimators.numerics import TINY
from ground_station.estimators.series import Series
from protocol.instrument import Complexes, Floats

_USUAL_OFFSET = 0.3  # the mean frequency lies 0 to 0.7 f_p above f_z, for γ up to 60°
# The sidebands' spread gives sin γ only to within these factors, since the pattern's sharpness is not known either.
_SIN_GAMMA_FACTORS = np.geomspace(0.6, 2, 12)
_MOST_SIN_GAMMA = 0.92  # γ = 67°; a wider polhode's offset nears 1, and would explain the next multiple too
# How far the flux pattern makes the offset stray from ⟨1 − cos γ⟩. Both were set on simulated rotors.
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


def _slow_v(harmonic: Series, lock: Lock) -> Complexes:
    return np.asarray(harmonic.value_v * np.exp(-2j * np.pi * harmonic.n * (lock.turns(harmonic.time_s) % 1)))


def _offset_and_weight(harmonic: Series, lock: Lock) -> tuple[float, float]:
    """Return one harmonic's offset and its weight in the mean.

    The offset comes from the phase turned between neighbours, in which noise and overlapping tones mostly cancel. If
    that phase is large it may have wrapped, and the frequency within each stretch is used instead.
    """
    n, step_s, slow_v = harmonic.n, np.diff(harmonic.time_s), _slow_v(harmonic, lock)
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
