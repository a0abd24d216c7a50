"""Measuring one stretch of an unknown signal. Frequencies are in bins, and nothing depends on the scale."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft

from ground_station.estimators.stretches.interpolation import hann_offset_bins
from protocol.instrument import Floats, Ints, window_weights

EDGE_BINS = 3  # closer to zero or to the Nyquist frequency, a tone runs into its own image
_LEAST_PEAK = 30  # over the mean noise power; noise alone does this about once in 10⁹ bins
_LEAST_AMPLITUDE = 3e-5  # of the tallest peak; the rounding of 16-bit samples makes tones a tenth of this
_NEIGHBOURHOOD_BINS = 48
_MAX_HARMONIC = 51
# How the Hann window correlates the noise in the magnitudes of three neighbouring bins.
_CORRELATION = np.array([[1, 2 / 3, 1 / 6], [2 / 3, 1, 2 / 3], [1 / 6, 2 / 3, 1]])


@dataclass(frozen=True)
class Measurement:
    interpolated_bins: float
    interpolated_sigma_bins: float
    phase_cycles: float  # at sample N/2
    phase_sigma_cycles: float
    fitted_bins: float
    fitted_sigma_bins: float
    bend_bins: float  # how far the stretch's mean frequency is from that at its middle, if the tone wanders
    steady: bool  # false if the fit does not describe the tone


class _Fit(NamedTuple):
    bins: float
    sigma_bins: float
    bend_bins: float
    residual: Floats


@lru_cache(maxsize=2)
def _axes(length: int) -> tuple[Floats, Floats]:
    """The window, and time from −½ to ½."""
    return window_weights("hann", length), np.arange(length) / length - 0.5


def spectrum_of(samples: Floats) -> Floats:
    return np.abs(rfft((samples - samples.mean()) * _axes(len(samples))[0]))


def _noise_power(spectrum: Floats, centre: float) -> float:
    """The mean noise power of a bin near `centre`. A median, so that other tones do not count."""
    near = spectrum[max(round(centre) - _NEIGHBOURHOOD_BINS, 1) : round(centre) + _NEIGHBOURHOOD_BINS + 1]
    return float(np.median(near) ** 2 / math.log(2))


def find_peak(spectrum: Floats, bands: list[tuple[float, float]]) -> int | None:
    """The tallest peak inside any of the bands, if it stands clear of the noise."""
    bins = np.arange(EDGE_BINS, len(spectrum) - EDGE_BINS)
    inside = np.any([(bins >= low) & (bins <= high) for low, high in bands], axis=0)
    peaks = bins[inside & (spectrum[bins] > spectrum[bins - 1]) & (spectrum[bins] >= spectrum[bins + 1])]
    # With coloured noise the tallest peak may be noise and a lower one the tone.
    for peak in peaks[np.argsort(-spectrum[peaks])][:64].tolist():
        if spectrum[peak] > _LEAST_AMPLITUDE * spectrum.max() and _stands_out(spectrum, peak):
            return int(peak)
    return None


def _stands_out(spectrum: Floats, peak: int) -> bool:
    """On both sides, so that the slope of red noise or the skirt of another tone does not pass."""
    reach = min(_NEIGHBOURHOOD_BINS, peak, len(spectrum) - 1 - peak)
    sides = spectrum[peak - reach : peak - 1], spectrum[peak + 2 : peak + reach + 1]
    floor = max(_noise_power(spectrum, peak), max(float(np.median(side)) ** 2 for side in sides) / 2)
    return bool(spectrum[peak] ** 2 > _LEAST_PEAK * floor)


def is_clipped(samples: Floats) -> bool:
    """More samples sit at an extreme than a sine could put there, given the gap to the next value."""
    half_range = (samples.max() - samples.min()) / 2
    for side in (samples, -samples):
        top = side == side.max()
        gap = (side.max() - side[~top].max()) / half_range
        expected = math.acos(max(1 - gap, -1)) / math.pi * len(samples)
        piled = np.count_nonzero(top) > 1.3 * expected + 3 * math.sqrt(expected) + 3
        if piled or (0.1 < gap < 1.9 and np.any(top[2:] & top[1:-1] & top[:-2])):
            return True
    return False


def measure(samples: Floats, spectrum: Floats, peak: int) -> Measurement:
    hann, x = _axes(len(samples))
    below, centre, above = spectrum[peak - 1 : peak + 2, None]
    offset = float(hann_offset_bins(below, centre, above)[0])
    bins = peak + offset
    harmonics = [
        n
        for n in range(1, min(_MAX_HARMONIC, int((len(spectrum) - EDGE_BINS) / bins)) + 1)
        if n == 1 or spectrum[round(n * bins)] ** 2 > 10 * _noise_power(spectrum, n * bins)
    ] or [1]
    fit = _fit(samples, bins, np.array(harmonics), np.ones(len(samples)))
    noise = _noise_power(spectrum_of(fit.residual), bins)
    # No window is the more precise in white noise, but it lets other tones and rumble leak in.
    if _noise_power(np.abs(rfft(fit.residual)), bins) * np.mean(hann**2) > 2 * noise:
        fit = _fit(samples, bins, np.array(harmonics), hann**2)
        noise = _noise_power(spectrum_of(fit.residual), bins)
    # What the fit leaves right beside the tone, be it a close neighbour or modulation, is noise to every stage.
    beside = float(np.mean(spectrum_of(fit.residual)[peak - 3 : peak + 4] ** 2))
    excess = math.sqrt(beside / noise) if beside > 5 * noise > 0 else 1.0

    slopes = np.array([-2 - offset, -2 * offset, 2 - offset]) / (below + 2 * centre + above)
    # The tone's image leaks in as the inverse cube of its distance.
    image = 0.3 / (2 * min(bins, len(samples) / 2 - bins)) ** 3
    amplitude = np.vdot(np.exp(2j * np.pi * bins * x), (samples - samples.mean()) * hann)
    return Measurement(
        interpolated_bins=bins,
        interpolated_sigma_bins=math.hypot(excess * math.sqrt(noise / 2 * slopes @ _CORRELATION @ slopes), image),
        phase_cycles=float(np.angle(amplitude)) / (2 * math.pi),
        phase_sigma_cycles=math.hypot(excess * math.sqrt(noise / 2) / abs(amplitude), image) / (2 * math.pi),
        fitted_bins=fit.bins,
        fitted_sigma_bins=excess * fit.sigma_bins,
        bend_bins=fit.bend_bins,
        steady=abs(fit.bins - bins) < 0.5 and beside < max(0.01 * spectrum[peak] ** 2, 10 * noise),
    )


def _fit(samples: Floats, bins: float, harmonics: Ints, weights: Floats) -> _Fit:
    """Gauss–Newton for the phase in cycles, f·x plus a quadratic and a cubic, with the harmonics and a trend linear."""
    hann, x = _axes(len(samples))
    # The cubic is made orthogonal to x under the weights, so that fitting it costs the frequency nothing.
    shapes = np.stack([x, 6 * x**2 - 0.5, 20 * (x**3 - x * (weights @ x**4) / (weights @ x**2))])
    phase = np.array([bins, 0, 0])
    for _ in range(8):
        waves = np.exp(2j * np.pi * np.outer(phase @ shapes, harmonics))
        linear = np.column_stack([waves.view(float), np.ones(len(x)), x])
        weighted = linear.T * weights
        projector = np.linalg.pinv(weighted @ linear, hermitian=True)
        coefficients = projector @ (weighted @ samples)
        amplitudes = coefficients[:-2].view(complex).conj()
        derivatives = (shapes * (waves @ (2j * np.pi * harmonics * amplitudes)).real).T
        derivatives -= linear @ (projector @ (weighted @ derivatives))
        residual = samples - linear @ coefficients
        gains = np.linalg.pinv((derivatives.T * weights) @ derivatives, hermitian=True) @ (derivatives.T * weights)
        step = np.clip(gains @ residual, -0.25, 0.25)
        phase, residual = phase + step, residual - derivatives @ step
        if np.abs(step).max() * harmonics[-1] < 1e-3:
            break
    # Each harmonic's noise counts by its share of the information.
    spectrum, shares = spectrum_of(residual), np.abs(harmonics * amplitudes) ** 2 + 1e-300
    power = np.average([_noise_power(spectrum, n * bins) for n in harmonics], weights=shares)
    sigmas = np.sqrt(power / np.sum(hann**2) * np.sum(gains**2, axis=1))
    bend = 3 * math.sqrt(max(phase[2] ** 2 - 4 * sigmas[2] ** 2, 0))
    return _Fit(float(phase[0]), max(float(sigmas[0]), 1e-15 * bins), float(bend), residual)
