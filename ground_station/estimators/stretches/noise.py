"""The noise of each stretch, pooled with its neighbours': its level, its spectrum, and bursts in one stretch alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ground_station.estimators.stretches.lines import WithoutLines
from ground_station.estimators.stretches.model.spectra import LOG_PRIOR, SHAPE_COUNT
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import noise_variance_v2
from protocol.instrument import Bools, Floats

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


def noise_at_outputs_v2(clean: WithoutLines, white: Noise, models: RowModels, pool: Pool) -> Floats:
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
    return models.each(lambda model, rows: parts_v2[rows] @ model.spectra.at_outputs)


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
