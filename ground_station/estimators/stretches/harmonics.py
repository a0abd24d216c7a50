"""From readings to harmonics with error bars: the 10 Hz lines and the roll come out, and the noise is pooled."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import MOST_LINE_V
from ground_station.estimators.numerics import power_v2
from ground_station.estimators.stretches.bending import bending_variance_hz2
from ground_station.estimators.stretches.lines import line_phasors, remove_lines
from ground_station.estimators.stretches.model import CELL_HZ, LOW, nearest_lines
from ground_station.estimators.stretches.noise import noise_at_outputs_v2, pooled_noise
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import (
    CLEAR_POWER,
    MIN_SIGNAL_TO_NOISE,
    NoTone,
    Outputs,
    Readings,
    clear_shares,
    noise_variance_v2,
    split_outputs,
)
from protocol.instrument import (
    LINE_PERIOD_SAMPLES,
    LINE_SPACING_HZ,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    Bools,
    Complexes,
    Floats,
    Ints,
)

# Any valid model key: the cell of 71.3 Hz, Hann, and the six centre bins. The cell alone is a snapshot's key.
_ANY_FRAME_KEY = (71_300, 1, 133, 265, 398, 531, 664, 205)
_MOST_OVERLAPPED_SHARE = 0.1  # stretches lost to overlap for each sound one; with more, the sound ones are doubted too
_MAX_SHRINK = 0.1  # a tone inside its cell shrinks by under 1%; more means that the offset is noise
# A straight line through e^{rτ} gives r(1 + 0.06 r²), with τ in seconds. The polhode's own curvature adds to that.
_CUBIC_S2 = 0.15
_WIDEST_SWING_HZ = 1e-3  # rms, for a polhode of 2 mHz
_HIDDEN_SHARE = 0.1  # of the kept harmonics' weight; if more could be hidden, the widest swing is assumed
_SWING_MARGIN = 2  # a harmonic that is left out may swing more than those that show the swing
# The reading has passed the full threshold in white noise. This looser one catches coloured noise and lines.
_LEAST_SIGNAL_TO_NOISE = MIN_SIGNAL_TO_NOISE / 2
_ABOVE_ANY_LINE_V = 1.5 * MOST_LINE_V  # a margin over the largest line that is assumed
_LINE_SIGMAS = 5  # a harmonic this far from a line in frequency is not that line


@dataclass(frozen=True)
class Harmonics:
    """The measured harmonics: a row for each stretch, a column for each odd n. Variances are of one real part."""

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
    model: Ints  # the key of each stretch's model
    roll_rad: Floats  # at the middle of the stretch
    roll_rate_hz: Floats
    clipped: Bools
    has_tone: Bools
    misfit: Bools
    no_tone: Ints  # the cause, a `NoTone`, where there is none
    worst_line_variance_v2: Floats  # `line_variance_v2` if the lines are as large as the data allow
    mean_variance_hz2: Floats  # of `mean_frequency_hz`, with the errors that the harmonics share
    bending_variance_hz2: Floats  # of the pair of frames that ends here, from the phase's curve; NaN if not known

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


class Tones(NamedTuple):
    """What a stretch's amplitudes A_n and slopes B_n say of the frequency."""

    n: Ints
    amplitude_v: Complexes
    power_v2: Floats
    offset_hz: Floats  # of each harmonic's frequency over n, from the model's reference
    variance_hz2: Floats
    weights: Floats
    mean_offset_hz: Floats
    mean_variance_hz2: Floats


