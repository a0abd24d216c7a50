"""A narrow polhode, which swings the waveform's shape as one sinusoid. A periodogram finds it well below the noise."""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition.period import SHORTEST_PERIOD_S
from ground_station.estimators.numerics import is_peak
from protocol.instrument import Complexes, Floats

_TRIALS_PER_CYCLE = 8  # over the span; the nearest trial loses about 1% of a peak
_LEAST_PART = 0.7  # of what exceeds the noise; a day's damping leaves a tenth, and a step in the shape more
_CLEAR_CHI2, _CLEAR_PART = 12.0, 0.03  # by both of which the next peak must lose, since gaps give a period aliases


class Swing(NamedTuple):
    """The strongest sinusoid in the shape. A drift counts as a slow one."""

    chi2: float  # noise gives about 10
    period_s: float | None  # None unless it alone explains the shape


def strongest_swing(time_s: Floats, shape: Complexes) -> Swing:
    """Fit one sinusoid to all the columns of `shape`, which are in sigmas and have no mean."""
    step_hz = 1 / (_TRIALS_PER_CYCLE * max(np.ptp(time_s), SHORTEST_PERIOD_S))
    trials_hz = np.arange(step_hz, 1 / SHORTEST_PERIOD_S, step_hz)
    chi2 = np.concatenate([_explained(time_s, shape, part) for part in np.array_split(trials_hz, _TRIALS_PER_CYCLE)])
    best = int(np.argmax(chi2))
    rival = np.sort(chi2[is_peak(np.pad(chi2, 1))[1:-1]])[:-1].max(initial=0.0)
    # Noise is new in each stretch, so the products of neighbours hold only what exceeds it.
    smooth_chi2 = np.vdot(shape[1:], shape[:-1]).real
    is_alone = chi2[best] > max(_LEAST_PART * smooth_chi2, rival * (1 + _CLEAR_PART) + _CLEAR_CHI2)
    return Swing(float(chi2[best]), float(1 / trials_hz[best]) if is_alone else None)


def _explained(time_s: Floats, shape: Complexes, trials_hz: Floats) -> Floats:
    """Return the χ² that a cosine and a sine remove at each frequency."""
    angle_rad = 2 * np.pi * np.outer(trials_hz, time_s)
    waves = np.stack([np.cos(angle_rad), np.sin(angle_rad)], axis=1)
    waves -= waves.mean(axis=2, keepdims=True)
    sums = waves @ np.hstack([shape.real, shape.imag])
    return np.asarray(np.sum(sums * (np.linalg.pinv(waves @ waves.transpose(0, 2, 1)) @ sums), axis=(1, 2)))
