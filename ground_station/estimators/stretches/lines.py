"""The lines at multiples of 10 Hz: learnt from the residuals of many stretches, and taken out of each.

Along each of a model's `line_axes`, a line under a Gaussian prior has the posterior

    variance = 1/(information · Σw + 1/prior variance)          mean = variance · Σ w · evidence

where the sums run over the pool and w is one over a stretch's noise variance.
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import Readings, noise_variance_v2
from ground_station.estimators.stretches.waves import per_pair
from protocol.instrument import LINE_PERIOD_SAMPLES, Complexes, Floats, Ints

_PHASORS = np.exp(2j * np.pi * np.arange(LINE_PERIOD_SAMPLES) / LINE_PERIOD_SAMPLES)


class WithoutLines(NamedTuple):
    """Each stretch's solution once the lines are out."""

    outputs: Complexes
    line_variance_v2: Floats  # of each output, from what is still not known of the lines
    residual_v2: Floats
    freedom: Floats


class _Weights(NamedTuple):
    """Inverse variances, in 1/V²."""

    own: Floats  # of the stretch itself; 0 if it is not sound
    pooled: Floats  # Σw
    prior: Floats  # of a line, before any evidence
    useful: Floats  # the part of the pool's weight that counts; a pure number


def line_phasors(start_sample: Ints, lines: Ints) -> Complexes:
    """How far each line has turned from sample 0 to each stretch. Integers keep it exact for any length of run."""
    return _PHASORS[start_sample[:, None] * lines % LINE_PERIOD_SAMPLES]


def remove_lines(readings: Readings, models: RowModels, pool: Pool, line_over_noise: float) -> WithoutLines:
    """`line_over_noise` is the size that a line is expected to have until the data say more."""
    weights = _weights(readings, models, pool, line_over_noise)
    evidence = np.ascontiguousarray(readings["line_evidence"])
    pooled_evidence = _pool_evidence(evidence, line_phasors(readings["start_sample"], models.lines), weights, pool)

    outputs, residual_v2, freedom = readings["outputs"].copy(), readings["residual_v2"].copy(), models.freedom.copy()
    line_variance_v2 = np.empty(outputs.shape)
    for model, rows in models.groups:
        variance_v2 = 1 / (np.outer(weights.pooled[rows], model.line_information) + weights.prior[rows, None])
        lines_v = pooled_evidence[rows] @ model.line_axes * variance_v2
        outputs[rows] -= (lines_v @ model.line_leak.T).view(complex)
        line_variance_v2[rows] = per_pair(variance_v2 @ model.line_leak.T**2)
        # |r − La|² = |r|² + a·(LᵀL a − 2Lᵀr), for a residual r and lines a with columns L.
        own_evidence = evidence[rows].view(float) @ model.line_axes
        residual_v2[rows] += np.vecdot(lines_v, model.line_information * lines_v - 2 * own_evidence)
        # A stretch gives up freedom as far as it helped to decide the lines.
        freedom[rows] -= (weights.own * weights.useful)[rows] * (variance_v2 @ model.line_information)
    return WithoutLines(outputs, line_variance_v2, residual_v2, np.maximum(freedom, 1))


def _weights(readings: Readings, models: RowModels, pool: Pool, line_over_noise: float) -> _Weights:
    alone = 1 / noise_variance_v2(readings["residual_v2"], models.freedom)
    own = alone * pool.sound
    pooled = pool.sum(own)
    usual = np.where(pool.count > 0, pooled / np.maximum(pool.count, 1), alone)
    # Averaging stops helping once the lines that are not modelled outweigh the noise.
    useful = 1 / (1 + pool.count * models.line_floor)
    return _Weights(own, pooled * useful, usual / line_over_noise**2, useful)


def _pool_evidence(evidence: Complexes, turn: Complexes, weights: _Weights, pool: Pool) -> Floats:
    """Σ w · evidence. The lines are locked to the sample clock, so it adds up once it is turned to sample 0."""
    at_sample_zero = pool.sum((weights.own[:, None] * evidence * turn.conj()).view(float))
    return np.asarray(np.ascontiguousarray(at_sample_zero).view(complex) * turn * weights.useful[:, None]).view(float)
