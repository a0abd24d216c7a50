"""A least-squares fit of one tone and its harmonics to one stretch. Frequencies are in bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpb.signals.signal import Samples
from gpb.signals.spectrum import LOBE_BINS, Spectrum, axes
from protocol.instrument import Complexes, Floats

_MOST_STEPS = 10  # the start is within a part of a bin, so this only bounds the time that a poor fit takes
_CROWDED = 2.5  # the mean power beside the tone, over the noise; a fit leaves about half of that of pure noise
_ABSORBED = 12  # a fit hides most of whatever lies right beside its tone, so what it leaves counts this many times


@dataclass(frozen=True)
class ToneFit:
    bins: float
    sigma_bins: float
    bend_bins: float  # how far the stretch's mean frequency is from that at its middle, if the tone wanders
    sweep_bins: float  # how far the frequency moves from the stretch's start to its end, or 0 if noise could explain it
    slope: float  # of the level, over the stretch
    cycles: Floats  # the tone's phase at each sample, up to a constant
    amplitude: complex
    overtone_share: float  # the largest share of the weight in `bins` that any one overtone has
    overtones: Samples
    residual: Samples
    left: Spectrum  # the residual's
    refilled: list[tuple[float, float]]  # for its `sigma`
    beside: float  # the mean power that is left within the tone's lobe
    is_crowded: bool  # that is more than noise: a close neighbour, or modulation


def fit_tone(samples: Samples, bins: float, harmonics: Sequence[int], *, taper: int, bends: bool = True) -> ToneFit:
    """Fit the phase by Gauss–Newton: f·x, and if it `bends` a quadratic and a cubic. The weights are Hann^`taper`."""
    (hann, x), n, is_real = axes(len(samples)), np.array(harmonics), not np.iscomplexobj(samples)
    weights = hann**taper
    # The cubic is made orthogonal to x under the weights, so that fitting it costs the frequency nothing.
    shapes = np.stack([x, 6 * x**2 - 0.5, 20 * (x**3 - x * (weights @ x**4) / (weights @ x**2))])[: 3 if bends else 1]
    phase = np.array([bins, 0, 0])[: len(shapes)]

    def parts(values: Complexes) -> Floats:
        """Return the real parts, followed for I/Q by the imaginary ones."""
        return values.real if is_real else np.concatenate([values.real, values.imag])

    def joined(values: Floats) -> Samples:
        return values if is_real else values[: len(x)] + 1j * values[len(x) :]

    data, weights = parts(samples), np.tile(weights, 1 if is_real else 2)
    trend = np.stack([np.ones(len(x)), x], axis=1)
    for _ in range(_MOST_STEPS):
        waves = np.exp(2j * np.pi * np.outer(phase @ shapes, n))
        linear = parts(np.hstack([waves, 1j * waves, trend, *([] if is_real else [1j * trend])]))
        weighted = linear.T * weights
        projector = np.linalg.pinv(weighted @ linear, hermitian=True)
        coefficients = projector @ (weighted @ data)
        amplitudes = coefficients[: len(n)] + 1j * coefficients[len(n) : 2 * len(n)]
        derivatives = parts((shapes * (waves @ (2j * np.pi * n * amplitudes))).T)
        derivatives = derivatives - linear @ (projector @ (weighted @ derivatives))
        residual = data - linear @ coefficients
        gains = np.linalg.pinv((derivatives.T * weights) @ derivatives, hermitian=True) @ (derivatives.T * weights)
        step = np.clip(gains @ residual, -0.25, 0.25)
        phase, residual = phase + step, residual - derivatives @ step
        if np.abs(step).max() * n[-1] < 1e-4:
            break

    left = Spectrum(joined(residual))
    noise = np.array([left.noise(k * phase[0]) for k in harmonics]) + 1e-300
    beside = np.array([left.around(k * phase[0], LOBE_BINS).mean() for k in harmonics])
    levels = np.where(beside > _CROWDED * noise, _ABSORBED * beside, np.maximum(noise, beside))
    refilled = list(zip((n * phase[0]).tolist(), levels.tolist(), strict=True))[::-1]
    shares = np.abs(n * amplitudes) ** 2 + 1e-300
    bend = sweep = 0.0
    if bends:  # a wandering tone crowds itself, so only the noise counts against its cubic
        noise_alone = list(zip((n * phase[0]).tolist(), noise.tolist(), strict=True))
        bend = 3 * math.sqrt(max(phase[2] ** 2 - 4 * left.sigma(joined(gains[2]), noise_alone) ** 2, 0))
        sweep = 12 * phase[1] if abs(phase[1]) > 5 * left.sigma(joined(gains[1]), noise_alone) else 0.0
    return ToneFit(
        bins=float(phase[0]),
        sigma_bins=max(left.sigma(joined(gains[0]), refilled), 1e-15 * abs(bins)),
        bend_bins=bend,
        sweep_bins=float(sweep),
        slope=float(np.linalg.norm(coefficients[2 * len(n) + 1 :: 2])),
        cycles=phase @ shapes,
        amplitude=complex(amplitudes[0]),
        overtone_share=float(shares[1:].max(initial=0) / shares.sum()),
        overtones=joined(parts(waves[:, 1:] @ amplitudes[1:])),
        residual=joined(residual),
        left=left,
        refilled=refilled,
        beside=float(beside[0]),
        is_crowded=bool(beside[0] > _CROWDED * noise[0]),
    )
