"""The noise of each stretch, pooled with its neighbours': its level, its spectrum, its bursts and its timing jitter."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ground_station.estimators.stretches.lines import WithoutLines
from ground_station.estimators.stretches.model import FRAME_MEASURED, LOG_PRIOR, SHAPE_COUNT
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import Readings, noise_variance_v2, split_outputs
from protocol.instrument import FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Bools, Floats, Ints

_MISFIT_RATIO = 6  # a residual this many times the usual variance is not chance
_LEAST_FREEDOM = 1e-3  # keeps a stretch whose probes all went to the lines from dividing by zero
_MOST_OVER_WHITE = 2  # a shape's geometric mean is under its plain mean, but for chance
# A variance from ν degrees of freedom needs 1 + 13/ν for five sigmas to be as rare as if it were known. A shape that
# was chosen from the same data needs more.
_STUDENT = 20
_BURST_SIGMAS = 2.5  # steady noise passes this in about one stretch in fifty
_BURST_MARGIN = 2  # a safety factor: a burst lies at one instant, so a harmonic can take more of it than the residual
# The squared change in level from one stretch to the next, over what steady noise gives, has a mean of 1 ± 0.15.
_LARGEST_CHANGE = 9  # an outlier is clipped to this, which is three sigmas
_STEADY_CHANGE = 1.5  # a mean above this shows that bursts are the rule
_CHANCE_SIGMAS = 2.5  # steady noise passes this in about one pool in fifty
_PAIR_VARIANCE = 3  # of one squared miss: 2, and more because neighbouring pairs share a frame
# The most that jitter can do to a variance, if it all falls at one instant of the turn: for three harmonics' slopes
# together, and for any one amplitude. A larger scatter is the polhode's doing.
_MOST_ON_SLOPES, _MOST_ON_AMPLITUDES = 6, 2
_LEAST_V = 1e-15  # keeps silence from dividing by zero
_LARGEST_MISS = 20  # squared, over its variance; one outlier must not pass for jitter


class Noise(NamedTuple):
    variance_v2: Floats  # of one sample
    misfit: Bools


def pooled_noise(residual_v2: Floats, freedom: Floats, pool: Pool) -> Noise:
    """Return the pool's noise, since one frame has too few degrees of freedom. A doubtful stretch keeps its own."""
    own_v2 = noise_variance_v2(residual_v2, freedom)
    # A geometric mean, which one outlier hardly moves.
    pooled_v2 = np.exp(pool.mean(np.log(own_v2) - _log_bias(freedom)))
    misfit = pool.sound & (own_v2 > _MISFIT_RATIO * pooled_v2)
    return Noise(np.where(pool.sound & ~misfit, pooled_v2, own_v2), misfit)


def noise_at_outputs_v2(
    readings: Readings, clean: WithoutLines, power_v2: Floats, white: Noise, models: RowModels, pool: Pool
) -> Floats:
    """Return the variance of a sample of white noise that is as strong as the noise near each output."""
    squares = clean.probes**2
    sums = models.each(lambda model, rows: squares[rows] @ model.spectra.from_squares)
    norms = models.each(lambda model, rows: clean.probe_freedom[rows] @ model.spectra.from_freedom)
    freedom = np.maximum(norms[:, SHAPE_COUNT], _LEAST_FREEDOM)
    shapes_v2 = _shapes_v2(sums[:, :SHAPE_COUNT], norms[:, :SHAPE_COUNT], freedom, white, pool)
    shapes_v2 *= 1 + _STUDENT / np.maximum(pool.sum(clean.freedom * pool.sound), clean.freedom)[:, None]
    bursts_v2 = _bursts_v2(
        noise_variance_v2(sums[:, SHAPE_COUNT:], np.maximum(norms[:, SHAPE_COUNT + 1 :], _LEAST_FREEDOM**2)),
        np.maximum(freedom[:, None] * models.burst_freedom_share, 1),
        pool,
    )
    parts_v2 = np.hstack([shapes_v2, bursts_v2])
    noise_v2 = models.each(lambda model, rows: parts_v2[rows] @ model.spectra.at_outputs)
    if power_v2.shape[1] == len(FRAME_MEASURED):
        return _with_frame_timing_v2(noise_v2, np.diff(readings["start_sample"]), clean, power_v2, white, models, pool)
    noise_v2[:, :-1] += readings["timing_excess_v2"][:, None]  # a snapshot measures its own timing jitter
    return noise_v2


def _log_bias(freedom: Floats) -> Floats:
    """Return the bias of a log variance with ν degrees of freedom: ⟨ln(χ²/ν)⟩ = ψ(ν/2) − ln(ν/2)."""
    return np.asarray(digamma(freedom / 2) - np.log(freedom / 2))


