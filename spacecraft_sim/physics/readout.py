"""From the analogue signal to counts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.instrument import (
    CALIBRATION_HZ,
    COUNTS_PER_VOLT,
    DAY_S,
    LINE_PERIOD_SAMPLES,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Floats,
)
from spacecraft_sim.physics.drift import Drift
from spacecraft_sim.physics.waveform import Waveform
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Gyro, Scenario

_LOWEST, _HIGHEST = -32768, 32767
_SATURATION_GAIN = 20  # drives a signal of ordinary size far past the converter's range


def _normal_draws(random: np.random.Generator) -> NDArray[np.float32]:
    """By Box–Muller, which vectorises, at half the cost of NumPy's own. The tails end at 5.8σ."""
    draws = random.random((2, STRETCH_SAMPLES // 2), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - draws[0])), draws[1] * (2 * math.pi)
    np.cos(angle, out=draws[0])
    np.sin(angle, out=draws[1])
    draws *= radius
    return draws.reshape(STRETCH_SAMPLES)


class Readout:
    def __init__(self, gyro: Gyro, scenario: Scenario, seed: int) -> None:
        self._settings, self._saturations = scenario.readout, scenario.faults.saturations
        self.waveform = Waveform(gyro, self._settings, seed)
        self._noise = generator(seed, "noise", gyro.number)
        self._noise_origin: Any = self._noise.bit_generator.state

        random = generator(seed, "readout", gyro.number)
        self.gain_error = Drift(self._settings.gain_drift, (2 * DAY_S, 30 * DAY_S), random)
        # The lines and the calibration tone are locked to the sample clock and repeat every 220 samples.
        sample = np.arange(STRETCH_SAMPLES + LINE_PERIOD_SAMPLES)
        spectrum = np.exp(2j * np.pi * random.uniform(size=LINE_PERIOD_SAMPLES // 2 + 1))
        spectrum[[0, -1]] = 0
        lines_v = np.fft.irfft(spectrum, norm="forward") * self._settings.lines_v / 2
        self._fixed_counts = (self._settings.offset_v + lines_v[sample % LINE_PERIOD_SAMPLES]) * COUNTS_PER_VOLT
        self._calibration_v = self._settings.calibration_v * np.cos(
            2 * np.pi * (CALIBRATION_HZ * sample / SAMPLE_RATE_HZ + random.uniform())
        )

    def digitise(self, start_sample: int) -> tuple[Floats, int]:
        """The counts of one stretch, as floats, and how many of them clipped."""
        settings = self._settings
        volts, rate_v_per_s = self.waveform.stretch(start_sample)
        volts *= 1 + settings.distortion_per_v * volts
        periodic = slice(start_sample % LINE_PERIOD_SAMPLES, start_sample % LINE_PERIOD_SAMPLES + STRETCH_SAMPLES)
        volts += self._calibration_v[periodic]

        # Jitter moves a sample by rate × a normal draw, so with the white noise it is one normal draw.
        spread_v = np.sqrt(np.square(rate_v_per_s * settings.jitter_s) + settings.noise_v**2)
        bits = self._noise.bit_generator
        assert isinstance(bits, np.random.PCG64)
        bits.state = self._noise_origin
        bits.advance(start_sample)  # a stretch uses fewer draws than it has samples, so none is shared
        spread_v *= _normal_draws(self._noise)
        volts += spread_v

        volts *= self._gain((start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ) * COUNTS_PER_VOLT
        volts += self._fixed_counts[periodic]
        counts = np.rint(volts, out=volts)
        if counts.min() > _LOWEST and counts.max() < _HIGHEST:
            return counts, 0
        return counts.clip(_LOWEST, _HIGHEST), int(np.count_nonzero((counts <= _LOWEST) | (counts >= _HIGHEST)))

    def _gain(self, time_s: float) -> float:
        gain = 1 + self.gain_error.at(time_s)
        return gain * _SATURATION_GAIN if any(spell.holds(time_s) for spell in self._saturations) else gain
