"""Other sets of steps that are worth trying: with one or two taken out, and with none, one or several put in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from ground_station.estimators.timing.evidence import Evidence
from ground_station.estimators.timing.knots import SPACING_S
from ground_station.estimators.timing.model import Order, Step
from ground_station.estimators.timing.scan import Scan, scan
from protocol.instrument import Floats

# The detection threshold: the logarithm of the prior odds against a step. With the search's margin, a new one must
# lower χ² by 32, which noise does about once in 10⁵ days.
STEP_THRESHOLD = 14.0
CERTAIN_SIGMAS = 1e4  # nothing else explains such a step, and its χ² is too large to compare by
_MAX_STEPS = 12  # in the phase, and again in the gain; it bounds the work, since each one is tried dropped and shifted
_MOST_HIDDEN = 3  # steps that are put in together; each costs another scan
_EPOCH_ITERATIONS = 8  # Gauss–Newton steps; each can move a step by one knot
_LEAST_IMPROVEMENT = 0.5  # in the log evidence, for epoch refinement to go on; it is 1 in χ²
# A proposal is worked out only if it may win once the steps' times have been refined.
_MAY_BE_NEEDLESS = 3 * STEP_THRESHOLD  # dropping a step is tried if the log evidence falls by less than this
_PROMISING_PART = 0.7  # of the log Bayes factor that one step needs to replace two
_ONE_EVENT_S = 5 * 3600  # two steps further apart than a lap of the slowest polhode are not one
_SHARP_S = SPACING_S / 10  # a step's time is sharp if its error is under this, and has converged if its shift is


def proposals(evidence: Evidence, steps: tuple[Step, ...], orders: Sequence[Order]) -> Iterator[tuple[Step, ...]]:
    """Yield the steps with more added, with each dropped or shifted, and with one in place of each two."""
    yield from _additions(evidence, steps, orders)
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
        if candidates.log_bayes_factor.max() > _PROMISING_PART * needed:
            yield _with_the_best(evidence, others, candidates)


def _may_be_one(first: Step, second: Step) -> bool:
    """Say whether two steps may be one event, because they are close or alike.

    A template can trade a step for its opposite in each other lap, so like steps may be one however far apart.
    """
    return second.time_s - first.time_s < _ONE_EVENT_S or first.is_like(second)


def _additions(evidence: Evidence, steps: tuple[Step, ...], orders: Sequence[Order]) -> Iterator[tuple[Step, ...]]:
    """Put in the best step, and go on from there: any one of several can leave a walk that stands in for them all."""
    for _ in range(min(_MOST_HIDDEN, _MAX_STEPS - len(steps))):
        candidates = scan(evidence, steps, orders)
        if candidates.log_bayes_factor.max() < STEP_THRESHOLD / 2 and not evidence.fit(steps).has_a_large_walk:
            return
        steps = _with_the_best(evidence, steps, candidates)
        yield steps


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
    return [
        candidates.best,
        *(replace(frequency_step, time_s=at_s) for at_s in beside_s if knots_s[0] < at_s < knots_s[-1]),
    ]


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
    time_sigmas_s = evidence.sigmas(steps, loose)[1].tolist()
    return tuple(
        replace(step, sharp=0 < sigma_s < _SHARP_S) for step, sigma_s in zip(steps, time_sigmas_s, strict=True)
    )
