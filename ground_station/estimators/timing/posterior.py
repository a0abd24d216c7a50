"""What is known in the end: the present rate, and each step, with all that is in doubt counted in their errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ground_station.estimators.timing.evidence import Evidence, Levels
from ground_station.estimators.timing.model import Order, Step
from ground_station.estimators.timing.steps import CERTAIN_SIGMAS, STEP_THRESHOLD, Scan, scan
from protocol.instrument import Floats

# A candidate with this log Bayes factor has even odds: about one step a day, of any size over several decades.
_EVEN_ODDS_LOG_BAYES_FACTOR = 10.5
_LEAST_ODDS = 0.01  # below this, noise offers such candidates every day
_TIME_SIGMAS = 6.0  # the formal error of a step's time leaves out a damped template's drift
_UNLIKELY_SIGMAS = 4.0  # a rival less likely than this is ruled out; a higher limit widens the errors
_UNLIKELY = math.exp(-(_UNLIKELY_SIGMAS**2) / 2)  # of the best candidate


class FoundStep(NamedTuple):
    step: Step
    size_sigma: float
    earliest_s: float
    latest_s: float
    certainty: float  # the probability that its order is right


class Trend(NamedTuple):
    """The free polynomial, at the end of the data."""

    values: Floats
    covariance: Floats


def trend_and_steps(
    evidence: Evidence, steps: Sequence[Step], orders: Sequence[Order]
) -> tuple[Trend, list[FoundStep]]:
    """Return the trend at the end of the data and each step, with their errors.

    The rate's variance counts the level of the walk, the steps' times and orders, and a step under the threshold.
    """
    count, knots_s = evidence.timing_model.terms.free_count, evidence.knots_s
    levels = evidence.fit(steps)
    change = levels.probability @ levels.coefficients[:, :count]
    loose = evidence.fit(steps, loosely=True)
    covariance = _second_moment(loose, change)

    (sigmas, time_sigmas_s), found = evidence.sigmas(steps, loose), []
    for place, step in enumerate(evidence.moved(steps, levels)):
        # The interval stays within the data, since two steps in one gap can trade times without limit.
        reach_s = _TIME_SIGMAS * time_sigmas_s[place]
        interval_s = max(step.time_s - reach_s, float(knots_s[0])), min(step.time_s + reach_s, float(knots_s[-1]))
        found.append(FoundStep(step, sigmas[place], *interval_s, 1.0))
        if abs(step.size) < CERTAIN_SIGMAS * sigmas[place]:
            others = [*steps[:place], *steps[place + 1 :]]
            rivals = scan(evidence, others, orders, also=step)
            found[-1] = _among_rivals(found[-1], rivals)
            if count > 1:
                covariance[1, 1] = max(covariance[1, 1], _allowing_for_rivals(rivals, change[1]))
                covariance += _if_it_is_the_walk(levels, evidence.fit(others), change)
        if step.order == Order.PHASE:  # such a step, or one in the gain, is the same anywhere between two knots
            start, end = np.searchsorted(knots_s, [found[-1].earliest_s, found[-1].latest_s]).clip(1, len(knots_s) - 1)
            found[-1] = found[-1]._replace(earliest_s=float(knots_s[start - 1]), latest_s=float(knots_s[end]))
    if count > 1:
        covariance[1, 1] += _from_an_unsure_step(scan(evidence, steps, orders), change[1])
    return Trend(evidence.timing_model.coefficients[:count] + change, covariance), found


def _second_moment(levels: Levels, about: Floats) -> Floats:
    away = levels.coefficients[:, : len(about)] - about
    each = levels.covariance()[:, : len(about), : len(about)] + away[:, :, None] * away[:, None, :]
    return np.tensordot(levels.conservative_probability, each, 1)


def _if_it_is_the_walk(with_step: Levels, without: Levels, about: Floats) -> Floats:
    """Return the trend's second moment without a step, times the chance that the step is only a turn of the walk.

    A step that is only just significant can hide how large the walk is.
    """
    chance = expit(STEP_THRESHOLD + 2 - (with_step.score - without.score))  # even odds at the detection threshold
    return np.asarray(chance * _second_moment(without, about))


def _rate_moments(candidates: Scan, about: float) -> Floats:
    return candidates.rate_variance + (candidates.rate - about) ** 2


def _allowing_for_rivals(rivals: Scan, about: float) -> float:
    """Return the rate's variance over a step's other times and orders.

    A step of another order gives another rate altogether, which a mean square understates. So every rival that is not
    ruled out must lie within four sigmas.
    """
    probability = rivals.probability
    furthest = np.abs(rivals.rate - about)[probability > _UNLIKELY * probability.max()].max()
    return float(max(probability @ _rate_moments(rivals, about), (furthest / _UNLIKELY_SIGMAS) ** 2))


def _from_an_unsure_step(candidates: Scan, rate_change: float) -> float:
    odds = np.exp(np.minimum(candidates.log_bayes_factor - _EVEN_ODDS_LOG_BAYES_FACTOR, -math.log(_UNLIKELY)))
    odds[odds < _LEAST_ODDS] = 0
    return float(odds @ _rate_moments(candidates, rate_change) / (1 + odds.sum()))


def _among_rivals(found: FoundStep, rivals: Scan) -> FoundStep:
    """Widen a weak step's errors over all the times that it could have, and say how likely its order is.

    Its time and size are not Gaussian, so the formal errors understate them.
    """
    probability, same = rivals.probability, rivals.order == found.step.order
    weights = probability * same
    if not weights.any():
        return found._replace(certainty=0.0)
    spread = weights @ (rivals.size_variance + (rivals.size - found.step.size) ** 2) / weights.sum()
    times_s = rivals.time_s[weights > _UNLIKELY * weights.max()]
    return FoundStep(
        found.step,
        max(found.size_sigma, math.sqrt(spread)),
        min(found.earliest_s, float(times_s.min())),
        max(found.latest_s, float(times_s.max())),
        float(weights.sum()),
    )
