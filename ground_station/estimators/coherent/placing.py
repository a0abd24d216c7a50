"""Between which two stretches a jump lies. The knots say only between which two of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ground_station.estimators.coherent.template import Template
from ground_station.estimators.timing.course import Course, Step
from ground_station.estimators.timing.search import Place, near_a_jump, place_jump
from ground_station.estimators.timing.walks import Walk
from protocol.instrument import Bools, Floats, Ints

_LINEAR = 0.005  # in cycles or in gain; this turns the fifth harmonic by a sixth of a radian
_RIDGE = 1e-9  # of the largest information, for a window that holds nearly all the data


class Measured(NamedTuple):
    """Each stretch's own phase or gain, less the model's, and the low harmonics' templates that it came from."""

    time_s: Floats
    kept: Bools
    offsets: Floats
    variances: Floats
    templates: Sequence[Template]
    factors: Sequence[complex]  # each template's relative change for an offset of 1


def place_among_stretches(step: Step, own: Measured, before: Course, after: Course, walk: Walk) -> Place:
    """For one of the steps of `after`. The stretches were measured against `before`."""
    time_s = own.time_s
    near = np.flatnonzero(own.kept)[near_a_jump(step, time_s[own.kept])]
    # Part by part, since the whole phase is millions of cycles.
    change = before.terms.columns(time_s) @ (after.coefficients - before.coefficients)
    change += after.steps_at(time_s) - before.steps_at(time_s) + after.walk_at(time_s) - before.walk_at(time_s)
    if np.abs(own.offsets[near]).max() < _LINEAR:
        left, covariance = _against_the_other_stretches(own, near, change)
    else:
        left, covariance = (own.offsets - change)[near], np.diag(own.variances[near])
    jump = replace(after, steps=tuple(s for s in after.steps if (s.order, s.time_s) == (step.order, step.time_s)))
    values = left + jump.steps_at(time_s[near]) + after.walk_at(time_s[near])
    return place_jump(step, time_s[near], values, covariance, walk)


def _against_the_other_stretches(own: Measured, rows: Ints, change: Floats) -> tuple[Floats, Floats]:
    """These rows' offsets after `change`, from templates that they have not bent, and their covariance.

    A template with many sidebands takes up most of a misplaced jump, and so would confirm any place.
    """
    count = len(rows)
    columns = np.zeros((len(change), count + 1))
    columns[rows, np.arange(count)], columns[:, count] = 1, change
    sparse, information, gradient = csr_array(columns), np.zeros((count, count + 1)), np.zeros(count)
    for template, factor in zip(own.templates, own.factors, strict=True):
        gram, pull = template.projected(sparse)
        information += 2 * abs(factor) ** 2 * gram[:count, : count + 1].real
        gradient += 2 * (np.conj(factor) * pull[:count]).real
    within, from_the_change = information[:, :count], information[:, count]
    values, axes = np.linalg.eigh(within)
    covariance = axes / np.maximum(values, _RIDGE * values[-1]) @ axes.T
    return covariance @ (gradient - from_the_change), covariance
