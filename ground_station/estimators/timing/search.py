"""Choosing the steps: each must pay its price in evidence, against the best walk that could stand in for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ground_station.estimators.timing.course import Order, Step
from ground_station.estimators.timing.evidence import Evidence
from ground_station.estimators.timing.knots import SPACING_S
from ground_station.estimators.timing.scan import Scan, scan
from ground_station.estimators.timing.walks import Walk, covariances
from protocol.instrument import Bools, Floats

# In the logarithm of the evidence; a fall of 32 in χ². Noise pays it about once in 10⁵ days.
PRICE = 16.0
_PRICE_TO_STAY = 12.0  # lower, so that a marginal step does not come and go
_WORTH_A_TRIAL = 8.0  # the best step that noise offers seldom gains more
MAX_STEPS = 12
_NEW_STEPS = 3  # in one search. A model that is still far off would fill up with steps that the next round drops.
_CLEARLY_BETTER = 0.5  # a step moves only for this much
CERTAIN_SIGMAS = 1e4  # nothing else explains such a step, and its χ² is too large to compare by
_RETIMINGS = 8  # Gauss–Newton steps; each can move a step by one knot
_SHARP_S = SPACING_S / 10
_PLACING_REACH_S = 1.5 * SPACING_S
_PLACING_CHI2 = 64.0  # above the best place: four sigmas, where the template has taken up half of a misplaced jump


class Place(NamedTuple):
    time_s: float
    earliest_s: float
    latest_s: float


def choose_steps(evidence: Evidence, orders: Sequence[Order]) -> tuple[Step, ...]:
    """From the course's own steps: review them, and add more while they pay."""
    steps = _added_to(_reviewed(evidence, evidence.course.steps, orders), evidence, orders, _NEW_STEPS)
    if len(steps) > 1 and len(steps) == len(evidence.course.steps):
        # One step can pass for its echoes, whole polhode periods away, and no single change leads back from them.
        sigmas = evidence.sigmas(steps, evidence.fit(steps, loosely=True))[0]
        certain = [step for step, sigma in zip(steps, sigmas, strict=True) if abs(step.size) > CERTAIN_SIGMAS * sigma]
        afresh = _added_to(certain, evidence, orders, len(steps) - len(certain))
        if _worth(evidence, afresh) > _worth(evidence, steps) + PRICE - _PRICE_TO_STAY:
            steps = afresh
    return tuple(sorted(steps, key=lambda step: step.time_s))


def _worth(evidence: Evidence, steps: Sequence[Step]) -> float:
    return evidence.fit(steps).score - _PRICE_TO_STAY * len(steps)


def _added_to(steps: Sequence[Step], evidence: Evidence, orders: Sequence[Order], most: int) -> Sequence[Step]:
    """The best new step, while it pays. All are reviewed after each.

    Steps can hide each other, since any one of them leaves a large walk to stand in for all. So a step that does
    not pay is kept on trial, in case those after it make up for that.
    """
    trial = steps
    for count in range(MAX_STEPS - len(steps)):
        under_a_large_walk = evidence.fit(trial).has_a_large_walk
        if count >= most and not (under_a_large_walk and len(trial) > len(steps)):
            break
        candidates = scan(evidence, trial, orders)
        # The first few hidden steps may gain next to nothing.
        if candidates.gain.max() < _WORTH_A_TRIAL and not (under_a_large_walk and count < most):
            break
        tried = [retimed(evidence, (*trial, new)) for new in _starts(candidates, evidence.knots_s)]
        trial = max(tried, key=lambda each: evidence.fit(each).score)
        if _pays(evidence, trial, steps):
            steps = trial = _reviewed(evidence, trial, orders) if len(trial) > 1 else trial
        elif under_a_large_walk and not evidence.fit(trial).has_a_large_walk:
            # The walk has given way, and the first steps on trial may have been only parts of it.
            trial = _reviewed(evidence, trial, orders)
            steps = trial if _pays(evidence, trial, steps) else steps
    return steps


def _pays(evidence: Evidence, trial: Sequence[Step], steps: Sequence[Step]) -> bool:
    return evidence.fit(trial).score - evidence.fit(steps).score >= PRICE * max(len(trial) - len(steps), 0)


