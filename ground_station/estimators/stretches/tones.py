"""What a stretch's amplitudes A_n and slopes B_n say of the frequency, and whether they are the rotor's at all."""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import MOST_LINE_V
from ground_station.estimators.stretches.model import CELL_HZ
from ground_station.estimators.stretches.pooling import RowModels
from ground_station.estimators.stretches.readings import (
    CLEAR_POWER,
    MIN_SIGNAL_TO_NOISE,
    Outputs,
    clear_shares,
    split_outputs,
)
from ground_station.estimators.stretches.waves import nearest_lines
from protocol.instrument import LINE_SPACING_HZ, Bools, Complexes, Floats, Ints

# A straight line through e^{rτ} gives r(1 + 0.06 r²), with τ in seconds. The polhode's own curvature adds to that.
_CUBIC_S2 = 0.15
_WIDEST_SWING_HZ = 1e-3  # rms, for a polhode of 2 mHz
_HIDDEN_SHARE = 0.1  # of the kept harmonics' weight; if more could be hidden, the widest swing is assumed
_SWING_MARGIN = 2  # a harmonic that is left out may swing more than those that show the swing
# The reading has passed the full threshold in white noise. This looser one catches coloured noise and lines.
_LEAST_SIGNAL_TO_NOISE = MIN_SIGNAL_TO_NOISE / 2
_ABOVE_ANY_LINE_V = 1.5 * MOST_LINE_V  # a margin over the largest line that is assumed
_LINE_SIGMAS = 5  # a harmonic this far from a line in frequency is not that line


class Tones(NamedTuple):
    n: Ints
    amplitude_v: Complexes
    power_v2: Floats
    offset_hz: Floats  # of each harmonic's frequency over n, from the model's reference
    variance_hz2: Floats
    weights: Floats
    mean_offset_hz: Floats
    mean_variance_hz2: Floats


def measure_tones(
    outputs: Complexes,
    power_v2: Floats,
    from_noise_v2: Outputs[np.float64],
    from_lines_v2: Outputs[np.float64],
    models: RowModels,
) -> Tones:
    """Measure each harmonic's frequency offset, Im(B_n/A_n)/2πn, and their weighted mean, with variances."""
    amplitude_v, slope_v_per_s, _ = split_outputs(outputs)
    unit_slope_variance = split_outputs(models.variance).slope
    n = 2 * np.arange(amplitude_v.shape[1]) + 1
    strengths_v2 = n**2 * power_v2
    # The imaginary part is the offset, and the real part is the growth in size, in the same units.
    rates_hz = slope_v_per_s * amplitude_v.conj() * (n / (2 * np.pi) / strengths_v2)
    # A harmonic that may be no more than a line counts as noise.
    unclear_v2 = from_noise_v2.amplitude + np.minimum(from_lines_v2.amplitude, _ABOVE_ANY_LINE_V**2 / CLEAR_POWER)
    kept_v2 = strengths_v2 * clear_shares(power_v2, unclear_v2, unit_slope_variance)
    total_v2 = kept_v2.sum(axis=1)
    weights = kept_v2 / total_v2[:, None]
    mean_hz = np.vecdot(weights, rates_hz.imag)

    # An error in A_n counts in proportion to the rate: the harmonic's own, or the mean's if a line has taken it over.
    rates_hz2 = rates_hz.real**2 + rates_hz.imag**2
    from_slope = (from_noise_v2.slope + from_lines_v2.slope) / (2 * np.pi * n) ** 2
    from_amplitude = (from_noise_v2.amplitude + from_lines_v2.amplitude) * (rates_hz2 + mean_hz[:, None] ** 2)
    variance_hz2 = (from_slope + from_amplitude) / power_v2

    rate_hz2 = np.vecdot(weights, rates_hz2)
    cubic_hz2 = (_CUBIC_S2 * (2 * np.pi) ** 2 * (weights @ n**2)) ** 2 * rate_hz2**3
    # The true mean has every harmonic in it, and those that are left out swing too.
    left_out = 1 - total_v2 / strengths_v2.sum(axis=1)
    left_out_hz2 = (_SWING_MARGIN * left_out) ** 2 * np.maximum(rate_hz2 - mean_hz**2, 0)
    # If much of the signal may be hidden under other tones, the rest do not show its swing.
    is_hidden = (from_noise_v2.amplitude * (kept_v2 < strengths_v2 / 2)) @ n**2 > _HIDDEN_SHARE * total_v2
    left_out_hz2 += is_hidden * _WIDEST_SWING_HZ**2
    # Where tones overlap, the priors pull the slope toward the reference, and they allow only for a near one.
    pull = np.vecdot(weights, split_outputs(models.leak_variance).slope / unit_slope_variance)
    pulled_hz2 = (pull * np.maximum(np.abs(mean_hz) - CELL_HZ, 0)) ** 2
    mean_variance_hz2 = np.vecdot(weights**2, variance_hz2) + cubic_hz2 + left_out_hz2 + pulled_hz2
    return Tones(n, amplitude_v, power_v2, rates_hz.imag, variance_hz2, weights, mean_hz, mean_variance_hz2)


def is_weak(power_v2: Floats, variance_v2: Floats) -> Bools:
    """Say whether the harmonics, with the lines out, are too weak against the noise near each."""
    return np.asarray(np.sum(power_v2 / variance_v2, axis=1) < _LEAST_SIGNAL_TO_NOISE**2)


def is_overlapped(power_v2: Floats, noise_v2: Floats, models: RowModels) -> Bools:
    """Say whether the largest harmonic stands above one sample's noise, and its error is mostly other tones."""
    rows, largest = np.arange(len(power_v2)), power_v2.argmax(axis=1)
    is_leak = models.leak_variance[rows, largest] > models.variance[rows, largest] / 2
    return np.asarray(is_leak & (power_v2[rows, largest] > noise_v2))


def may_be_lines(tones: Tones, reference_hz: Floats, noise_v2: Floats, line_variance_v2: Floats) -> Bools:
    """Say whether the tones could be 10 Hz lines: none is too large, and a line could explain most of the weight."""
    is_large = (tones.power_v2 > np.maximum(_ABOVE_ANY_LINE_V**2, CLEAR_POWER * noise_v2)).any(axis=1)
    if is_large.all():
        return np.asarray(~is_large)
    harmonics_hz = np.outer(reference_hz + tones.mean_offset_hz, tones.n)
    from_line_hz = (harmonics_hz - LINE_SPACING_HZ * nearest_lines(harmonics_hz)) / tones.n
    is_away = from_line_hz**2 > _LINE_SIGMAS**2 * tones.mean_variance_hz2[:, None]
    is_rotors = is_away & (tones.power_v2 > CLEAR_POWER * (noise_v2 + line_variance_v2))
    return np.asarray(~is_large & (np.vecdot(tones.weights, is_rotors) < 0.5))
