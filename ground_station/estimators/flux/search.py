"""The likeliest parameters: from a coarse grid by Fisher scoring on ever more data, or in two steps from the last."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import RADIUS_RATIO
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.likelihood import Circles, Likelihood
from ground_station.estimators.flux.parameters import Impossible, Parameters, Path, Sizes
from ground_station.estimators.flux.pattern import Kernel, Probe, spectrum
from protocol.instrument import Floats


class Level(NamedTuple):
    circles: int
    highest_harmonic: int
    most_steps: int


# The cost grows as the cube of circles times harmonics, so the early steps take few of each.
COARSE, MEDIUM, FINE = Level(24, 7, 25), Level(44, 15, 10), Level(80, 25, 3)
FOR_THE_MAP = Level(110, 25, 0)  # its matrix takes 65 MB

# The priors on the path's small terms are wide enough not to bias them, and their floors keep them above zero.
_PRIOR_SIGMAS, _LEAST_PRIOR_RAD, _LEAST_DAMPING = 5, 1e-4, 1e-3
_GRID_GAMMA_DEG = (1.5, 4, 8, 14, 22, 32, 45)  # a finer grid would start nearer, and take longer
_GRID_AZIMUTHS = 12  # in half a turn; the other half only changes Z's sign
_GRID_FLOOR = 0.05  # of the signal, times sin γ; about the misfit half a cell from the truth
_GRID_STRETCHES = ((0.0, 1), (0.35, 6), (0.8, 10))  # and in how many directions: Q² of 0, 0.5 and 0.8
_STARTS_PER_GRID = 2  # the best point may lead to a false maximum, and each further start costs a search
_CONVERGED = 0.5  # the rise in log-likelihood that another step is expected to give; ½ is one sigma
_MOST_HALVINGS = 5  # a step that still lowers the posterior at a sixteenth of its length ends the search
# The trust region: longer steps converge sooner, but rely further on the quadratic model.
_LONGEST_STEP = Parameters(Path(0.4, 0.2, 0.2, 0.3, *[0.05] * 5), Sizes(1, 0.5, 3, 3, 3)).vector
# When the last step of a warm survey is enough.
_MOST_LINEAR_RISE = 5000  # in the log-likelihood; a step of 100 sigmas still ends within a fraction of one
_MOST_MISFIT = 1.25  # the ratio either way between the variance that is left and the one that the sizes expect
# In the warm step itself.
_LARGE_SIZE_SIGMA = 1e-3  # of `log_size`; below it the determinant moves the polhode by under a formal sigma
_WIDEST_CIRCLE_SPACING_RAD = 0.02  # along the polhode; with wider gaps, more circles improve the scale factor


class Prior(NamedTuple):
    centre: Floats
    width: Floats

    @classmethod
    def of(cls, circles: Circles, timing: Timing, polhode_sigma_hz: float) -> "Prior":
        """Build the prior. The coherent fit's errors bound the path's small terms; the others are only kept finite."""
        damping = _PRIOR_SIGMAS * timing.model.damping + _LEAST_DAMPING
        rad_per_hz = _PRIOR_SIGMAS * math.pi * timing.model.span_s
        polhode_rad = rad_per_hz * polhode_sigma_hz + _LEAST_PRIOR_RAD
        spin_rad = rad_per_hz * timing.frequency_sigma_hz + _LEAST_PRIOR_RAD
        flux_v2, smoothness = 2 * math.log(circles.rms_v), math.log(-math.log(RADIUS_RATIO))
        sizes = Sizes(flux_v2, smoothness, math.log(circles.variance_v2[:, 0].mean()) - 2, -24, -24)
        path_widths = Path(10, 10, 10, 100, damping, polhode_rad, polhode_rad, spin_rad, spin_rad)
        return cls(Parameters(Path(-2), sizes).vector, Parameters(path_widths, Sizes(2, 1, 3, 3, 3)).vector)

    def log_density(self, parameters: Parameters) -> float:
        return float(-np.sum(((parameters.vector - self.centre) / self.width) ** 2) / 2)


class Optimum(NamedTuple):
    parameters: Parameters
    covariance: Floats  # of the path's terms; a step that was still to come counts as error
    for_the_map: Likelihood | None = None  # if the search has already made it


def starts(circles: Circles, prior: Prior) -> Iterator[Parameters]:
    """Yield the best points of a grid over round polhodes, and then of grids over ever more oval ones."""
    circles, usual = chosen(circles, COARSE), Parameters.from_vector(prior.centre).sizes
    harmonics = Probe.harmonics(circles.n)
    kernel = Kernel(harmonics, harmonics, math.exp(usual.flux_v2) * spectrum(usual.radius_ratio))
    for stretch, directions in _GRID_STRETCHES:
        tried = []
        for gamma_deg, direction, k in itertools.product(_GRID_GAMMA_DEG, range(directions), range(_GRID_AZIMUTHS)):
            size, oval = math.sin(math.radians(gamma_deg)), stretch * np.exp(2j * math.pi * direction / directions)
            path = Path(math.log(size), oval.real, oval.imag, math.pi * k / _GRID_AZIMUTHS)
            point = Parameters(path, usual._replace(floor_v2=usual.flux_v2 + 2 * math.log(_GRID_FLOOR * size)))
            with suppress(Impossible):
                tried.append((Likelihood(circles, point, kernel).value, point))
        yield from (point for _, point in sorted(tried, reverse=True)[:_STARTS_PER_GRID])


def chosen(circles: Circles, level: Level) -> Circles:
    return circles[circles.spread(level.circles)].up_to(level.highest_harmonic)


def climb(circles: Circles, level: Level, start: Parameters, prior: Prior) -> Optimum:
    here = Likelihood(chosen(circles, level), start)
    for count in itertools.count(1):
        score, information = here.score_and_information()
        score -= (here.parameters.vector - prior.centre) / prior.width**2
        information += np.diag(prior.width**-2.0)
        step = _bounded_step(score, information)
        if step @ score / 2 < _CONVERGED:
            break
        shorter = (_better(here, step / 2**halvings, prior) for halvings in range(_MOST_HALVINGS))
        if count == level.most_steps or not (better := next(filter(None, shorter), None)):
            break
        here = better
    covariance, path = _inverse(information) + np.outer(step, step), slice(len(Path._fields))
    return Optimum(here.parameters, covariance[path, path])


def refine(circles: Circles, start: Parameters, prior: Prior) -> Optimum | None:
    """Follow the path from the last survey's in two Gauss–Newton steps. Return None if they do not make it fit.

    The first, on few circles, mends the phases that were extrapolated. The circles of the second serve the map too.
    """
    start = _path_step(chosen(circles, MEDIUM), start, prior)[0].parameters
    needed = math.tau * math.exp(start.path.log_size) / _WIDEST_CIRCLE_SPACING_RAD
    level = FOR_THE_MAP._replace(circles=int(np.clip(needed, FINE.circles, FOR_THE_MAP.circles)))
    there, covariance, rise = _path_step(chosen(circles, level), start, prior)
    is_enough = rise < _MOST_LINEAR_RISE and 1 / _MOST_MISFIT < np.mean(there.whitened**2) < _MOST_MISFIT
    return Optimum(there.parameters, covariance, there) if is_enough else None


def _path_step(circles: Circles, start: Parameters, prior: Prior) -> tuple[Likelihood, Floats, float]:
    """Take one step. Return where it leads, the path's covariance, and the rise in the log-likelihood.

    The sizes stay as they are, and the determinant counts as constant, so the covariance need not be inverted.
    """
    here, path = Likelihood(circles, start), slice(len(Path._fields))
    moves, stiffness = here.whitened_moves(), prior.width[path] ** -2.0
    covariance = _inverse(moves.T @ moves + np.diag(stiffness))
    determinant_matters = covariance[0, 0] > _LARGE_SIZE_SIGMA**2  # on a narrow polhode
    score = here.score_and_information()[0][path] if determinant_matters else moves.T @ here.whitened
    score -= stiffness * (start.vector - prior.centre)[path]
    step = covariance @ score
    return here.stepped(step, moves), covariance, float(step @ score / 2)


def _bounded_step(score: Floats, information: Floats) -> Floats:
    """Return the scoring step, stiffening each term that would go too far. The others keep their whole steps."""
    while (excess := np.abs(step := (covariance := _inverse(information)) @ score) / _LONGEST_STEP).max() > 1:
        worst = int(excess.argmax())
        information = information.copy()
        information[worst, worst] += (1.1 * excess[worst] - 1) / covariance[worst, worst]
    return np.asarray(step)


def _better(here: Likelihood, step: Floats, prior: Prior) -> Likelihood | None:
    try:
        there = Likelihood(here.circles, Parameters.from_vector(here.parameters.vector + step))
    except (Impossible, np.linalg.LinAlgError):
        return None
    increase = there.value + prior.log_density(there.parameters) - here.value - prior.log_density(here.parameters)
    return there if increase > 0 else None


def _inverse(information: Floats) -> Floats:
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    return np.asarray(np.linalg.inv(information * scale) * scale)