def _starts(candidates: Scan, knots_s: Floats) -> list[Step]:
    """The scan tries kinks only at the knots. A large one between two would pass for a bend, or for two steps."""
    if Order.KINK not in candidates.order or candidates.gain.max() < PRICE:
        return [candidates.best]
    kink = candidates.best_of(Order.KINK)
    beside_s = (kink.time_s - SPACING_S / 2, kink.time_s + SPACING_S / 2)
    return [candidates.best, *(replace(kink, time_s=at_s) for at_s in beside_s if knots_s[0] < at_s < knots_s[-1])]


def retimed(evidence: Evidence, steps: Sequence[Step]) -> tuple[Step, ...]:
    """Gauss–Newton on the times of the kinks and bends, as far as the knots can tell them."""
    levels = evidence.fit(steps)
    steps = evidence.sized(steps, levels)
    if all(step.order == Order.JUMP for step in steps):
        return steps
    for _ in range(_RETIMINGS):
        loose = evidence.fit(steps, loosely=True)
        moved = evidence.moved(steps, loose)
        if max(abs(new.time_s - old.time_s) for new, old in zip(moved, steps, strict=True)) < _SHARP_S:
            break
        trial = evidence.fit(moved)
        if trial.score < levels.score + _CLEARLY_BETTER:
            break
        steps, levels = evidence.sized(moved, trial), trial
    time_sigmas_s = evidence.sigmas(steps, loose)[1].tolist()
    return tuple(
        replace(step, sharp=0 < sigma_s < _SHARP_S) for step, sigma_s in zip(steps, time_sigmas_s, strict=True)
    )


def near_a_jump(step: Step, time_s: Floats) -> Bools:
    """The stretches among which it is placed."""
    after = int(np.searchsorted(time_s, step.time_s).clip(1, len(time_s) - 1))
    return np.asarray((time_s > time_s[after - 1] - _PLACING_REACH_S) & (time_s < time_s[after] + _PLACING_REACH_S))


def place_jump(step: Step, time_s: Floats, values: Floats, errors: Floats, walk: Walk) -> Place:
    """Between which two stretches a jump lies.

    `values` are each stretch's own measurement, less all of the course but this jump and the walk. `errors` is their
    covariance.
    """
    covariance = errors + np.tensordot(walk, covariances(time_s - time_s[-1]), 1)
    between_s = (time_s[:-1] + time_s[1:]) / 2
    left = values[:, None] + step.size * (time_s[:, None] < between_s)
    # The template and the walk add a smooth part, which a line takes up.
    columns = np.column_stack([np.ones(len(time_s)), time_s - step.time_s, left - np.median(values)])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), columns)
    line = np.linalg.qr(whitened[:, : 2 if len(time_s) > 3 else 1])[0]
    chi2 = np.sum((whitened[:, 2:] - line @ (line.T @ whitened[:, 2:])) ** 2, axis=0)
    allowed = np.flatnonzero(chi2 <= chi2.min() + _PLACING_CHI2)
    return Place(float(between_s[np.argmin(chi2)]), float(time_s[allowed[0]]), float(time_s[allowed[-1] + 1]))


def _reviewed(evidence: Evidence, steps: Sequence[Step], orders: Sequence[Order]) -> tuple[Step, ...]:
    """Each step in turn is taken out. It comes back where it does best, or stays out if it no longer pays."""
    if not steps:
        return ()
    steps = retimed(evidence, [step for step in steps if evidence.knots_s[0] < step.time_s < evidence.knots_s[-1]])
    for _ in range(len(steps)):
        step, others = steps[0], steps[1:]
        score, loose = evidence.fit(steps).score, evidence.fit(steps, loosely=True)
        sigma, steps = evidence.sigmas(steps, loose)[0][0], (*others, step)
        if abs(step.size) > CERTAIN_SIGMAS * sigma:
            continue
        if loose.score - evidence.fit(others, loosely=True).score < _PRICE_TO_STAY / 2:  # it only mends another's time
            steps = retimed(evidence, others)
            continue
        without = retimed(evidence, others)
        candidates = scan(evidence, others, orders, also=step)
        if candidates.gain.max() > candidates.gain[-1] + _CLEARLY_BETTER:
            moved = retimed(evidence, (*others, candidates.best))
            if (moved_score := evidence.fit(moved).score) > score:
                steps, score = moved, moved_score
        if score - evidence.fit(without).score < _PRICE_TO_STAY:
            steps = without
    return steps