def calibrate(readings: Readings, memory: int | None = None) -> Harmonics:
    """Turn readings of one kind, in order of time, into harmonics with error bars.

    Each row learns the lines and the noise from the `memory` rows that end with it, or from all rows.
    """
    if not len(readings):  # one blank row gives the columns of this kind of reading
        blank = np.zeros(1, readings.dtype)
        blank["model"] = _ANY_FRAME_KEY[: blank["model"].shape[1]]
        return calibrate(blank)[:0]
    has_tone, clipped = readings["has_tone"] > 0, readings["clipped_samples"] > 0
    models, pool = RowModels(readings), Pool(has_tone & ~clipped, memory)

    clean = remove_lines(readings, models, pool)
    white = pooled_noise(clean.residual_v2, clean.freedom, pool)
    power = power_v2(split_outputs(clean.outputs).amplitude)
    leak_v2 = _leak_variance_v2(power, models, pool)
    noise_v2 = noise_at_outputs_v2(readings, clean, power, white, models, pool)
    from_noise_v2 = split_outputs(np.maximum(models.variance - models.leak_variance, 0) * noise_v2 + leak_v2)
    # The lines were weighed against white noise, and are known less well where the noise is above that.
    colour = np.maximum(noise_v2 / white.variance_v2[:, None], 1)
    from_lines_v2 = split_outputs(clean.worst_variance_v2 * colour)
    tones = _measure_tones(clean.outputs, power, from_noise_v2, from_lines_v2, models)

    no_tone = readings["no_tone"].copy()
    is_weak = np.sum(power / from_noise_v2.amplitude, axis=1) < _LEAST_SIGNAL_TO_NOISE**2  # with the lines out
    has_tone &= ~is_weak
    if not has_tone.all():
        unexplained = ~has_tone & (no_tone == NoTone.WEAK)
        no_tone[unexplained & _is_overlapped(power, white.variance_v2, models)] = NoTone.OVERLAP
        lucky = has_tone & _mostly_overlapped(readings, power, models, pool)
        no_tone[lucky], has_tone[lucky] = NoTone.OVERLAP, False
    on_lines = has_tone & _may_be_lines(tones, models.reference_hz, from_noise_v2.amplitude, from_lines_v2.amplitude)
    no_tone[on_lines], has_tone[on_lines] = NoTone.LINE, False

    # The loop rolls with the spacecraft and sees the spin less the roll. e^{in·roll}, mid-stretch, puts it back.
    roll_rad = readings["roll_rad"] + 2 * np.pi * readings["roll_rate_hz"] * MIDDLE_SAMPLE / SAMPLE_RATE_HZ
    unroll = np.exp(1j * np.outer(roll_rad, tones.n)) if roll_rad.any() else np.ones((1, len(tones.n)))
    spin_hz = models.reference_hz + readings["roll_rate_hz"]
    amplitude_v = np.multiply(_unshrunk_v(tones, models.mean_square_s2), unroll, order="C")
    nearest = nearest_lines(np.outer(models.reference_hz, tones.n)) % LINE_PERIOD_SAMPLES
    start_sample = readings["start_sample"].copy()
    return Harmonics(
        start_sample=start_sample,
        amplitude_v=amplitude_v,
        merged_v=readings["merged"] * unroll[:, :LOW],
        variance_v2=from_noise_v2.amplitude,
        leak_variance_v2=split_outputs(leak_v2).amplitude,
        line_variance_v2=split_outputs(clean.line_variance_v2).amplitude,
        line_phasor=line_phasors(start_sample, nearest) * unroll,
        frequency_hz=spin_hz[:, None] + tones.offset_hz,
        frequency_variance_hz2=tones.variance_hz2,
        weights=tones.weights,
        mean_square_s2=models.mean_square_s2,
        calibration_v=np.abs(clean.outputs[:, -1]),
        # Without the line at 110 Hz, which is part of the tone.
        calibration_variance_v2=from_noise_v2.calibration,
        model=readings["model"].copy(),
        roll_rad=roll_rad,
        roll_rate_hz=readings["roll_rate_hz"].copy(),
        clipped=clipped,
        has_tone=has_tone,
        misfit=white.misfit,
        no_tone=no_tone,
        worst_line_variance_v2=from_lines_v2.amplitude,
        mean_variance_hz2=tones.mean_variance_hz2,
        bending_variance_hz2=bending_variance_hz2(
            start_sample, amplitude_v[:, 0], from_noise_v2.amplitude[:, 0], spin_hz + tones.mean_offset_hz, pool.sound
        ),
    )


def _mostly_overlapped(readings: Readings, power: Floats, models: RowModels, pool: Pool) -> Bools:
    """Say whether overlapping tones spoil many stretches in each pool. They then also bias those that pass."""
    own_noise_v2 = noise_variance_v2(readings["residual_v2"], models.freedom)
    defeated = (readings["has_tone"] == 0) & _is_overlapped(power, own_noise_v2, models)
    return np.asarray(pool.sum(defeated.astype(float)) > _MOST_OVERLAPPED_SHARE * pool.count)


def _leak_variance_v2(power: Floats, models: RowModels, pool: Pool) -> Floats:
    """Return the part of each output's variance that comes from overlapping tones, and so follows the signal."""
    # The noise variance at which the priors would expect harmonics as strong as these.
    level_v2 = (power / models.expected_power).sum(axis=1) / power.shape[1]
    level_v2 = np.where(pool.sound, np.exp(pool.mean(np.log(level_v2))), level_v2)
    return np.asarray(models.leak_variance * level_v2[:, None])


def _unshrunk_v(tones: Tones, mean_square_s2: Floats) -> Complexes:
    """Correct the amplitudes for an offset ω from the reference, which scales them by ⟨cos ωτ⟩ ≈ 1 − ω²⟨τ²⟩/2."""
    rate_rad_per_s = 2 * np.pi * np.outer(tones.mean_offset_hz, tones.n)
    shrink = rate_rad_per_s**2 * mean_square_s2[:, None] / 2
    return np.asarray(tones.amplitude_v * (1 + np.minimum(shrink, _MAX_SHRINK)))


def _measure_tones(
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


def _is_overlapped(power_v2: Floats, noise_v2: Floats, models: RowModels) -> Bools:
    """Say whether the largest harmonic stands above one sample's noise, and its error is mostly other tones."""
    rows, largest = np.arange(len(power_v2)), power_v2.argmax(axis=1)
    is_leak = models.leak_variance[rows, largest] > models.variance[rows, largest] / 2
    return np.asarray(is_leak & (power_v2[rows, largest] > noise_v2))


def _may_be_lines(tones: Tones, reference_hz: Floats, noise_v2: Floats, line_variance_v2: Floats) -> Bools:
    """Say whether the tones could be 10 Hz lines: none is too large, and a line could explain most of the weight."""
    is_large = (tones.power_v2 > np.maximum(_ABOVE_ANY_LINE_V**2, CLEAR_POWER * noise_v2)).any(axis=1)
    if is_large.all():
        return np.asarray(~is_large)
    harmonics_hz = np.outer(reference_hz + tones.mean_offset_hz, tones.n)
    from_line_hz = (harmonics_hz - LINE_SPACING_HZ * nearest_lines(harmonics_hz)) / tones.n
    is_away = from_line_hz**2 > _LINE_SIGMAS**2 * tones.mean_variance_hz2[:, None]
    is_rotors = is_away & (tones.power_v2 > CLEAR_POWER * (noise_v2 + line_variance_v2))
    return np.asarray(~is_large & (np.vecdot(tones.weights, is_rotors) < 0.5))
