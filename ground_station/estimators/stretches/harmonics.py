"""From readings to harmonics with error bars: the 10 Hz lines and the roll come out, and the noise is pooled."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import LINE_OVER_NOISE
from ground_station.estimators.numerics import power_v2
from ground_station.estimators.stretches.lines import line_phasors, remove_lines
from ground_station.estimators.stretches.merged import MERGED_COUNT
from ground_station.estimators.stretches.model import nearest_lines
from ground_station.estimators.stretches.noise import output_variance_v2, pooled_noise
from ground_station.estimators.stretches.pooling import Pool, models_of
from ground_station.estimators.stretches.readings import Readings, harmonic_weights, split_outputs
from protocol.instrument import MIDDLE_SAMPLE, SAMPLE_RATE_HZ, Bools, Complexes, Floats, Ints

_MAX_SHRINK = 0.1  # a tone inside its cell shrinks by under 1%; more means that the offset is noise


@dataclass(frozen=True)
class Harmonics:
    """A row for each stretch and a column for each odd harmonic. Variances are of one real part."""

    start_sample: Ints
    amplitude_v: Complexes  # H_n e^{i n φ_s} at the middle of the stretch
    merged_v: Complexes  # the first three with their aliased partners, and the lines, left in
    variance_v2: Floats  # from noise and from overlapping tones
    leak_variance_v2: Floats  # the part of that from overlapping tones
    line_variance_v2: Floats  # from what is not known of the lines; it repeats from stretch to stretch
    line_phasor: Complexes  # the nearest line, turned as the amplitude is
    frequency_hz: Floats  # each harmonic's instantaneous frequency over n
    frequency_variance_hz2: Floats
    weights: Floats  # for the mean over harmonics; each row sums to 1
    mean_square_s2: Floats
    calibration_v: Floats
    calibration_variance_v2: Floats
    clock_wander_s: Floats
    model: Ints  # the key of each stretch's model
    roll_rad: Floats  # at the middle of the stretch
    roll_rate_hz: Floats
    clipped: Bools
    has_tone: Bools
    misfit: Bools

    @property
    def n(self) -> Ints:
        return 2 * np.arange(self.amplitude_v.shape[1]) + 1

    @property
    def time_s(self) -> Floats:
        return (self.start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ

    @property
    def usable(self) -> Bools:
        return self.has_tone & ~self.clipped & ~self.misfit

    @property
    def mean_frequency_hz(self) -> Floats:
        first = self.frequency_hz[:, 0]
        return np.asarray(first + np.vecdot(self.weights, self.frequency_hz - first[:, None]))

    def __len__(self) -> int:
        return len(self.start_sample)

    def __getitem__(self, rows: Bools | Ints | slice) -> "Harmonics":
        return Harmonics(*(getattr(self, field.name)[rows] for field in fields(self)))


class _Tones(NamedTuple):
    """What the amplitudes A_n and the slopes B_n say of the frequency."""

    n: Ints
    amplitude_v: Complexes
    power_v2: Floats
    offset_hz: Floats  # of each harmonic's frequency over n, from the model's reference
    weights: Floats


def calibrate(readings: Readings, memory: int | None = None) -> Harmonics:
    """Harmonics for readings of one kind, in order of time.

    Each row learns the lines and the noise from the `memory` rows that end with it, or from all rows.
    """
    has_tone, clipped = readings["has_tone"] > 0, readings["clipped_samples"] > 0
    models, pool = models_of(readings), Pool(has_tone & ~clipped, memory)

    clean = remove_lines(readings, models, pool, LINE_OVER_NOISE)
    noise = pooled_noise(clean.residual_v2, clean.freedom, pool)
    tones = _measure_tones(clean.outputs, models.variance)
    noise_v2, leak_v2 = output_variance_v2(noise.variance_v2, tones.power_v2, models, pool)
    from_noise_v2 = split_outputs(noise_v2 + leak_v2)
    from_lines_v2 = split_outputs(clean.line_variance_v2)
    # The loop rolls with the spacecraft and sees the spin less the roll. e^{in·roll}, mid-stretch, puts it back.
    roll_rad = readings["roll_rad"] + 2 * np.pi * readings["roll_rate_hz"] * MIDDLE_SAMPLE / SAMPLE_RATE_HZ
    unroll = np.exp(1j * np.outer(roll_rad, tones.n))
    nearest = nearest_lines(np.outer(models.reference_hz, tones.n))
    return Harmonics(
        start_sample=readings["start_sample"].copy(),
        amplitude_v=_unshrunk_v(tones, models.mean_square_s2) * unroll,
        merged_v=readings["merged"] * unroll[:, :MERGED_COUNT],
        variance_v2=from_noise_v2.amplitude,
        leak_variance_v2=split_outputs(leak_v2).amplitude,
        line_variance_v2=from_lines_v2.amplitude,
        line_phasor=line_phasors(readings["start_sample"], nearest) * unroll,
        frequency_hz=(models.reference_hz + readings["roll_rate_hz"])[:, None] + tones.offset_hz,
        frequency_variance_hz2=_frequency_variance_hz2(tones, from_noise_v2.slope + from_lines_v2.slope),
        weights=tones.weights,
        mean_square_s2=models.mean_square_s2,
        calibration_v=np.abs(clean.outputs[:, -1]),
        # Without the line at 110 Hz, which is part of the tone.
        calibration_variance_v2=from_noise_v2.calibration,
        clock_wander_s=readings["clock_wander_s"].copy(),
        model=readings["model"].copy(),
        roll_rad=roll_rad,
        roll_rate_hz=readings["roll_rate_hz"].copy(),
        clipped=clipped,
        has_tone=has_tone,
        misfit=noise.misfit,
    )


def _measure_tones(outputs: Complexes, unit_variance: Floats) -> _Tones:
    """A_n + B_n τ turns at Im(B_n/A_n) radians a second, which is 2πn times the offset."""
    amplitude_v, slope_v_per_s, _ = split_outputs(outputs)
    n, power = 2 * np.arange(amplitude_v.shape[1]) + 1, power_v2(amplitude_v)
    offset_hz = (slope_v_per_s * amplitude_v.conj()).imag / (2 * np.pi * n * power)
    weights = harmonic_weights(n, power, split_outputs(unit_variance).slope)
    return _Tones(n, amplitude_v, power, offset_hz, weights / weights.sum(axis=1, keepdims=True))


def _frequency_variance_hz2(tones: _Tones, slope_variance_v2_per_s2: Floats) -> Floats:
    """var(B_n)/(2πn|A_n|)². The error of A_n counts only times the small offset, and is left out."""
    return slope_variance_v2_per_s2 / ((2 * np.pi * tones.n) ** 2 * tones.power_v2)


def _unshrunk_v(tones: _Tones, mean_square_s2: Floats) -> Complexes:
    """A tone ω off the reference turns during the stretch, so its fitted amplitude is ⟨cos ωτ⟩ ≈ 1 − ω²⟨τ²⟩/2 of it."""
    rate_rad_per_s = 2 * np.pi * np.outer(np.vecdot(tones.weights, tones.offset_hz), tones.n)
    shrink = rate_rad_per_s**2 * mean_square_s2[:, None] / 2
    return np.asarray(tones.amplitude_v * (1 + np.minimum(shrink, _MAX_SHRINK)))
