"""Measuring one stretch of an unknown signal. Frequencies are in bins, and nothing depends on the scale."""

import math
from dataclasses import dataclass

import numpy as np

from gpb.signals.fit import ToneFit, fit_tone
from gpb.signals.signal import Samples
from gpb.signals.spectrum import EDGE_BINS, Spectrum, axes
from protocol.instrument import Floats

FEW_CYCLES = 4  # below this, a tone's bins run into those of its image and its harmonics
_LEAST_CYCLES = 1.7  # with fewer, a tone can hardly be told from a drift
# The paper's number of harmonics, and a bound on the fit's matrix and so on its memory.
_MAX_HARMONIC, _MOST_VALUES = 51, 1 << 22
_VISIBLE = 12  # the detection threshold on a harmonic's power over the noise
_AGREEMENT_SIGMAS = 3  # for a harmonic's own frequency; more would admit stray lines, and fewer drop true harmonics
_MOST_DOUBT_BINS = 0.15  # at a harmonic; with more, almost any line there would agree
_STAGE_SIGMAS = 5  # between the fit and the interpolation, so that chance almost never puts a stretch in doubt
_FAINT = 12  # a tone with this much power over the noise has twice the error that the slope at its peak implies
# What a fit of few cycles may leave: before its harmonics, and then in quarter cycles. Drifting noise leaves more.
_MOST_LEFT, _MOST_SLOWLY_LEFT = 0.8, 0.04
_PURE = 0.05  # of its amplitude: the most that a sine on a steep slope may have beside it
_UNWINDOWED_ADVANTAGE = 1.2  # the fit with no window is used only if its error bar is smaller by this factor


@dataclass(frozen=True)
class Measurement:
    interpolated_bins: float
    interpolated_sigma_bins: float
    phase_cycles: float  # at sample N/2
    phase_sigma_cycles: float
    fitted_bins: float
    fitted_sigma_bins: float
    bend_bins: float
    sweep_bins: float
    doubt: str | None


def is_clipped(samples: Floats) -> bool:
    """Say whether more samples sit at an extreme than a sine could put there, given the gap to the next value."""
    half_range = (samples.max() - samples.min()) / 2
    for side in (samples, -samples):
        top = side == side.max()
        gap = (side.max() - side[~top].max()) / half_range
        expected = math.acos(max(1 - gap, -1)) / math.pi * len(samples)
        piled = np.count_nonzero(top) > 1.3 * expected + 3 * math.sqrt(expected) + 3
        if piled or (0.1 < gap < 1.9 and np.any(top[2:] & top[1:-1] & top[:-2])):
            return True
    return False


def measure(samples: Samples, spectrum: Spectrum, peak: int) -> Measurement:
    bins = spectrum.interpolated(peak)
    alone = fit_tone(samples, bins, [1], taper=2)
    harmonics = _agreeing_harmonics(alone) if spectrum.is_real else [1]
    tapered = alone if harmonics == [1] else fit_tone(samples, alone.bins, harmonics, taper=2)
    # No window is the more precise in white noise, but it lets other tones and rumble leak in.
    plain = fit_tone(samples, tapered.bins, harmonics, taper=0)
    is_no_better = plain.sigma_bins > tapered.sigma_bins / _UNWINDOWED_ADVANTAGE
    is_leaky = is_no_better or abs(plain.bins - tapered.bins) > 3 * tapered.sigma_bins
    fit = tapered if is_leaky else plain

    hann, x = axes(len(samples))
    faint = 1 + _FAINT * tapered.left.noise(bins) / spectrum.power[peak]
    # The tone's image leaks in as the inverse cube of its distance.
    image = 0.3 / (2 * min(abs(bins), len(samples) / 2 - abs(bins))) ** 3

    def sigma(gains: Samples) -> float:
        gains = gains.real if spectrum.is_real else gains
        return math.hypot(
            faint * tapered.left.sigma(gains, tapered.refilled), np.vdot(gains, tapered.overtones).real, image
        )

    three = peak + np.arange(-1, 2)
    sizes, offset = np.abs(spectrum.values[three]), bins - peak
    slopes = np.array([-2 - offset, -2 * offset, 2 - offset]) / (sizes @ [1, 2, 1])
    interpolated_sigma = sigma(
        hann * (np.exp(2j * np.pi * np.outer(x + 0.5, three)) @ (slopes * spectrum.values[three] / sizes))
    )
    wave = np.exp(2j * np.pi * bins * x)
    amplitude = np.vdot(wave, spectrum.windowed)
    # Any one overtone could be a stray line that agreed by chance, within the fundamental's own error.
    fitted_sigma, doubt = faint * math.hypot(fit.sigma_bins, fit.overtone_share * alone.sigma_bins), None
    if is_unsteady := tapered.is_crowded and tapered.beside > 0.01 * spectrum.power[peak]:
        doubt = "the tone is not steady"
    elif abs(fit.bins - bins) > min(_STAGE_SIGMAS * math.hypot(interpolated_sigma, fitted_sigma, fit.bend_bins), 0.5):
        doubt = "the stages disagree"
    return Measurement(
        interpolated_bins=bins,
        interpolated_sigma_bins=interpolated_sigma,
        phase_cycles=float(np.angle(amplitude)) / math.tau,
        phase_sigma_cycles=sigma(1j * hann * wave / amplitude.conjugate()) / math.tau,
        fitted_bins=fit.bins,
        fitted_sigma_bins=fitted_sigma,
        bend_bins=max(fit.bend_bins, tapered.bend_bins),
        sweep_bins=0.0 if is_unsteady else tapered.sweep_bins,  # two lines that beat pass for a sweep
        doubt=doubt,
    )


