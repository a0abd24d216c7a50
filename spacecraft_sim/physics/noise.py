"""The readout's noise in one stretch: white, 1/f and timing jitter."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft

from protocol.instrument import BIN_HZ, DAY_S, MIDDLE_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from spacecraft_sim.physics.drift import Drift
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Readout

# The 1/f noise below a stretch's first bin moves its mean. The power diverges at zero, so it ends at a day.
_SLOW_PERIODS_S = (2 / BIN_HZ, DAY_S)


class Noise:
    def __init__(self, settings: Readout, seed: int, gyro: int) -> None:
        self._settings = settings
        self._random = generator(seed, "noise", gyro)
        self._origin: Any = self._random.bit_generator.state

        # The 1/f part has a density of this over f, and so this variance for each factor of e in frequency.
        pink_v2 = settings.noise_v**2 / (SAMPLE_RATE_HZ / 2) * settings.pink_corner_hz
        bins = np.arange(1, STRETCH_SAMPLES // 2 + 1)
        # Bin k holds pink_v2/k, and a unit normal draw in each of its two parts gives a variance of 4.
        self._pink_bins_v = np.sqrt(pink_v2 / bins / 4).astype(np.float32)
        slow_rms_v = math.sqrt(pink_v2 * math.log(_SLOW_PERIODS_S[1] / _SLOW_PERIODS_S[0]))
        self._slow_pink_v = Drift(slow_rms_v, _SLOW_PERIODS_S, generator(seed, "pink", gyro))

    def volts(self, start_sample: int, rate_v_per_s: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return one stretch's noise. The signal's rate of change sets how much the jitter adds."""
        settings, bits = self._settings, self._random.bit_generator
        assert isinstance(bits, np.random.PCG64)
        bits.state = self._origin
        bits.advance(start_sample)  # white and 1/f each use half a draw a sample, so no two stretches share one
        # Jitter moves a sample by rate × a normal draw, so with the white noise it is one normal draw.
        noise_v: NDArray[np.float32] = np.sqrt(np.square(rate_v_per_s * settings.jitter_s) + settings.noise_v**2)
        noise_v *= _normal_draws(self._random)
        if settings.pink_corner_hz:
            noise_v += self._pink_v(start_sample)
        return noise_v

    def _pink_v(self, start_sample: int) -> NDArray[np.float32]:
        spectrum = np.empty(STRETCH_SAMPLES // 2 + 1, np.complex64)
        spectrum[0] = self._slow_pink_v.at((start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ)
        np.multiply(_normal_draws(self._random).view(np.complex64), self._pink_bins_v, out=spectrum[1:])
        return np.asarray(irfft(spectrum, norm="forward", overwrite_x=True), np.float32)


def _normal_draws(random: np.random.Generator) -> NDArray[np.float32]:
    """Return a stretch of normal draws by Box–Muller, at half the cost of NumPy's own. The tails end at 5.8σ."""
    draws = random.random((2, STRETCH_SAMPLES // 2), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - draws[0])), draws[1] * (2 * math.pi)
    np.cos(angle, out=draws[0])
    np.sin(angle, out=draws[1])
    draws *= radius
    return draws.reshape(STRETCH_SAMPLES)
