"""The readout, which turns the analogue signal into counts and adds its own tones, noise and gain errors.

The noise is white, 1/f and jitter, with spikes that spoil one sample and flux jumps that move the offset.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft

from protocol.instrument import (
    BIN_HZ,
    CALIBRATION_HZ,
    COUNTS_PER_VOLT,
    DAY_S,
    LINE_PERIOD_SAMPLES,
    MAX_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Floats,
    middle_time_s,
)
from spacecraft_sim.physics.drift import Drift, OrbitSwing
from spacecraft_sim.physics.history import Epoch
from spacecraft_sim.physics.waveform import Waveform
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Gyro, Scenario

# The 1/f noise below a stretch's first bin moves its mean. The power diverges at zero, so it ends at a day.
_SLOW_PERIODS_S = (2 / BIN_HZ, DAY_S)
_SPIKE_V = (0.2, 2.0)  # far above the noise, and too small to clip a signal of ordinary size
# A jump lands on a fresh level within ± this, since steps that added up would leave the converter's range.
_FLUX_LEVEL_V = 0.05
_MEAN_PER_BLOCK = 32  # enough that the latest arrival is hardly ever more than one block back

_LOWEST, _HIGHEST = -32768, 32767  # the paper's converter has 16 bits
_SATURATION_GAIN = 20  # drives a signal of ordinary size far past the converter's range


class Noise:
    def __init__(self, scenario: Scenario, seed: int, gyro: int) -> None:
        settings = self._settings = scenario.readout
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
        spectrum[0] = self._slow_pink_v.at(middle_time_s(start_sample))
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


class _Arrivals:
    """A Poisson process over the samples, drawn a block at a time. Each arrival has a mark, uniform in ±1."""

    def __init__(self, per_hour: float, stream: Callable[[int], np.random.Generator]) -> None:
        self._per_sample, self._stream = per_hour / 3600 / SAMPLE_RATE_HZ, stream
        self._block_samples = int(_MEAN_PER_BLOCK / max(self._per_sample, 1 / MAX_SAMPLE))
        self._block = lru_cache(maxsize=4)(self._make_block)

    def in_stretch(self, start_sample: int) -> list[tuple[int, float]]:
        """Return the place in the stretch and the mark of each arrival in it."""
        found, end = [], start_sample + STRETCH_SAMPLES
        for number in range(start_sample // self._block_samples, (end - 1) // self._block_samples + 1):
            samples, marks = self._block(number)
            for index in range(bisect_left(samples, start_sample), bisect_left(samples, end)):
                found.append((samples[index] - start_sample, marks[index]))
        return found

    def mark_before(self, sample: int) -> float:
        """Return the mark of the latest arrival before this sample, or zero if there has been none."""
        for number in range(sample // self._block_samples, -1, -1):
            samples, marks = self._block(number)
            if earlier := bisect_left(samples, sample):
                return marks[earlier - 1]
        return 0.0

    def _make_block(self, number: int) -> tuple[list[int], list[float]]:
        random = self._stream(number)
        count = random.poisson(self._per_sample * self._block_samples)
        samples = number * self._block_samples + np.sort(random.integers(self._block_samples, size=count))
        return samples.tolist(), random.uniform(-1, 1, count).tolist()


class Glitches:
    def __init__(self, scenario: Scenario, seed: int, gyro: int) -> None:
        settings = scenario.readout
        self._spikes = _Arrivals(settings.spikes_per_hour, partial(generator, seed, "spikes", gyro))
        self._jumps = _Arrivals(settings.flux_jumps_per_hour, partial(generator, seed, "flux_jumps", gyro))

    def volts(self, start_sample: int) -> Floats | float:
        """Return what spikes and jumps add to a stretch. Most stretches hold none, and then it is one number."""
        level_v = _FLUX_LEVEL_V * self._jumps.mark_before(start_sample)
        jumps, spikes = self._jumps.in_stretch(start_sample), self._spikes.in_stretch(start_sample)
        if not jumps and not spikes:
            return level_v
        added_v = np.full(STRETCH_SAMPLES, level_v)
        for place, mark in jumps:
            added_v[place:] = _FLUX_LEVEL_V * mark
        least_v, most_v = _SPIKE_V
        for place, mark in spikes:
            added_v[place] += math.copysign(least_v, mark) + (most_v - least_v) * mark
        return added_v


class Readout:
    def __init__(self, gyro: Gyro, scenario: Scenario, seed: int) -> None:
        settings = self._settings = scenario.readout
        self._saturations = scenario.faults.saturations
        self.waveform = Waveform(gyro, scenario, seed)
        self._noise = Noise(scenario, seed, gyro.number)
        has_glitches = settings.spikes_per_hour or settings.flux_jumps_per_hour
        self._glitches = Glitches(scenario, seed, gyro.number) if has_glitches else None
        self._gain_swing = OrbitSwing(settings.gain_orbit, generator(seed, "gain_orbit", gyro.number))

        random = generator(seed, "readout", gyro.number)
        self.gain_error = Drift(settings.gain_drift, (2 * DAY_S, 30 * DAY_S), random)
        # The lines and the calibration tone are locked to the sample clock and repeat every 220 samples.
        sample = np.arange(STRETCH_SAMPLES + LINE_PERIOD_SAMPLES)
        spectrum = np.exp(2j * np.pi * random.uniform(size=LINE_PERIOD_SAMPLES // 2 + 1))
        spectrum[[0, -1]] = 0
        lines_v = np.fft.irfft(spectrum, norm="forward") * settings.lines_v / 2
        self._fixed_counts = (settings.offset_v + lines_v[sample % LINE_PERIOD_SAMPLES]) * COUNTS_PER_VOLT
        self._calibration_v = settings.calibration_v * np.cos(
            2 * np.pi * (CALIBRATION_HZ * sample / SAMPLE_RATE_HZ + random.uniform())
        )

    def amend(self, scenario: Scenario) -> None:
        """Take up this scenario's saturations and events."""
        self._saturations = scenario.faults.saturations
        self.waveform.amend(scenario)

    def digitise(self, start_sample: int) -> tuple[Floats, int]:
        """Return the counts of one stretch, as floats, and how many of them clipped."""
        first, later = self.waveform.history.epochs_in_stretch(start_sample)
        counts = self._unrounded_counts(start_sample, first)
        # Each epoch is smooth across the whole stretch, so splicing them keeps an event sharp to the sample.
        for place, epoch in later:
            counts[place:] = self._unrounded_counts(start_sample, epoch)[place:]
        if self._glitches:
            counts += self._glitches.volts(start_sample) * COUNTS_PER_VOLT
        np.rint(counts, out=counts)
        if counts.min() > _LOWEST and counts.max() < _HIGHEST:
            return counts, 0
        return counts.clip(_LOWEST, _HIGHEST), int(np.count_nonzero((counts <= _LOWEST) | (counts >= _HIGHEST)))

    def _unrounded_counts(self, start_sample: int, epoch: Epoch) -> Floats:
        volts, rate_v_per_s = self.waveform.stretch(start_sample, epoch)
        volts *= 1 + self._settings.distortion_per_v * volts
        periodic = slice(start_sample % LINE_PERIOD_SAMPLES, start_sample % LINE_PERIOD_SAMPLES + STRETCH_SAMPLES)
        volts += self._calibration_v[periodic]
        volts += self._noise.volts(start_sample, rate_v_per_s)
        middle_s = middle_time_s(start_sample)
        saturation = _SATURATION_GAIN if any(spell.holds(middle_s) for spell in self._saturations) else 1
        volts *= self._smooth_gain(middle_s) * saturation * epoch.gain * COUNTS_PER_VOLT
        volts += self._fixed_counts[periodic]
        return volts

    def gain(self, time_s: float) -> float:
        """Return the readout's gain with its drift, swing and steps, and without any saturation."""
        return self._smooth_gain(time_s) * self.waveform.history.epoch_at(time_s).gain

    def _smooth_gain(self, time_s: float) -> float:
        return (1 + self.gain_error.at(time_s)) * (1 + self._gain_swing.at(time_s))
