"""What one more step would do, for every order and time that it could have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ground_station.estimators.numerics import log_sum_exp
from ground_station.estimators.timing.evidence import Evidence, Levels
from ground_station.estimators.timing.knots import SPACING_S
from ground_station.estimators.timing.model import Order, Step, step_shapes
from protocol.instrument import Floats, Ints

# Tried beside the first two, which are the pure walks; each one more adds a pass over the candidates.
_BEST_MIXTURES = 2
# A step can only make a lower level the likeliest. These are places on the ladder of scales, from each mixture's best.
_RUNGS = np.array([2, 1, 0, -1, -2, -3, -4, -6, -8, -10, -13, -16, -20, -25, -31, -40, -55, -110])
_LEAST_NEW_PART = 1e-9  # a candidate that the other columns explain better than this is one of them


class Scan(NamedTuple):
    """One entry for each candidate, averaged over the levels."""

    order: Ints
    time_s: Floats
    log_bayes_factor: Floats
    size: Floats
    size_variance: Floats
    rate: Floats  # the change that the fit then asks of the trend's rate
    rate_variance: Floats
    unseen_variance: Floats  # the part of that which comes from the step's own size, at the lowest level of all

    @property
    def best(self) -> Step:
        return self._step(int(np.argmax(self.log_bayes_factor)))

    def best_of(self, order: Order) -> Step:
        return self._step(int(np.argmax(np.where(self.order == order, self.log_bayes_factor, -np.inf))))

    @property
    def probability(self) -> Floats:
        """Each candidate's probability, given that one of them is real."""
        return np.asarray(np.exp(self.log_bayes_factor - log_sum_exp(self.log_bayes_factor)))

    def _step(self, entry: int) -> Step:
        return Step(Order(self.order[entry]), float(self.time_s[entry]), float(self.size[entry]))


def scan(evidence: Evidence, steps: Sequence[Step], orders: Sequence[Order], also: Step | None = None) -> Scan:
    """Evaluate one more step of each order at each time, and `also` last. The evidence caches the result."""
    key = tuple(steps), also
    if key not in evidence.scans:
        evidence.scans[key] = _scan(evidence, steps, orders, also)
    return Scan(*evidence.scans[key])


def _scan(evidence: Evidence, steps: Sequence[Step], orders: Sequence[Order], also: Step | None) -> Scan:
    levels = evidence.fit(steps)
    order, time_s, columns = _candidates(evidence.knots_s, orders, also)
    data = evidence.data(steps)
    parts = [
        _at_levels(levels, rows, evidence.rotations[mixture] @ columns, data[mixture], levels.design[mixture])
        for mixture, rows in _levels_worth_trying(levels)
    ]
    before, fall, size, size_variance, rate, rate_variance, unseen = map(np.concatenate, zip(*parts, strict=True))
    after = before[:, None] + fall
    total = log_sum_exp(after)
    weights = np.exp(after - total)
    size_moments, rate_moments = _mixed(weights, size, size_variance), _mixed(weights, rate, rate_variance)
    return Scan(order, time_s, total - log_sum_exp(before), *size_moments, *rate_moments, unseen[0])


def _candidates(knots_s: Floats, orders: Sequence[Order], also: Step | None) -> tuple[Ints, Floats, Floats]:
    """Return the candidates' orders, times and columns.

    A phase or gain step is the same anywhere between two knots. The others are tried through the gaps as well.
    """
    between_s = (knots_s[:-1] + knots_s[1:]) / 2
    throughout_s = np.union1d(knots_s[1:-1], [*_inside_gaps(knots_s), between_s[-1]])
    places = [(order, between_s if order == Order.PHASE else throughout_s) for order in orders]
    if also:
        places.append((also.order, np.array([also.time_s])))
    return (
        np.concatenate([np.full(len(at_s), int(order)) for order, at_s in places]),
        np.concatenate([at_s for _, at_s in places]),
        np.hstack([step_shapes(knots_s, order, at_s) for order, at_s in places]),
    )


def _inside_gaps(knots_s: Floats) -> list[float]:
    counts = np.rint(np.diff(knots_s) / SPACING_S).astype(int)
    gaps = np.flatnonzero(counts > 1)
    return [time_s for gap in gaps for time_s in np.linspace(knots_s[gap], knots_s[gap + 1], counts[gap] + 1)[1:-1]]


def _levels_worth_trying(levels: Levels) -> list[tuple[int, Ints]]:
    by_mixture = levels.log_evidence.reshape(len(levels.design), -1)
    ranked = np.argsort(-by_mixture.max(axis=1))
    chosen = sorted({*ranked[:_BEST_MIXTURES].tolist(), *range(min(2, len(ranked)))})
    count = by_mixture.shape[1]
    return [(m, m * count + np.unique((by_mixture[m].argmax() + _RUNGS).clip(0, count - 1))) for m in chosen]


def _at_levels(levels: Levels, rows: Ints, candidates: Floats, data: Floats, design: Floats) -> tuple[Floats, ...]:
    """Fit each candidate as one more column h, at these levels. Its size is hᵀWr over what the rest leave of hᵀWh."""
    weights, solved, root = levels.weights[rows], levels.coefficients[rows], levels.root_of_covariance(rows)
    own = weights @ candidates**2
    shared = ((weights[:, None, :] * design.T).reshape(-1, len(data)) @ candidates).reshape(len(rows), -1, own.shape[1])
    explained = root @ shared  # the covariance itself would lose all the digits of a candidate beside a known step
    information = own - np.sum(explained**2, axis=1)
    is_new = information > _LEAST_NEW_PART * own
    variance = np.where(is_new, 1 / np.where(is_new, information, 1), 0)
    pull = (weights * (data - solved @ design.T)) @ candidates
    size = pull * variance
    of_rate = root[:, None, :, 1]
    gives_way = (of_rate @ explained)[:, 0]  # for a step of size 1
    rate, rate_variance = solved[:, 1:2] - gives_way * size, np.sum(of_rate**2, axis=2) + gives_way**2 * variance
    return levels.log_posterior[rows], pull * size / 2, size, variance, rate, rate_variance, gives_way**2 * variance


def _mixed(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    mean = np.sum(weights * means, axis=0)
    return mean, np.sum(weights * (variances + (means - mean) ** 2), axis=0)
