"""The lines at multiples of 10 Hz: learnt from the residuals of many stretches, and taken out of each.

Along each of a model's line axes, a line under a Gaussian prior has the posterior

    variance = 1/(information · Σw + 1/prior variance)          mean = variance · Σ w · evidence

where the sums run over the pool and w is one over a stretch's noise variance. The lines that show plainly set the prior
of those that a harmonic hides.
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import LINE_OVER_NOISE, MOST_LINE_V
from ground_station.estimators.numerics import TINY
from ground_station.estimators.stretches.model import StretchModel
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import Readings, noise_variance_v2
from protocol.instrument import LINE_PERIOD_SAMPLES, Complexes, Floats, Ints

_PERIOD = np.arange(LINE_PERIOD_SAMPLES)
_TURNS = np.exp(2j * np.pi * (np.outer(_PERIOD, _PERIOD) % LINE_PERIOD_SAMPLES) / LINE_PERIOD_SAMPLES)
_MOST_VARIANCE_V2 = MOST_LINE_V**2 / 2  # of the real or the imaginary part of the largest line
_LEVEL_SIGMAS = 2  # the lines' measured level is lowered by this for the prior, and raised for the worst case
_LEAST_WEIGHT = 1e-30  # an empty pool has none, but its running sums leave some rounding behind


class WithoutLines(NamedTuple):
    """Each stretch's solution once the lines are out."""

    outputs: Complexes
    line_variance_v2: Floats  # of each output, from what is still not known of the lines
    worst_variance_v2: Floats  # the same, were the lines as large as the data allow
    residual_v2: Floats
    freedom: Floats
    probes: Floats
    probe_freedom: Floats


def line_phasors(start_sample: Ints, lines: Ints) -> Complexes:
    """Return each line's phasor at the start of each stretch, with phase zero at sample 0.

    `lines` are below the sample rate. Integer arithmetic keeps the phase exact for any length of run.
    """
    phase = (start_sample % LINE_PERIOD_SAMPLES)[:, None]
    if not phase.any():  # frames come every hundredth period
        return np.ones((len(phase), lines.shape[-1]), complex)
    return _TURNS.take(phase * LINE_PERIOD_SAMPLES + lines)


def remove_lines(readings: Readings, models: RowModels, pool: Pool) -> WithoutLines:
    # Weights are inverse variances, in 1/V². A stretch that is not sound has none.
    alone = 1 / noise_variance_v2(readings["residual_v2"], models.freedom)
    own_weight = alone * pool.sound
    # Σw has a column for each model, since two models may show a line very differently.
    pooled_weight = np.maximum(pool.sum(models.by_group(own_weight)), 0)
    usual_weight = np.where(pool.count > 0, pooled_weight.sum(axis=1) / np.maximum(pool.count, 1), alone)
    # The lines are locked to the sample clock, so w · evidence adds up once referred to sample 0.
    evidence = np.ascontiguousarray(readings["line_evidence"])
    turn = line_phasors(readings["start_sample"], models.lines)
    at_sample_zero = pool.sum((own_weight[:, None] * evidence * turn.conj()).view(float))
    pooled_evidence = np.ascontiguousarray(at_sample_zero).view(complex) * turn
    views = np.array([model.line_view for model, _ in models.groups])

    def of_model(model: StretchModel, rows: Ints | slice) -> WithoutLines:
        own, pooled = (model.along_line_axes(each[rows].view(float)) for each in (evidence, pooled_evidence))
        shown, floor = (pooled_weight[rows] @ part for part in model.lines_as_seen(views))
        prior_v2, worst_v2 = _line_levels_v2(pooled, shown, floor, LINE_OVER_NOISE**2 / usual_weight[rows])
        # Averaging stops helping once the other lines outweigh the noise.
        useful = 1 / (1 + floor * prior_v2[:, None])
        precision = shown * useful
        variance_v2 = 1 / (precision + 1 / prior_v2[:, None])
        gain_v2 = variance_v2 * useful
        lines_v = pooled * gain_v2

        leak = model.line_leak_power
        line_variance_v2 = variance_v2 @ leak + np.outer(prior_v2, model.far_line_leak)
        worst_variance_v2, larger_v2 = line_variance_v2, np.maximum(worst_v2 - prior_v2, 0)[:, None]
        if larger_v2.any():
            # The share of a line that the prior holds back stays in the outputs, however large the line is.
            held_back = (variance_v2 / prior_v2[:, None]) ** 2 @ leak + model.far_line_leak
            worst_variance_v2 = line_variance_v2 + held_back * larger_v2
        # A stretch gives up freedom as far as it helped to decide the lines.
        own_share = gain_v2 * np.outer(own_weight[rows], model.line_information)
        left = own - model.evidence_of(lines_v)
        probes = np.ascontiguousarray(readings["probes"][rows]).view(float)
        return WithoutLines(
            outputs=readings["outputs"][rows] - (lines_v @ model.line_leak.T).view(complex),
            line_variance_v2=line_variance_v2,
            worst_variance_v2=worst_variance_v2,
            # |r − La|² = |r|² − a·(2Lᵀr − LᵀL a), for a residual r and lines a with columns L.
            residual_v2=readings["residual_v2"][rows] - np.vecdot(lines_v, own + left),
            freedom=np.maximum(model.freedom - own_share.sum(axis=1), 1),
            probes=model.probes_without_lines(probes, left, lines_v),
            probe_freedom=model.probe_freedom_left(own_share * (2 - precision * variance_v2)),
        )

    parts = [of_model(model, rows) for model, rows in models.groups]
    return WithoutLines(*(models.in_order(column) for column in zip(*parts, strict=True)))


def _line_levels_v2(pooled: Floats, shown: Floats, floor: Floats, usual_v2: Floats) -> tuple[Floats, Floats]:
    """Return the variance of one real part of a line: what to expect, and the most that the evidence allows.

    Along an axis with precision u, the evidence squared over its noise has the mean 1 + u × that variance.
    """
    precision = shown + floor
    damping = 1 / (1 + precision * usual_v2[:, None])
    precision *= damping
    total = np.vecdot(precision, precision) + TINY
    measured_v2 = np.vecdot(precision * damping, pooled**2 / (shown + _LEAST_WEIGHT) - 1) / total
    reach_v2 = _LEVEL_SIGMAS * np.sqrt(2 / total)
    # The few lines that show may be small by chance.
    few = _LEVEL_SIGMAS * np.sqrt(2 * total) / (precision @ np.ones(precision.shape[1]) + _LEAST_WEIGHT)
    worst_v2 = (1 + np.minimum(few, _LEVEL_SIGMAS)) * np.maximum(measured_v2, 0) + reach_v2
    expected_v2 = np.maximum(usual_v2, np.minimum(measured_v2 - reach_v2, _MOST_VARIANCE_V2))
    return expected_v2, np.minimum(worst_v2, _MOST_VARIANCE_V2)
