"""The search for steps (glitches): a scan of what one more would do, and the sets of steps that are worth trying."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from ground_station.estimators.numerics import log_sum_exp
from ground_station.estimators.timing.evidence import Evidence, Levels
from ground_station.estimators.timing.model import Order, Step, step_shapes
from ground_station.estimators.timing.walks import SPACING_S
from protocol.instrument import Floats, Ints

# Tried beside the first two, which are the pure walks; each one more adds a pass over the candidates.
_BEST_MIXTURES = 2
# A step can only make a lower level the likeliest. These are offsets on the grid of scales, from each mixture's best.
_SCALE_OFFSETS = np.array([2, 1, 0, -1, -2, -3, -4, -6, -8, -10, -13, -16, -20, -25, -31, -40, -55, -110])
_LEAST_NEW_PART = 1e-9  # a candidate that the other columns explain better than this is one of them
# The detection threshold: the logarithm of the prior odds against a step. With the search's margin, a new one must
# lower χ² by 32, which noise does about once in 10⁵ days.
STEP_THRESHOLD = 14.0
CERTAIN_SIGMAS = 1e4  # nothing else explains such a step, and its χ² is too large to compare by
_MAX_STEPS = 12  # in the phase, and again in the gain; it bounds the work, since each one is tried dropped and shifted
_MOST_HIDDEN = 3  # steps that are put in together; each costs another scan
_LONGEST_RUN = 5  # frequency steps that are put in together; the search goes on from there
_EPOCH_ITERATIONS = 8  # Gauss–Newton steps; each can move a step by one knot
_LEAST_IMPROVEMENT = 0.5  # in the log evidence, for epoch refinement to go on; it is 1 in χ²
# A proposal is worked out only if it may win once the steps' times have been refined.
_MAY_BE_NEEDLESS = 3 * STEP_THRESHOLD  # dropping a step is tried if the log evidence falls by less than this
_WORTHWHILE_PART = 0.7  # of the log Bayes factor that one step needs to replace two
_ONE_EVENT_S = 5 * 3600  # two steps further apart than a lap of the slowest polhode are not one
_SHARP_S = SPACING_S / 10  # a step's time is sharp if its error is under this, and has converged if its shift is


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
    key = tuple(steps), tuple(orders), also
    if key in evidence.scans:
        return Scan(*evidence.scans[key])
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
    evidence.scans[key] = order, time_s, total - log_sum_exp(before), *size_moments, *rate_moments, unseen[0]
    return Scan(*evidence.scans[key])


def unseen_rate_sigmas(evidence: Evidence, steps: Sequence[Step], orders: Sequence[Order], at_s: float) -> Floats:
    """Return how far each candidate of the scan, at one sigma of its size, puts the fitted rate at `at_s` wrong.

    It is taken at the lowest level. One that comes after that time does so too, since it pulls the trend.
    """

    def rate(step: Step) -> float:
        return float(step.lead.shape(np.array([at_s]))[0]) if step.order > Order.PHASE else 0.0

    levels, (order, time_s, columns) = evidence.fit(steps), _candidates(evidence.knots_s, orders, None)
    candidates, weights, root = evidence.rotations[0] @ columns, levels.weights[0], levels.root_of_covariance(slice(1))
    own, explained = weights @ candidates**2, root[0] @ (weights * levels.design[0].T) @ candidates
    information = own - np.sum(explained**2, axis=0)
    rates = np.zeros(len(explained))  # of the design's columns
    rates[1:3], rates[len(evidence.timing_model.coefficients) :][: len(steps)] = (1, at_s), list(map(rate, steps))
    true = [rate(Step(Order(one), from_s)) for one, from_s in zip(order.tolist(), time_s.tolist(), strict=True)]
    errors = np.abs(root[0] @ rates @ explained - true)
    return np.asarray(errors / np.sqrt(np.where(information > _LEAST_NEW_PART * own, information, np.inf)))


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
    return [(m, m * count + np.unique((by_mixture[m].argmax() + _SCALE_OFFSETS).clip(0, count - 1))) for m in chosen]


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


def proposals(evidence: Evidence, steps: tuple[Step, ...], orders: Sequence[Order]) -> Iterator[tuple[Step, ...]]:
    """Yield the steps with more added, with each dropped or shifted, and with one in place of each two."""
    added = list(islice(_additions(evidence, steps, orders), _MOST_HIDDEN))
    if Order.FREQUENCY in orders:
        added += _runs(evidence, steps)
    # The best goes first, since one decay step that stands in for the new steps can go on to replace the old ones.
    yield from sorted(added, key=lambda more: STEP_THRESHOLD * len(more) - evidence.fit(more).score)
    loose = evidence.fit(steps, loosely=True)
    sigmas = evidence.sigmas(steps, loose)[0]
    pairs = zip(steps, sigmas, strict=True)
    in_doubt = {step: abs(step.size) / sigma for step, sigma in pairs if abs(step.size) < CERTAIN_SIGMAS * sigma}
    # The least significant is dropped first: of two with no data between them, the other is at the right time.
    for step in sorted(in_doubt, key=in_doubt.__getitem__):
        others = tuple(other for other in steps if other != step)
        if loose.score - evidence.fit(others, loosely=True).score < _MAY_BE_NEEDLESS:
            yield with_refined_epochs(evidence, others)
        candidates = scan(evidence, others, orders, also=step)
        if candidates.log_bayes_factor.max() > candidates.log_bayes_factor[-1] + _LEAST_IMPROVEMENT:
            yield _with_the_best(evidence, others, candidates)
    for pair in (pair for pair in pairwise(in_doubt) if _may_be_one(*pair)):
        others = tuple(other for other in steps if other not in pair)
        needed = evidence.fit(steps).score - evidence.fit(others).score - STEP_THRESHOLD
        candidates = scan(evidence, others, orders, also=pair[1])
        if candidates.log_bayes_factor.max() > _WORTHWHILE_PART * needed:
            yield _with_the_best(evidence, others, candidates)


def _may_be_one(first: Step, second: Step) -> bool:
    """Say whether two steps may be one event, because they are close or alike.

    A template can trade a step for its opposite in each other lap, so like steps may be one however far apart.
    """
    return second.time_s - first.time_s < _ONE_EVENT_S or first.is_like(second)


def _additions(evidence: Evidence, steps: tuple[Step, ...], orders: Sequence[Order]) -> Iterator[tuple[Step, ...]]:
    """Put in the best step, and go on from there: any one of several can leave a walk that stands in for them all."""
    while len(steps) < _MAX_STEPS:
        candidates = scan(evidence, steps, orders)
        if candidates.log_bayes_factor.max() < STEP_THRESHOLD / 2 and not evidence.fit(steps).has_a_large_walk:
            return
        steps = _with_the_best(evidence, steps, candidates)
        yield steps


def _runs(evidence: Evidence, steps: tuple[Step, ...]) -> Iterator[tuple[Step, ...]]:
    """Put in frequency steps alone. A run of them passes for a large walk, or for a few hours of another decay."""
    decays_s = [step.time_s for step in steps if step.order == Order.DECAY]
    brief_s = {at_s for pair in pairwise([*decays_s, 0.0]) if pair[1] - pair[0] < _ONE_EVENT_S for at_s in pair}
    others = tuple(step for step in steps if step.order != Order.DECAY or step.time_s not in brief_s)
    if others != steps or evidence.fit(steps).has_a_large_walk:
        yield from islice(_additions(evidence, others, [Order.FREQUENCY]), _LONGEST_RUN)


def _with_the_best(evidence: Evidence, steps: tuple[Step, ...], candidates: Scan) -> tuple[Step, ...]:
    tried = [with_refined_epochs(evidence, (*steps, new)) for new in _starts(candidates, evidence.knots_s)]
    return max(tried, key=lambda each: evidence.fit(each).score)


def _starts(candidates: Scan, knots_s: Floats) -> list[Step]:
    """List the starts for epoch refinement: the best candidate, and the best frequency step shifted each way.

    The scan tries frequency steps only at knots. A large one between two would pass for a decay step, or for two steps.
    """
    if Order.FREQUENCY not in candidates.order or candidates.log_bayes_factor.max() < STEP_THRESHOLD:
        return [candidates.best]
    frequency_step = candidates.best_of(Order.FREQUENCY)
    beside_s = (frequency_step.time_s - SPACING_S / 2, frequency_step.time_s + SPACING_S / 2)
    shifted = [replace(frequency_step, time_s=at_s) for at_s in beside_s if knots_s[0] < at_s < knots_s[-1]]
    return [candidates.best, *shifted]


def with_refined_epochs(evidence: Evidence, steps: Sequence[Step]) -> tuple[Step, ...]:
    """Fit the steps' sizes, and refine the epochs of the frequency and decay steps by Gauss–Newton."""
    steps = sorted(steps, key=lambda step: step.time_s)
    levels = evidence.fit(steps)
    steps = evidence.sized(steps, levels)
    if all(step.order == Order.PHASE for step in steps):
        return steps
    for _ in range(_EPOCH_ITERATIONS):
        loose = evidence.fit(steps, loosely=True)
        moved = evidence.moved(steps, loose)
        if max(abs(new.time_s - old.time_s) for new, old in zip(moved, steps, strict=True)) < _SHARP_S:
            break
        trial = evidence.fit(moved)
        if trial.score < levels.score + _LEAST_IMPROVEMENT:
            break
        steps, levels = evidence.sized(moved, trial), trial
    pairs = zip(steps, evidence.sigmas(steps, loose)[1].tolist(), strict=True)
    return tuple(replace(step, sharp=0 < sigma_s < _SHARP_S) for step, sigma_s in pairs)
