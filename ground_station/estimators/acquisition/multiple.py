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
from protocol.instrument import Floats

_USUAL_OFFSET = 0.2  # the mean frequency lies 0 to 0.4 f_p above f_z, for γ up to 55°
# How far the flux pattern makes the offset stray from ⟨1 − cos γ⟩. Both were set on simulated rotors.
_HARMONIC_SCATTER = 0.2  # over √n, for one harmonic; it is weighed against that harmonic's noise
_ROTOR_SCATTER = 0.36  # times sin γ/√Σn, for their mean; it guards against harmonics that agree by chance
_LEAST_VARIANCE = 0.01**2  # keeps the odds finite for a rotor with no polhode to speak of
_MAX_NOISE = 1e6  # a harmonic with no neighbouring data gets next to no weight, and no overflow
_CLEAR_CHI2 = 18  # twice the log of the odds against the nearest other multiple: about 10,000 to 1
_COVERAGE_BINS = 32  # coarse enough that snapshots 40 s apart skip none, for any period over 1300 s


class MeanOffset(NamedTuple):
    """How far the harmonics' mean frequency lies above f_z, in units of f_p."""

    value: float
    scatter: float  # its standard error, from the spread between harmonics
    weight: float  # Σn over the harmonics that count


def choose_multiple(series: list[Series], lock: Lock, expected_offset: float | None) -> Lock:
    """Move f_z by whole multiples of f_p until the mean offset is nearest to what is expected."""
    if expected_offset is None:
        expected_offset = _USUAL_OFFSET
    multiple = round(mean_offset(series, lock).value - expected_offset)
    return replace(lock, frequency_hz=lock.frequency_hz + multiple * lock.polhode_frequency_hz)


def mean_offset(series: list[Series], lock: Lock) -> MeanOffset:
    """Each harmonic's power-weighted mean frequency, averaged with weight n. It tends to ⟨1 − cos γ⟩."""
    offsets, weights = np.array([_offset_and_weight(one, lock) for one in series]).T
    value = float(np.average(offsets, weights=weights))
    scatter = math.sqrt(np.average((offsets - value) ** 2, weights=weights) / max(len(series) - 1, 1))
    return MeanOffset(value, scatter, float(weights.sum()))


def _offset_and_weight(harmonic: Series, lock: Lock) -> tuple[float, float]:
    """From the phase turned between neighbours, in which noise and overlapping tones mostly cancel."""
    n, step_s = harmonic.n, np.diff(harmonic.time_s)
    slow_v = harmonic.value_v * np.exp(-2j * np.pi * n * (lock.turns(harmonic.time_s) % 1))
    turned_v2 = slow_v[1:] * slow_v[:-1].conj() * (step_s <= LONGEST_BRIDGE_S)
    # What the power-weighted sum of the angles would be for an offset of 1.
    per_offset_v2 = 2 * np.pi * n * lock.polhode_frequency_hz * (np.abs(turned_v2) @ step_s) + TINY
    offset = np.abs(turned_v2) @ np.angle(turned_v2) / per_offset_v2
    noise = min(harmonic.variance_v2.sum() / per_offset_v2, _MAX_NOISE)
    return offset, 1 / (1 / n + noise**2 / _HARMONIC_SCATTER**2)


def require_clear_multiple(
    offset: MeanOffset, *, expected: float, expected_sigma: float, sin_gamma: float, coverage: float
) -> None:
    """Raise unless the offset is far nearer to `expected` than it would be for the next multiple."""
    # The scatter between rotors grows when only part of the polhode is seen.
    scatter = max(offset.scatter, _ROTOR_SCATTER * sin_gamma / math.sqrt(offset.weight * coverage))
    variance = scatter**2 + expected_sigma**2 + _LEAST_VARIANCE
    miss = abs(offset.value - expected)
    if ((1 - miss) ** 2 - miss**2) / variance < _CLEAR_CHI2:
        raise Undecided("the multiple of the polhode frequency is not clear")


def phase_coverage(time_s: Floats, polhode_frequency_hz: float) -> float:
    """The part of a polhode period that the data have seen."""
    return len(np.unique((time_s * polhode_frequency_hz % 1 * _COVERAGE_BINS).astype(int))) / _COVERAGE_BINS
