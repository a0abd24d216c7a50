"""Rounds until nothing moves any more."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ground_station.estimators.acquisition import Misfit
from ground_station.estimators.coherent.data import LOW, Data
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.rounds import Round, Solved, improve
from ground_station.estimators.coherent.weights import Weights, from_residuals, stray_cycles2
from ground_station.estimators.timing.course import Order, Step
from protocol.instrument import Floats

NO_CONVERGENCE = "the fit did not converge"
_MAX_ROUNDS = 10
_LEAST_ROUGH_ROUNDS = 2  # after the first
_FALLING = 2.0  # misfit counts as noise and keeps the template smooth, so it falls by some factor in each round
# As χ² for each knot. What a step leaves undone is of second order: nothing, after one of five sigmas.
_SETTLED = 25.0
_NEARLY_SETTLED = 1e4  # a fit that ends above this has failed
_FITS_AS_RIGID = 1.5  # the median χ² that a stretch leaves after its own phase and gain; noise gives under 0.7
_FAR_LESS_STRAY = 10.0  # a real walk's level moves by a few times from round to round
_SAME_COST = 0.01  # a round that ends this near the last has only repeated it, and so would the rest
_SAME_SCALE = 1.3  # weights that change by less than this factor are not worth solving the templates again


def settle(
    data: Data,
    model: Model,
    weights: Weights | None = None,
    *,
    roughly: bool = False,
    give_up_if: Callable[[Model], bool] | None = None,
) -> Round:
    """With no `weights` the model is new, and the first round looks for no steps.

    `roughly` stops without complaint once the misfit no longer falls, for a model that may still lack a flux change.
    It also stops at a model for which `give_up_if` is true.
    """
    search, weights = weights is not None, weights or Weights.stated(data)
    cost = math.inf
    for count in range(_MAX_ROUNDS):
        last = improve(solved_and_weighted(data, model, weights), search=search)
        last = last._replace(model=_tidied(last.model, data.time_s))
        if give_up_if and give_up_if(last.model):
            return last
        is_falling = _FALLING * last.solved.weights.misfit < weights.misfit
        if search and not is_falling and (is_settled(last) or (roughly and count >= _LEAST_ROUGH_ROUNDS)):
            return last
        if abs(last.cost - cost) < _SAME_COST:
            break
        model, weights, search, cost = last.model, last.solved.weights, True, last.cost
    if not roughly and not last.movement < _NEARLY_SETTLED:
        raise Misfit(NO_CONVERGENCE)
    return last


def rigid_if_it_fits(data: Data, model: Model) -> Model:
    """A rigid template costs a quarter of a damped one, so it is worth trying first."""
    rigid = model.with_priors(replace(model.priors, damping=0.0))
    if _fits(data, rigid):
        return rigid
    if any(len(harmonic.tones) > 1 for harmonic in data.harmonics):
        # A partner magnifies the start's error in phase by its order, so only a settled model can be judged.
        rigid = settle(data, rigid, roughly=True).model
        return rigid if _fits(data, rigid) else model
    return model


def _fits(data: Data, model: Model) -> bool:
    solved = Solved.at(data, model, Weights.stated(data))
    leftover = solved.offsets.leftover_v / np.sqrt([one.variance_v2 for one in data.harmonics[:LOW]]).T
    return bool(np.median(np.abs(leftover) ** 2) < _FITS_AS_RIGID)


def is_settled(last: Round) -> bool:
    """Not while the weights allow for a much larger walk than is left: under those, any misfit seems settled."""
    data, allowed_cycles2 = last.solved.data, last.solved.weights.stray_cycles2
    if stray_cycles2(data, last.model.spin_walk, allowed_cycles2) < allowed_cycles2 / _FAR_LESS_STRAY:
        return False
    return last.movement < _SETTLED and _breaks(data, last.solved.model) == _breaks(data, last.model)


def solved_and_weighted(data: Data, model: Model, weights: Weights, *, white_only: bool = False) -> Solved:
    solved = Solved.at(data, model, weights)
    better = from_residuals(data, solved.templates, white_only=white_only)
    better = replace(better, stray_cycles2=stray_cycles2(data, model.spin_walk, weights.stray_cycles2))
    ratios = [np.log(new / old) for new, old in zip(better.scales, weights.scales, strict=False)]
    if (
        len(better.scales) == len(weights.scales)
        and better.stray_cycles2 == weights.stray_cycles2
        and np.array_equal(better.kept, weights.kept)
        and np.abs(np.concatenate(ratios)).max() < np.log(_SAME_SCALE)
    ):
        return solved
    return Solved.at(data, model, better)


def _breaks(data: Data, model: Model) -> list[tuple[int, int]]:
    """Each step's order, and for a jump the stretch that it comes before."""
    return [
        (step.order, int(np.searchsorted(data.time_s, step.time_s)) if step.order == Order.JUMP else 0)
        for course in (model.spin, model.gain)
        for step in course.steps
    ]


def _tidied(model: Model, time_s: Floats) -> Model:
    """A jump by a whole turn is a slip in the unwrapping, and changes nothing."""
    steps = [
        replace(s, size=s.size - round(s.size)) if s.order == Order.JUMP else s
        for s in _merged(model.spin.steps, time_s)
    ]
    gain = replace(model.gain, steps=_merged(model.gain.steps, time_s))
    return replace(model, spin=replace(model.spin, steps=tuple(steps)), gain=gain)


def _merged(steps: tuple[Step, ...], time_s: Floats) -> tuple[Step, ...]:
    """A jump inside a stretch looks like one before it and one after it. They are one, and that stretch is wild."""

    def are_twins(one: Step, other: Step) -> bool:
        if one.order == other.order == Order.JUMP:
            return bool(abs(np.searchsorted(time_s, one.time_s) - np.searchsorted(time_s, other.time_s)) <= 1)
        return (one.order, one.time_s) == (other.order, other.time_s)

    merged: list[Step] = []
    for step in steps:
        if twin := next((other for other in merged if are_twins(step, other)), None):
            merged[merged.index(twin)] = replace(
                max(step, twin, key=lambda one: abs(one.size)), size=step.size + twin.size
            )
        else:
            merged.append(step)
    return tuple(merged)
