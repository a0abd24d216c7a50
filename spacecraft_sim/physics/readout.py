"""The readout, which turns the analogue signal into counts and adds its own tones, noise and gain errors."""

import numpy as np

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
from spacecraft_sim.events import Timeline
from spacecraft_sim.physics.drift import Drift, OrbitSwing
from spacecraft_sim.physics.history import Epoch
from spacecraft_sim.physics.noise import Glitches, Noise
from spacecraft_sim.physics.waveform import Waveform
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Gyro, Scenario

_LOWEST, _HIGHEST = -32768, 32767  # the paper's converter has 16 bits
_SATURATION_GAIN = 20  # drives a signal of ordinary size far past the converter's range


class Readout:
    def __init__(self, gyro: Gyro, scenario: Scenario, seed: int) -> None:
        settings = self._settings = scenario.readout
        self._saturations = scenario.faults.saturations
        self.waveform = Waveform(gyro, settings, Timeline(scenario, seed, gyro.number), seed)
        self._noise = Noise(settings, seed, gyro.number)
        has_glitches = settings.spikes_per_hour or settings.flux_jumps_per_hour
        self._glitches = Glitches(settings, seed, gyro.number) if has_glitches else None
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
        volts *= self._gain((start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ) * epoch.gain * COUNTS_PER_VOLT
        volts += self._fixed_counts[periodic]
        return volts

    def gain(self, time_s: float) -> float:
        """Return the readout's gain with its drift, swing and steps, and without any saturation."""
        return self._smooth_gain(time_s) * self.waveform.history.epoch_at(time_s).gain

    def _smooth_gain(self, time_s: float) -> float:
        return (1 + self.gain_error.at(time_s)) * (1 + self._gain_swing.at(time_s))

    def _gain(self, time_s: float) -> float:
        gain = self._smooth_gain(time_s)
        return gain * _SATURATION_GAIN if any(spell.holds(time_s) for spell in self._saturations) else gain
