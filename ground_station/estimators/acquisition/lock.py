"""Step 2: the decay rate and f_z modulo f_p, from the phase that H_1 turns in whole polhode periods.

Over a lag L of whole periods the waveform drops out. With the rough frequency taken off, what is left is

    phase = 2π L (offset − decay · t)

where t is the middle of the lag and the offset is f_z at t = 0 less the rough frequency. This is phase differencing
(paper, eq. 13) over hours, in which the whole turns leave the offset open by a multiple of 1/period.
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition.multiple import choose_multiple
from ground_station.estimators.acquisition.outcomes import Lock
from ground_station.estimators.acquisition.revisits import STEP_S, grid_over, require_revisits, resample
from ground_station.estimators.series import Series
from protocol.instrument import Complexes, Floats

_TRIALS_PER_TURN = 64  # of the longest lag: the best trial is within 0.05 rad, so no phase wraps in the refinement
_REFINEMENTS = 3  # the fit is linear but for points that wrap, which the later passes put right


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
