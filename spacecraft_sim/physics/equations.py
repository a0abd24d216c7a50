"""The rotor's equations of motion, in u = d1·θ. The state is (ℓ1, ℓ2, ℓ3, φ_p, G)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from protocol.instrument import Floats

Path = Callable[[Floats], Floats]  # the state as a function of u


def integrate(start: Floats, span_u: float, ratio: float, kappa: float) -> Path:
    """Return the state as a function of u, up to `span_u`. `ratio` is 1 − Q², and `kappa` the damping's strength."""
    # The angles restart at zero, or their size would loosen the relative tolerance.
    angles = np.array([0, 0, 0, *start[3:]])
    solution = _solve(start - angles, span_u, ratio, kappa).sol
    return lambda u: np.asarray(solution(u), dtype=float) + angles[:, None]


def until_angle(start: Floats, angle_rad: float, ratio: float, kappa: float) -> tuple[float, Floats, Path]:
    """Integrate until φ_p reaches `angle_rad`, and return the u that has passed, the state then and the path to it."""

    def short_by(_u: float, state: Floats) -> float:
        return angle_rad - float(state[3])

    short_by.terminal = True  # type: ignore[attr-defined]
    solution = _solve(start, math.inf, ratio, kappa, events=short_by)
    return float(solution.t[-1]), solution.y[:, -1], solution.sol


def _solve(start: Floats, span_u: float, ratio: float, kappa: float, **options: Any) -> Any:
    def rates(_u: float, state: Floats) -> list[float]:
        l1, l2, l3, _, _ = state.tolist()
        energy, across = l1 * l1 + ratio * l2 * l2, l1 * l1 + l2 * l2
        d1 = -ratio * l2 * l3 - kappa * (1 - energy) * l1
        d2 = l1 * l3 - kappa * (ratio - energy) * l2
        d3 = (ratio - 1) * l1 * l2 + kappa * energy * l3
        return [d1, d2, d3, (l1 * d2 - l2 * d1) / across, energy / across]

    tilt = math.hypot(start[0], start[1])
    tolerances = 1e-13 * np.array([tilt, tilt, 1, 1, 1])
    return solve_ivp(
        rates, (0, span_u), start, method="DOP853", rtol=1e-12, atol=tolerances, dense_output=True, **options
    )
