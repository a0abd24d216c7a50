"""Rounds until nothing moves any more."""

from dataclasses import replace

import numpy as np

from ground_station.estimators.acquisition import Undecided
from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.rounds import Round, Solved, improve
from ground_station.estimators.coherent.weights import Weights, from_residuals
from ground_station.estimators.timing.course import Order

NO_CONVERGENCE = "the fit did not converge"
_MAX_ROUNDS = 10
_ROUGH_ROUNDS = 4
# As χ² for each knot. What a step leaves undone is of second order: nothing, after one of five sigmas.
_SETTLED = 25.0
_NEARLY_SETTLED = 1e4  # a fit that ends above this has failed
_SAME_SCALE = 1.3  # weights that change by less than this factor are not worth solving the templates again


def settle(data: Data, model: Model, weights: Weights | None = None, *, roughly: bool = False) -> Round:
    """With no `weights` the model is new, and the first round looks for no steps.

    `roughly` gives up early and without complaint, for a model that may still lack a flux change.
    """
    search, weights = weights is not None, weights or Weights.stated(data)
    for _ in range(_ROUGH_ROUNDS if roughly else _MAX_ROUNDS):
        last = improve(solved_and_weighted(data, model, weights), search=search)
        last = last._replace(model=_without_whole_turns(last.model))
        if search and is_settled(last):
            return last
        model, weights, search = last.model, last.solved.weights, True
    if not roughly and not last.movement < _NEARLY_SETTLED:
        raise Undecided(NO_CONVERGENCE)
    return last


def is_settled(last: Round) -> bool:
    data = last.solved.data
    return last.movement < _SETTLED and _breaks(data, last.solved.model) == _breaks(data, last.model)


def solved_and_weighted(data: Data, model: Model, weights: Weights, *, white_only: bool = False) -> Solved:
    solved = Solved.at(data, model, weights)
    better = from_residuals(data, solved.templates, white_only=white_only)
    ratios = [np.log(new / old) for new, old in zip(better.scales, weights.scales, strict=False)]
    if (
        len(better.scales) == len(weights.scales)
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


def _without_whole_turns(model: Model) -> Model:
    """A jump by a whole turn is a slip in the unwrapping, and changes nothing."""
    steps = [replace(s, size=s.size - round(s.size)) if s.order == Order.JUMP else s for s in model.spin.steps]
    return replace(model, spin=replace(model.spin, steps=tuple(steps)))
