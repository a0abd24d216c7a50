"""From readings to harmonics with error bars: the 10 Hz lines and the roll come out, and the noise is pooled."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import digamma

from ground_station.estimators.stretches.model import per_pair
from ground_station.estimators.stretches.readings import Readings, by_model, harmonic_weights, noise_variance_v2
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

_LINE_PRIOR = 0.1**2  # a line's variance over a sample's, until the data say more
_MISFIT_RATIO = 6  # a residual this many times the usual variance is not chance
_LINE_PHASORS = np.exp(2j * np.pi * np.arange(LINE_PERIOD_SAMPLES) / LINE_PERIOD_SAMPLES)


@dataclass(frozen=True)
class Harmonics:
    """A row for each stretch and a column for each odd harmonic. Variances are of one real part."""

    start_sample: Ints
    amplitude_v: Complexes  # H_n e^{i n φ_s} at the middle of the stretch
    variance_v2: Floats  # from noise
    line_variance_v2: Floats  # from what is not known of the lines; it repeats from stretch to stretch
    line_phasor: Complexes  # the nearest line, turned as the amplitude is
    frequency_hz: Floats  # each harmonic's instantaneous frequency over n
    frequency_variance_hz2: Floats
    weights: Floats  # for the mean over harmonics; each row sums to 1
    mean_square_s2: Floats
    calibration_v: Floats
    calibration_variance_v2: Floats
    clock_wander_s: Floats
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


def calibrate(readings: Readings, memory: int | None = None) -> Harmonics:
    """Harmonics for readings of one kind, in order of time.

    Each row learns the lines and the noise from the `memory` rows that end with it, or from all rows.
    """
    count, line_count = len(readings), readings.dtype["line_evidence"].shape[0]
    width = readings.dtype["outputs"].shape[0]
    measured = width // 2
    n = 2 * np.arange(measured) + 1
    groups = list(by_model(readings["model"]))

    def gather(name: str, *shape: int) -> Floats:
        values = np.empty((count, *shape))
        for model, rows in groups:
            values[rows] = getattr(model, name)
        return values

    def pool(values: Floats) -> Floats:
        if memory is None:
            return np.broadcast_to(values.sum(axis=0), values.shape)
        sums = np.cumsum(values, axis=0)
        sums[memory:] -= sums[:-memory].copy()
        return sums

    sound = (readings["has_tone"] > 0) & (readings["clipped_samples"] == 0)
    peers, freedom = pool(sound.astype(float)), gather("freedom")
    own_weight = 1 / noise_variance_v2(readings["residual_v2"], freedom)
    weight = own_weight * sound
    total_weight = pool(weight)
    line_prior = np.where(peers > 0, total_weight / np.maximum(peers, 1), own_weight) / _LINE_PRIOR
    # Averaging stops helping once the lines that are not modelled outweigh the noise.
    useful = 1 / (1 + peers * gather("line_floor"))
    total_weight = total_weight * useful

    # The lines are locked to the sample clock, so their evidence adds up once it is turned to sample 0.
    lines = gather("lines", line_count).astype(np.int64)
    turn = _LINE_PHASORS[readings["start_sample"][:, None] * lines % LINE_PERIOD_SAMPLES]
    evidence = np.ascontiguousarray(readings["line_evidence"])
    summed = pool((weight[:, None] * evidence * turn.conj()).view(float))
    summed = (np.ascontiguousarray(summed).view(complex) * turn * useful[:, None]).view(float)

    outputs, residual_v2, from_lines = (
        readings["outputs"].copy(),
        readings["residual_v2"].copy(),
        np.empty((count, width)),
    )
    for model, rows in groups:
        line_variance = 1 / (np.outer(total_weight[rows], model.line_information) + line_prior[rows, None])
        lines_v = summed[rows] @ model.line_axes * line_variance
        own = evidence[rows].view(float) @ model.line_axes
        outputs[rows] -= (lines_v @ model.line_leak.T).view(complex)
        from_lines[rows] = per_pair(line_variance @ model.line_leak.T**2)
        residual_v2[rows] += np.vecdot(lines_v, model.line_information * lines_v - 2 * own)
        freedom[rows] -= (weight * useful)[rows] * (line_variance @ model.line_information)

    freedom = np.maximum(freedom, 1)
    own_v2 = noise_variance_v2(residual_v2, freedom)
    # A geometric mean, which one wild stretch hardly moves. The digamma term is the bias of ln χ².
    unbiased_log = np.log(own_v2) - digamma(freedom / 2) + np.log(freedom / 2)
    pooled_v2 = np.exp(pool(unbiased_log * sound) / np.maximum(peers, 1))
    misfit = sound & (own_v2 > _MISFIT_RATIO * pooled_v2)
    noise_v2 = np.where(sound & ~misfit, pooled_v2, own_v2)

    amplitude, slope = outputs[:, :measured], outputs[:, measured:-1]
    power = np.abs(amplitude) ** 2 + 1e-30
    level_v2 = np.mean(power / gather("expected_power", measured), axis=1)
    level_v2 = np.where(sound, np.exp(pool(np.log(level_v2) * sound) / np.maximum(peers, 1)), level_v2)
    unit_variance, leak = gather("variance", width), gather("leak_variance", width)
    variance = np.maximum(unit_variance - leak, 0) * noise_v2[:, None] + leak * level_v2[:, None]
    offset_hz = (slope * amplitude.conj()).imag / (2 * np.pi * n * power)
    weights = harmonic_weights(n, amplitude, unit_variance[:, measured:-1])
    weights /= weights.sum(axis=1, keepdims=True)
    reference_hz, mean_square_s2 = gather("reference_hz"), gather("mean_square_s2")
    # A tone off the reference turns during the stretch, which shrinks its fitted amplitude.
    shrink = (2 * np.pi * np.outer(np.vecdot(weights, offset_hz), n)) ** 2 * mean_square_s2[:, None] / 2
    roll_rad = readings["roll_rad"] + 2 * np.pi * readings["roll_rate_hz"] * MIDDLE_SAMPLE / SAMPLE_RATE_HZ
    unroll = np.exp(1j * np.outer(roll_rad, n))
    nearest = np.rint(np.outer(reference_hz, n) / LINE_SPACING_HZ).astype(np.int64)
    return Harmonics(
        start_sample=readings["start_sample"].copy(),
        amplitude_v=amplitude * (1 + np.minimum(shrink, 0.1)) * unroll,
        variance_v2=variance[:, :measured],
        line_variance_v2=from_lines[:, :measured],
        line_phasor=_LINE_PHASORS[readings["start_sample"][:, None] * nearest % LINE_PERIOD_SAMPLES] * unroll,
        frequency_hz=(reference_hz + readings["roll_rate_hz"])[:, None] + offset_hz,
        frequency_variance_hz2=(variance + from_lines)[:, measured:-1] / ((2 * np.pi * n) ** 2 * power),
        weights=weights,
        mean_square_s2=mean_square_s2,
        calibration_v=np.abs(outputs[:, -1]),
        # Without the line at 110 Hz, which is part of the tone.
        calibration_variance_v2=variance[:, -1],
        clock_wander_s=readings["clock_wander_s"].copy(),
        clipped=readings["clipped_samples"] > 0,
        has_tone=readings["has_tone"] > 0,
        misfit=misfit,
    )