def _shapes_v2(squares_v2: Floats, log_shapes: Floats, freedom: Floats, white: Noise, pool: Pool) -> Floats:
    """Return each shape's level times its probability. Each stretch has its own level, so no outlier dominates."""
    log_levels = np.log(noise_variance_v2(squares_v2, freedom[:, None])) - _log_bias(np.maximum(freedom, 1))[:, None]
    weight = freedom * pool.sound
    pooled_freedom = np.maximum(pool.sum(weight), _LEAST_FREEDOM)[:, None]
    log_sums = pool.sum(log_levels * weight[:, None])
    log_shape_sums = pool.sum(log_shapes * pool.sound[:, None])
    log_odds = LOG_PRIOR - (log_sums + log_shape_sums) / 2
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    # The whole residual bounds the level, and gives that of white noise. A first snapshot's probes are all lines.
    most_v2 = _MOST_OVER_WHITE * white.variance_v2[:, None]
    levels_v2 = np.minimum(np.exp(log_sums / pooled_freedom), most_v2 * np.exp(-log_shape_sums / pooled_freedom))
    levels_v2[:, 0] = white.variance_v2
    shapes_v2 = levels_v2 * odds / odds.sum(axis=1, keepdims=True)
    if not pool.sound.all():
        shapes_v2[~pool.sound] = np.outer(white.variance_v2[~pool.sound], np.arange(SHAPE_COUNT) == 0)
    return np.asarray(shapes_v2)


def _bursts_v2(own_v2: Floats, freedom: Floats, pool: Pool) -> Floats:
    """Return each stretch's bursts beyond its pool's usual level. Where bursts are the rule, all of each counts."""
    spread = 2 / freedom
    log_own = np.log(own_v2) + spread / 2
    usual_v2 = np.exp(pool.mean(log_own))
    excess_v2 = np.maximum(own_v2 - usual_v2 * (1 + _BURST_SIGMAS * np.sqrt(spread)), 0)

    change = np.zeros_like(own_v2)
    change[1:] = (log_own[1:] - log_own[:-1]) ** 2 / (spread[1:] + spread[:-1]) * pool.sound[:-1, None]
    chance = _STEADY_CHANGE + _BURST_SIGMAS / np.sqrt(pool.count + 1)[:, None]
    unsteady = np.minimum(np.maximum(pool.mean(np.minimum(change, _LARGEST_CHANGE)) - chance, 0), 1)
    return np.asarray(_BURST_MARGIN * np.maximum(excess_v2, unsteady * own_v2))


def _with_frame_timing_v2(
    noise_v2: Floats, spacing: Ints, clean: WithoutLines, power_v2: Floats, white: Noise, models: RowModels, pool: Pool
) -> Floats:
    """Return the noise at each output, raised if the pool's frequencies scatter more than it explains.

    Timing jitter is largest where the signal is steep, so it tells most on the phase. A frame's bins cannot show that,
    but two frames can: the phase between them gives the frequency ten times more finely than their slopes do.
    `spacing` is in samples, from each frame to the next.
    """
    weights = FRAME_MEASURED**2 * power_v2
    weights /= weights.sum(axis=1, keepdims=True)
    misses = np.zeros((len(noise_v2), 2))
    misses[1:, 0], misses[1:, 1] = _misses(spacing, clean, power_v2, weights, models, pool)
    total, count = pool.sum(misses).T
    count = np.maximum(count, 1)
    ratio = total / count * white.variance_v2 / (weights * split_outputs(noise_v2).slope).sum(axis=1)
    spread = np.sqrt(_PAIR_VARIANCE / count)
    is_real = ratio > 1 + _CHANCE_SIGMAS * spread
    if not is_real.any():
        return noise_v2
    most = np.repeat([_MOST_ON_AMPLITUDES, _MOST_ON_SLOPES, 1], [len(FRAME_MEASURED), len(FRAME_MEASURED), 1])
    return np.asarray(noise_v2 * np.minimum(np.where(is_real, ratio * (1 + spread), 1)[:, None], most))


def _misses(
    spacing: Ints, clean: WithoutLines, power_v2: Floats, weights: Floats, models: RowModels, pool: Pool
) -> tuple[Floats, Floats]:
    """Return the squared misfit between each pair's slopes and its phase, over its variance, and which pairs count."""
    amplitude_v, slope_v_per_s, _ = split_outputs(clean.outputs)
    counts = (spacing < 1.5 * FRAME_INTERVAL_SAMPLES) & pool.sound[1:] & pool.sound[:-1]
    interval_s = spacing[:, None] / SAMPLE_RATE_HZ

    reference_hz = np.outer(models.reference_hz, FRAME_MEASURED)
    rate_hz = (slope_v_per_s / (amplitude_v + _LEAST_V)).imag / (2 * np.pi) + reference_hz
    expected_turns = (rate_hz[1:] + rate_hz[:-1]) / 2 * interval_s
    turns = np.angle(amplitude_v[1:] * amplitude_v[:-1].conj()) / (2 * np.pi) - expected_turns
    miss_hz = (weights[1:] * (turns - np.rint(turns)) / interval_s) @ (1 / FRAME_MEASURED)

    # What lines and overlapping tones leave may be the same in both frames, and so counts twice.
    noise_v2 = noise_variance_v2(clean.residual_v2, clean.freedom)[:, None]
    own_v2 = split_outputs((models.variance + models.leak_variance) * noise_v2 + 2 * clean.worst_variance_v2).slope
    own_hz2 = (weights**2 * own_v2 / power_v2) @ (2 * np.pi * FRAME_MEASURED) ** -2.0
    # One over a variance from ν degrees of freedom is too large by ν/(ν − 2).
    unbiased = np.maximum(1 - 2 / (clean.freedom[1:] + clean.freedom[:-1]), 0)
    squares = miss_hz**2 * 4 / (own_hz2[1:] + own_hz2[:-1]) * unbiased
    return np.minimum(squares, _LARGEST_MISS) * counts, counts.astype(float)
