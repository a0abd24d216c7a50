"""The paper's Nelder–Mead search in two dimensions. Coordinates are in units of each axis's tolerance."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from protocol.instrument import Floats

ROUNDS = 3  # the paper's
_GRID_SIDE = 20  # the paper's
_GRID_AXIS = np.arange(_GRID_SIDE) - (_GRID_SIDE - 1) / 2
_GRID = np.stack(np.meshgrid(_GRID_AXIS, _GRID_AXIS), axis=-1).reshape(-1, 2)
_EXPANSION = 2  # the standard simplex's
_FIRST_SIZE = 0.25  # of the limit, so that the first simplex fits inside the region wherever it starts
_RESTART_SIZE = _GRID_SIDE / 2  # the reach of the grid that found the lower point
_MAX_RESTARTS = 20  # ends the search on a cost so flat that rounding keeps offering lower points


def search(cost: Callable[[Floats], Floats], start: Floats, limit: Floats, path: list[Floats]) -> Floats:
    """Find the minimum of `cost`, which takes points as rows, within ±`limit`. `path` collects the vertices tried.

    Each round runs the simplex over the whole region from the best point so far. It then tries one more
    expansion and a 20×20 grid at the tolerances, and restarts if either finds something lower. A round that
    ends within the tolerances of where it began is the last, since the next would only repeat it.
    """
    best = start
    for _ in range(ROUNDS):
        began, size = best, limit * _FIRST_SIZE
        for _ in range(_MAX_RESTARTS):
            vertices = _simplex(cost, best, size, limit, path)
            best, middle = vertices[0], vertices[:2].mean(axis=0)
            trials = np.vstack([best, middle + _EXPANSION * (middle - vertices[2]), best + _GRID]).clip(-limit, limit)
            lowest = int(np.argmin(cost(trials)))
            if lowest == 0:
                break
            best, size = trials[lowest], np.full(2, _RESTART_SIZE)
        if np.abs(best - began).max() < 1:
            break
    return best


def _simplex(
    cost: Callable[[Floats], Floats], start: Floats, size: Floats, limit: Floats, path: list[Floats]
) -> Floats:
    """Run one simplex to convergence, and return its final vertices, best first."""
    inward = np.where(start > 0, -size, size)

    def evaluate(point: Floats) -> float:
        path.append(point.copy())
        return float(cost(point[None])[0])

    result = minimize(
        evaluate,
        start,
        method="Nelder-Mead",
        bounds=list(zip(-limit, limit, strict=True)),
        options={"initial_simplex": np.vstack([start, start + np.diag(inward)]), "xatol": 1, "fatol": np.inf},
    )
    return np.asarray(result.final_simplex[0])
