"""Choosing the template's priors by the evidence. They move on ladders, so that their spectra can be cached."""

import math
from collections.abc import Callable
from dataclasses import replace

from ground_station.estimators.coherent.model import Priors
from ground_station.estimators.coherent.rounds import Round, Solved, improve
from ground_station.estimators.coherent.settling import solved_and_weighted

TYPICAL_DAMPING = 2.0**-8  # γ falling by e in 120 days, over a day
_DAMPING_RUNG = 2.0
_DAMPING_RANGE = (2.0**-17, 2.0**-1)
_WEAK_DAMPING = 2.0**-13  # tried on a rotor that seems rigid
_TO_BELIEVE_DAMPING = 8.0  # it must be 3000 times likelier than none
_GAMMA_RUNG = 1.2
_SIN_GAMMA_RANGE = (1e-5, 2.0)  # above 1 stands for a sharper pattern than the spectrum assumes
_UP, _DOWN = 1, -1
_LEAP_RUNGS = 3
_MOST_LEAPS = 3  # from a typical damping to the top of its ladder
_CLEAR_GAIN = 2.0  # in the logarithm of the evidence, to take a rung


def on_the_ladder(sin_gamma: float) -> float:
    """The next rung up. A prior that is too wide costs only time, and one too narrow can misplace a flux change."""
    least, most = _SIN_GAMMA_RANGE
    return float(_GAMMA_RUNG ** math.ceil(math.log(min(max(sin_gamma, least), most), _GAMMA_RUNG)))


def wider(priors: Priors) -> list[list[Priors]]:
    """Leaps of several rungs up each ladder, for a template that is far too stiff."""
    leap = _DAMPING_RUNG**_LEAP_RUNGS
    dampings = [max(priors.damping * leap, TYPICAL_DAMPING) * leap**count for count in range(_MOST_LEAPS)]
    sin_gamma = priors.sin_gamma * _GAMMA_RUNG**_LEAP_RUNGS
    return [
        [replace(priors, damping=damping) for damping in dampings if damping <= _DAMPING_RANGE[1]],
        [replace(priors, sin_gamma=sin_gamma)] if sin_gamma <= _SIN_GAMMA_RANGE[1] else [],
    ]


def a_rung_wider(priors: Priors) -> Priors:
    return _next_gamma(priors, _UP) or priors


def baseline(last: Round) -> Round:
    """The same model at the weights under which rivals are compared. Misfit must not pass for noise there."""
    solved = solved_and_weighted(last.solved.data, last.model, last.solved.weights, white_only=True)
    return improve(solved, search=False)


def choose_priors(best: Round) -> Round:
    """From a `baseline`."""
    if best.model.priors.damping:
        rigid = _trial(best, replace(best.model.priors, damping=0.0))
        best = rigid if rigid.cost < best.cost + _TO_BELIEVE_DAMPING else _climb(best, _next_damping, _UP)
    best = _climb(best, _next_gamma, _DOWN)
    if not best.model.priors.damping:
        trial = _trial(best, replace(best.model.priors, damping=_WEAK_DAMPING))
        if trial.cost < best.cost - _TO_BELIEVE_DAMPING:
            return _climb(trial, _next_damping, _UP)
    return best


def _trial(base: Round, priors: Priors) -> Round:
    return improve(Solved.at(base.solved.data, base.model.with_priors(priors), base.solved.weights), search=False)


def _climb(best: Round, next_rung: Callable[[Priors, int], Priors | None], likelier: int) -> Round:
    """In the `likelier` direction while the evidence rises, or failing that in the other."""
    start = best
    for direction in (likelier, -likelier):
        while (priors := next_rung(best.model.priors, direction)) is not None:
            trial = _trial(best, priors)
            if trial.cost > best.cost - _CLEAR_GAIN:
                break
            best = trial
        if best is not start:
            break
    return best


def _next_damping(priors: Priors, direction: int) -> Priors | None:
    damping = priors.damping * _DAMPING_RUNG**direction
    return replace(priors, damping=damping) if _DAMPING_RANGE[0] <= damping <= _DAMPING_RANGE[1] else None


def _next_gamma(priors: Priors, direction: int) -> Priors | None:
    sin_gamma = _GAMMA_RUNG ** (round(math.log(priors.sin_gamma, _GAMMA_RUNG)) + direction)
    return replace(priors, sin_gamma=sin_gamma) if _SIN_GAMMA_RANGE[0] <= sin_gamma <= _SIN_GAMMA_RANGE[1] else None
