"""Timing jitter in frames. It is largest where the signal is steep, so it tells most on the phase.

A frame's bins cannot show that, but two frames can: the phase between them gives the frequency ten times more finely
than their slopes do, and so shows the slopes' true scatter.
"""

import numpy as np

from ground_station.estimators.stretches.lines import WithoutLines
from ground_station.estimators.stretches.model import FRAME_MEASURED
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import Readings, noise_variance_v2, split_outputs
from protocol.instrument import FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Floats

_CHANCE_SIGMAS = 2.5  # steady noise passes this in about one pool in fifty
_PAIR_VARIANCE = 3  # of one squared miss: 2, and more because neighbouring pairs share a frame
# The most that jitter can do to a variance, if it all falls at one instant of the turn: for three harmonics' slopes
# together, and for any one amplitude. A larger scatter is the polhode's doing.
_MOST_ON_SLOPES, _MOST_ON_AMPLITUDES = 6, 2
_LEAST_V = 1e-15  # keeps silence from dividing by zero
_LARGEST_MISS = 20  # squared, over its variance; one outlier must not pass for jitter


def with_frame_timing_v2(
    noise_v2: Floats,
    readings: Readings,
    clean: WithoutLines,
    power_v2: Floats,
    white_v2: Floats,
    models: RowModels,
    pool: Pool,
) -> Floats:
    """Return the noise at each output, raised if the pool's frequencies scatter more than it explains."""
    weights = FRAME_MEASURED**2 * power_v2
    weights /= weights.sum(axis=1, keepdims=True)
    misses = np.zeros((len(readings), 2))
    misses[1:, 0], misses[1:, 1] = _misses(readings, clean, power_v2, weights, models, pool)
    total, count = pool.sum(misses).T
    count = np.maximum(count, 1)
    ratio = total / count * white_v2 / (weights * split_outputs(noise_v2).slope).sum(axis=1)
    spread = np.sqrt(_PAIR_VARIANCE / count)
    is_real = ratio > 1 + _CHANCE_SIGMAS * spread
    if not is_real.any():
        return noise_v2
    most = np.repeat([_MOST_ON_AMPLITUDES, _MOST_ON_SLOPES, 1], [len(FRAME_MEASURED), len(FRAME_MEASURED), 1])
    return np.asarray(noise_v2 * np.minimum(np.where(is_real, ratio * (1 + spread), 1)[:, None], most))


def _misses(
    readings: Readings, clean: WithoutLines, power_v2: Floats, weights: Floats, models: RowModels, pool: Pool
) -> tuple[Floats, Floats]:
    """Return the squared misfit between each pair's slopes and its phase, over its variance, and which pairs count."""
    amplitude_v, slope_v_per_s, _ = split_outputs(clean.outputs)
    steps = np.diff(readings["start_sample"])
    counts = (steps < 1.5 * FRAME_INTERVAL_SAMPLES) & pool.sound[1:] & pool.sound[:-1]
    interval_s = steps[:, None] / SAMPLE_RATE_HZ

    rate_hz = (slope_v_per_s / (amplitude_v + _LEAST_V)).imag / (2 * np.pi) + models.reference_hz[
        :, None
    ] * FRAME_MEASURED
    turns = (
        np.angle(amplitude_v[1:] * amplitude_v[:-1].conj()) / (2 * np.pi)
        - (rate_hz[1:] + rate_hz[:-1]) / 2 * interval_s
    )
    miss_hz = (weights[1:] * (turns - np.rint(turns)) / interval_s) @ (1 / FRAME_MEASURED)

    # What lines and overlapping tones leave may be the same in both frames, and so counts twice.
    noise_v2 = noise_variance_v2(clean.residual_v2, clean.freedom)[:, None]
    own_v2 = split_outputs((models.variance + models.leak_variance) * noise_v2 + 2 * clean.worst_variance_v2).slope
    own_hz2 = (weights**2 * own_v2 / power_v2) @ (2 * np.pi * FRAME_MEASURED) ** -2.0
    # One over a variance from ν degrees of freedom is too large by ν/(ν − 2).
    unbiased = np.maximum(1 - 2 / (clean.freedom[1:] + clean.freedom[:-1]), 0)
    squares = miss_hz**2 * 4 / (own_hz2[1:] + own_hz2[:-1]) * unbiased
    return np.minimum(squares, _LARGEST_MISS) * counts, counts.astype(float)