def _possible_harmonics(length: int, bins: float) -> range:
    return range(2, min(_MAX_HARMONIC, _MOST_VALUES // length, int((length / 2 - EDGE_BINS) / bins)) + 1)


def _agreeing_harmonics(alone: ToneFit) -> list[int]:
    """Return 1, and each harmonic that is visible and whose own frequency is the fundamental's multiple."""
    (hann, x), left, harmonics = axes(alone.left.length), alone.left, [1]
    bins_per_slope = hann.sum() / (hann @ x**2) / math.tau
    for n in _possible_harmonics(left.length, max(alone.bins, 1)):
        if n * alone.sigma_bins > _MOST_DOUBT_BINS:
            break
        if left.power[round(n * alone.bins)] < _VISIBLE * (noise := left.noise(n * alone.bins)):
            continue
        turned = left.windowed * np.exp(-2j * np.pi * n * alone.cycles)
        offset_bins = float((turned @ x / turned.sum()).imag) * bins_per_slope
        own_sigma = math.sqrt(noise / 2 * (hann**2 @ x**2) / (hann @ hann)) / abs(turned.sum()) * bins_per_slope
        is_centred = abs(turned.sum()) ** 2 > 0.5 * left.around(n * alone.bins, 2).max()
        if is_centred and abs(offset_bins) < _AGREEMENT_SIGMAS * math.hypot(own_sigma, n * alone.sigma_bins):
            harmonics.append(n)
    return harmonics


def fit_few_cycles(samples: Samples) -> ToneFit | None:
    """Fit a tone that is too slow to have a peak of its own. Return None unless it is clean."""
    x, is_real = axes(len(samples))[1], not np.iscomplexobj(samples)
    some = slice(None, None, max(len(samples) // 1000, 1))

    def misfit(bins: float) -> float:
        wave = np.exp(2j * np.pi * bins * x[some])
        columns = np.stack([np.ones(len(wave)), *([wave.real, wave.imag] if is_real else [wave])], axis=1)
        return float(np.linalg.norm(samples[some] - columns @ np.linalg.lstsq(columns, samples[some])[0]))

    tried = np.arange(0.5, FEW_CYCLES + 2, 0.05)
    start_bins = min((tried if is_real else np.concatenate([tried, -tried])).tolist(), key=misfit)
    fit = fit_tone(samples, start_bins, [1], taper=0, bends=False)
    if abs(fit.bins) < _LEAST_CYCLES - 0.2 or _left_by(fit, 1) > _MOST_LEFT:
        return None
    # Each round's frequency is good enough for harmonics that are twice as high.
    for highest in (3, 7, 15, _MAX_HARMONIC) if is_real else ():
        rest = fit.residual + fit.overtones
        possible = [n for n in _possible_harmonics(len(samples), fit.bins) if n <= highest]
        power = {n: abs(np.vdot(np.exp(2j * np.pi * n * fit.cycles), rest)) ** 2 / len(rest) for n in possible}
        visible = [n for n in possible if power[n] > _VISIBLE * np.var(fit.residual)]
        fit = fit_tone(samples, fit.bins, [1, *visible], taper=0, bends=False)
    is_clean = _left_by(fit, max(round(len(samples) / abs(fit.bins) / 4), 1)) < _MOST_SLOWLY_LEFT
    # A step is a sawtooth on a slope. So a shape that is no sine must itself come back down in each cycle.
    rises = fit.slope / abs(fit.bins) > abs(fit.amplitude)
    is_a_step = rises and np.std(fit.overtones) + _left_by(fit, 1) * abs(fit.amplitude) > _PURE * abs(fit.amplitude)
    return fit if is_clean and not is_a_step and abs(fit.bins) >= _LEAST_CYCLES else None


def _left_by(fit: ToneFit, averaged: int) -> float:
    """Return the rms of the residual's means over this many samples, over the tone's amplitude."""
    means = fit.residual[: len(fit.residual) // averaged * averaged].reshape(-1, averaged).mean(axis=1)
    return float(np.std(means)) / (abs(fit.amplitude) + 1e-300)
