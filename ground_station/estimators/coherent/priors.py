"""The moves of the hyperparameters in the template's priors. Each keeps to a geometric grid, so spectra are cached."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from ground_station.estimators.coherent.model import Model, Priors

GridMove: TypeAlias = Callable[[Model], list[Model]]

_TYPICAL_DAMPING_PER_DAY = 2.0**-7  # γ falls by e in 128 days
_WEAK_DAMPING_PER_DAY = 2.0**-12  # tried on a rotor that seems rigid
_DAMPING_RANGE_PER_DAY = (2.0**-16, 2.0)  # from γ falling by e in 180 years, as good as rigid, to half a day
_MAY_BE_RIGID = 2.0**-9  # γ's relative change in half the span, under which a rigid rotor is tried too
_DAMPING_RATIO = 2.0  # between neighbours on the grid; a finer one would take more trials to cross
_DAMPING_THRESHOLD = 6.0  # with the search's margin, damping must be 3000 times likelier than none
_GAMMA_RATIO = 1.2  # finer than damping's, since the number of sidebands grows with sin γ
_SIN_GAMMA_RANGE = (1e-5, 2.0)  # above 1 stands for a sharper pattern than the spectrum assumes
_WIDEST_FIRST_SIN_GAMMA = 0.45  # wider templates are costly, and a misfit soon asks for them
_LONG_MOVE = 2  # points of the grid at once for a misfit, since each trial solves all the templates again


def threshold(priors: Priors) -> float:
    return _DAMPING_THRESHOLD if priors.damping_per_day else 0.0


def first_priors(sin_gamma: float, mean_offset: float) -> Priors:
    """Start just above the measured width. A prior that is too wide costs only time, and one too narrow misfits."""
    point = math.ceil(math.log(min(max(sin_gamma, _SIN_GAMMA_RANGE[0]), _WIDEST_FIRST_SIN_GAMMA), _GAMMA_RATIO)) + 1
    return Priors(_GAMMA_RATIO**point, _TYPICAL_DAMPING_PER_DAY, mean_offset)


def much_wider(model: Model) -> list[Model]:
    """Widen each prior by several points of its grid, for a template that is too stiff."""
    damping = max(model.priors.damping_per_day * _DAMPING_RATIO**_LONG_MOVE, _TYPICAL_DAMPING_PER_DAY)
    return [*_with_damping(model, damping), *wider(model, _LONG_MOVE)]


def has_strong_damping(model: Model) -> bool:
    return model.priors.damping_per_day >= _TYPICAL_DAMPING_PER_DAY * _DAMPING_RATIO**_LONG_MOVE


def with_typical_damping(model: Model) -> list[Model]:
    """Take back damping that is far stronger than most rotors have."""
    return _with_damping(model, _TYPICAL_DAMPING_PER_DAY) if has_strong_damping(model) else []


def _more_damping(model: Model) -> list[Model]:
    return _with_damping(model, model.priors.damping_per_day * _DAMPING_RATIO or _WEAK_DAMPING_PER_DAY)


def _less_damping(model: Model) -> list[Model]:
    if not model.priors.damping_per_day:
        return []
    weaker = _with_damping(model, model.priors.damping_per_day / _DAMPING_RATIO)
    rigid = model.with_priors(model.priors._replace(damping_per_day=0.0))
    return [rigid, *weaker] if model.damping < _MAY_BE_RIGID else weaker


def _with_damping(model: Model, per_day: float) -> list[Model]:
    least, most = _DAMPING_RANGE_PER_DAY
    return [model.with_priors(model.priors._replace(damping_per_day=per_day))] if least <= per_day <= most else []


def wider(model: Model, points: int = 1) -> list[Model]:
    sin_gamma = _GAMMA_RATIO ** (round(math.log(model.priors.sin_gamma, _GAMMA_RATIO)) + points)
    least, most = _SIN_GAMMA_RANGE
    return [model.with_priors(model.priors._replace(sin_gamma=sin_gamma))] if least <= sin_gamma <= most else []


GRID_MOVES: tuple[GridMove, ...] = (partial(wider, points=-1), _less_damping, wider, _more_damping)
