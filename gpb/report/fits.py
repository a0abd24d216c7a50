"""The figures that show how each fit came to its result."""

from functools import singledispatch

import numpy as np

from gpb.report.traces import Figure, dots
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.nelder_mead.fit import REGION_RAD, Search, SimplexSolution


@singledispatch
def own_figures(solution: object) -> list[Figure]:
    """None by default: every fit is in the table and in the spin-down figure."""
    return []


@own_figures.register
def _of_nelder_mead(solution: SimplexSolution) -> list[Figure]:
    return [_j2_surface(solution.search)] if solution.search else []


@own_figures.register
def _of_coherent(solution: CoherentSolution) -> list[Figure]:
    if not solution.residuals:
        return []
    time_s, residual_v = solution.residuals
    traces = [
        dots("phase_difference", time_s / 3600, residual_v.real * 1e6) | {"name": "real"},
        dots("snapshot_fit", time_s / 3600, residual_v.imag * 1e6) | {"name": "imaginary"},
    ]
    caption = "What the coherent fit leaves of the first harmonic. A good fit leaves only noise."
    return [Figure("Residuals", caption, traces, "mission time (h)", "residual (µV)")]


def _j2_surface(search: Search) -> Figure:
    axis_rad = np.linspace(-REGION_RAD, REGION_RAD, 81)
    cost = search.cost(np.stack(np.meshgrid(axis_rad, axis_rad), axis=-1).reshape(-1, 2)).reshape(81, 81)
    to_nhz, to_phz_per_s = 1e9 / (2 * np.pi * search.half_span_s), -1e12 / (np.pi * search.half_span_s**2)
    surface = {
        "type": "contour",
        "x": axis_rad * to_nhz,
        "y": axis_rad * to_phz_per_s,
        "z": np.log10(cost),
        "colorscale": "Blues",
        "ncontours": 24,
        "line": {"width": 0.3},
        "colorbar": {"title": {"text": "log₁₀ J2 (V²)"}},
    }
    x, y = search.path_rad[:, 0] * to_nhz, search.path_rad[:, 1] * to_phz_per_s
    path = {
        "type": "scatter",
        "mode": "lines+markers",
        "name": "simplex",
        "x": x,
        "y": y,
        "marker": {"size": 5, "color": "#e0451f"},
    }
    caption = "The search region at l_max = 25, about its starting point, and each vertex that the simplex tried."
    return Figure("The J2 surface", caption, [surface, path], "change in C1 at mid-span (nHz)", "change in C2 (pHz/s)")
