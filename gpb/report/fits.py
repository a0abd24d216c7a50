"""The figures that show how each fit came to its result."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from gpb.report.traces import Figure, dots
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Residuals
from ground_station.estimators.nelder_mead.fit import Search, SimplexSolution
from ground_station.estimators.nelder_mead.minimum import REGION_RAD
from protocol.instrument import Floats


@singledispatch
def own_figures(solution: object) -> list[Figure]:
    """Return the figures that are particular to this kind of fit. By default there are none."""
    return []


@own_figures.register
def _of_nelder_mead(solution: SimplexSolution) -> list[Figure]:
    return [_j2_surface(solution.search)] if solution.search else []


@own_figures.register
def _of_coherent(solution: CoherentSolution) -> list[Figure]:
    if not solution.residuals:
        return []
    hours, residual_v = solution.residuals.time_s / 3600, solution.residuals.first_harmonic_v
    traces = [
        dots("phase_difference", hours, residual_v.real * 1e6) | {"name": "real"},
        dots("snapshot_fit", hours, residual_v.imag * 1e6) | {"name": "imaginary"},
    ]
    caption = "What the coherent fit leaves of the first harmonic. A good fit leaves only noise."
    marks = (
        [(c.earliest_s / 3600, c.latest_s / 3600, c.kind) for c in solution.timing.changes] if solution.timing else []
    )
    return [
        *_timing_figures(solution.residuals, marks),
        Figure("Residuals", caption, traces, "mission time (h)", "residual (µV)"),
    ]


def _timing_figures(residuals: Residuals, marks: Sequence[tuple[float, float, str]]) -> list[Figure]:
    def figure(title: str, caption: str, values: Floats, y_title: str) -> Figure:
        trace = dots("coherent", residuals.time_s / 3600, values) | {"showlegend": False}
        return Figure(title, caption, [trace], "mission time (h)", y_title, marks=marks)

    caption = "Each stretch's phase, less that of the present frequency and decay. A step is a jump, a kink or a bend."
    figures = [figure("Timing residuals", caption, residuals.timing_cycles * 1e6, "phase (µcycles)")]
    if residuals.steps_cycles.any():
        caption = "The same with the steps taken out. What is left is the clock, torque and noise."
        wander = residuals.timing_cycles - residuals.steps_cycles
        figures.append(figure("Without the steps", caption, wander * 1e6, "phase (µcycles)"))
    return [*figures, figure("Gain", "Each stretch's gain, against the present one.", residuals.gain * 100, "gain (%)")]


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
