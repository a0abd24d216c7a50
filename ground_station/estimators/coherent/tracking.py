"""What a single stretch says against a template: its phase, its gain, and whether anything is left over."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import percentile_filter

from ground_station.estimators.coherent.noise import local_median
from ground_station.estimators.numerics import TINY
from ground_station.estimators.series import LONGEST_BRIDGE_S
from ground_station.estimators.timing.walks import SPACING_S
from protocol.instrument import FRAME_INTERVAL_S, Complexes, Floats, Ints

_TRIAL_CYCLES = np.arange(-16, 16) / 32  # the best is within half a radian for the fifth harmonic
_NEWTON_STEPS = 3  # from within half a radian; each step more than doubles the digits that are right
_LEAST_GAIN = 1e-3  # keeps the logarithm finite for a stretch that is nothing like the template
# A rough template tilts the phase between two gaps by up to this. Only a steeper slope is a real offset in frequency.
_LEAST_SLOPE_HZ = 2e-5
# A change between neighbours is a break above both: in χ², and over those nearby, which a poor template makes large.
_BREAK_CHI2, _BREAK_RATIO = 40.0, 20.0
_NEARBY = 41  # stretches; enough that a few breaks among them do not raise the level
_MOST_BREAKS = 3  # each adds knots and leaves out two stretches, so only the largest are kept


class Offsets(NamedTuple):
    """Each stretch's offsets in phase and gain from the model, and what they leave."""

    cycles: Floats  # between −½ and ½
    cycles_variance: Floats
    log_gain: Floats
    log_gain_variance: Floats
    leftover_v: Complexes  # a column for each harmonic, after the stretch's own phase and gain


def measure(n: Ints, value_v: Complexes, model_v: Complexes, weight: Floats) -> Offsets:
    """Fit each stretch's phase and gain against the model. Rows are stretches, and harmonic n turns n times as far."""
    match, power = weight * value_v * model_v.conj(), weight * np.abs(model_v) ** 2 + TINY
    cycles = _TRIAL_CYCLES[np.argmax((match @ np.exp(-2j * np.pi * np.outer(n, _TRIAL_CYCLES))).real, axis=1)]
    for _ in range(_NEWTON_STEPS):
        turned = match * np.exp(-2j * np.pi * np.outer(cycles, n))
        cycles = cycles + turned.imag @ n / (2 * np.pi * (np.abs(turned) @ n**2) + TINY)
    unturn = np.exp(-2j * np.pi * np.outer(cycles, n))
    gain = np.maximum((match * unturn).real.sum(axis=1) / power.sum(axis=1), _LEAST_GAIN)
    # Half of a complex error lies along any one real direction.
    return Offsets(
        cycles,
        1 / (2 * (2 * np.pi) ** 2 * (power @ n**2)),
        np.log(gain),
        1 / (2 * power.sum(axis=1)),
        value_v * unturn / gain[:, None] - model_v,
    )


def find_breaks(time_s: Floats, residuals_v: Complexes, variance_v2: Floats) -> list[float]:
    """Find where the residuals change between neighbours by far more than the slopes nearby foretell."""
    step_s = np.diff(time_s)
    if not (close := np.flatnonzero(step_s <= 2 * LONGEST_BRIDGE_S)).size:
        return []
    slopes = np.diff(residuals_v / np.sqrt(np.median(variance_v2, axis=0)), axis=0)[close] / (
        step_s[close, None] + TINY
    )
    foretold = np.column_stack([local_median(column) for column in slopes.T])
    # A longer interval makes the foretold change less sure.
    chi2 = np.sum(np.abs((slopes - foretold) * np.minimum(step_s[close, None], FRAME_INTERVAL_S)) ** 2, axis=1) / 2
    chi2[chi2 < np.maximum(_BREAK_CHI2, _BREAK_RATIO * percentile_filter(chi2, 80, _NEARBY, mode="mirror"))] = 0
    breaks_s: list[float] = []
    while chi2.any() and len(breaks_s) < _MOST_BREAKS:
        row = close[np.argmax(chi2)]
        breaks_s.append(float(time_s[row : row + 2].mean()))
        chi2[np.abs(close - row) <= 2] = 0  # a break inside a stretch shows on both sides of it
    return breaks_s


def unwrapped(time_s: Floats, cycles: Floats) -> Floats:
    """Unwrap the phase from stretch to stretch, and across each gap at the mean of the slopes on its two sides."""
    breaks = np.flatnonzero(np.diff(time_s) > SPACING_S) + 1
    runs = [np.unwrap(run, period=1) for run in np.split(cycles, breaks)]
    times_s = np.split(time_s, breaks)
    for before in range(len(runs) - 1):
        ending, beginning = _slopes_hz(times_s[before], runs[before]), _slopes_hz(times_s[before + 1], runs[before + 1])
        expected = runs[before][-1] + (ending[1] + beginning[0]) / 2 * (times_s[before + 1][0] - times_s[before][-1])
        runs[before + 1] += np.rint(expected - runs[before + 1][0])
    return np.concatenate(runs)


def _slopes_hz(time_s: Floats, cycles: Floats) -> tuple[float, float]:
    """Return the median slope in each half of these stretches, or 0 if it is small. A phase step does not move it."""
    if len(time_s) < 3:
        return 0.0, 0.0
    first, second = (float(np.median(half)) for half in np.array_split(np.diff(cycles) / (np.diff(time_s) + TINY), 2))
    return (first if abs(first) > _LEAST_SLOPE_HZ else 0.0), (second if abs(second) > _LEAST_SLOPE_HZ else 0.0)
