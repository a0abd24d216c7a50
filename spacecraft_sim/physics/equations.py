"""The rotor's equations of motion in u = d1·θ, and their integration. The state is (ℓ1, ℓ2, ℓ3, φ_p, G)."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

from protocol.instrument import Floats

Path = Callable[[Floats], Floats]  # the state as a function of u
_DIGITS = 13  # of the interpolation; the integration itself keeps about twelve
_KEPT_EVERY = 64  # half turns between saved crossings: trades memory against the steps that a look-up repeats
_WAYPOINTS = chebyshev.chebpts1(48)  # within a half turn; enough for the energy's ripple at the scenario's limit on k²
_LEAST_ENERGY = 1e-200  # far below any effect, and its square root's square is still a number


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


class _Crossing(NamedTuple):
    u: float
    half_turns: int
    energy: float
    extra_spin_rad: float


class LapMap:
    """A damped rotor's state months on, without integrating all the way there.

    Each time φ_p passes a multiple of π, ℓ2 is zero, and the state is one number: the energy e = ℓ1². What the next
    half turn does is a smooth function of e. So it is integrated at a few energies, interpolated, and then repeated.
    """

    def __init__(self, start: Floats, ratio: float, kappa: float) -> None:
        self._ratio, self._kappa = ratio, kappa
        half_turns = math.floor(start[3] / math.pi) + 1
        u, (l1, _, _, _, extra_spin_rad), _ = until_angle(start, half_turns * math.pi, ratio, kappa)
        self._latest = _Crossing(u, half_turns, float(l1**2), float(extra_spin_rad))
        self._kept = [self._latest]
        self._most_energy = float(l1**2)
        # The period is infinite at e = 1 − Q². A Chebyshev series converges at a rate set by the distance to that.
        digits_per_term = math.acosh(2 * ratio / self._most_energy - 1) / math.log(10)
        nodes = chebyshev.chebpts1(math.ceil(_DIGITS / digits_per_term) + 2)
        self._degrees = np.arange(len(nodes), dtype=float)
        ends, ripples = zip(*map(self._half_turn, (nodes + 1) / 2 * self._most_energy), strict=True)
        self._series = chebyshev.chebfit(nodes, ends, len(nodes) - 1)
        ripple_series = chebyshev.chebfit(_WAYPOINTS, np.transpose(ripples), len(_WAYPOINTS) - 1)
        self._ripple_series = chebyshev.chebfit(nodes, ripple_series.T, len(nodes) - 1)
        self._interpolated = lru_cache(maxsize=1)(self._interpolate)  # once the polhode has died away, all are alike

    def energy_at(self, u: float) -> float:
        """Return the energy of `state_at(u)`, as precisely, and with no integration."""
        crossing = self._crossing_before(u)
        x = self._place(crossing.energy)
        along = min(2 * (u - crossing.u) / self._interpolated(x)[0] - 1, 1.0)
        ripple = np.cos(self._degrees * math.acos(x)) @ self._ripple_series
        return crossing.energy * float(ripple @ np.cos(np.arange(len(ripple)) * math.acos(along)))

    def state_at(self, u: float) -> Floats:
        """Return the rotor's state at `u`, which must be at least one lap after the start."""
        crossing = self._crossing_before(u)
        l1 = (-1) ** crossing.half_turns * math.sqrt(crossing.energy)
        angles = [crossing.half_turns * math.pi, crossing.extra_spin_rad]
        start, rest_u = np.array([l1, 0, math.sqrt(1 - crossing.energy), *angles]), u - crossing.u
        return integrate(start, rest_u, self._ratio, self._kappa)(np.array([rest_u]))[:, 0]

    def _half_turn(self, energy: float) -> tuple[list[float], Floats]:
        """Integrate half a turn.

        Return the u it takes, the part of the energy it leaves and the spin it adds; and that part at each waypoint.
        """
        start = np.array([math.sqrt(energy), 0, math.sqrt(1 - energy), 0, 0])
        u, (l1, _, _, _, extra_spin_rad), path = until_angle(start, math.pi, self._ratio, self._kappa)
        way = path((_WAYPOINTS + 1) / 2 * u)
        return [u, l1**2 / energy, extra_spin_rad], (way[0] ** 2 + self._ratio * way[1] ** 2) / energy

    def _crossing_before(self, until_u: float) -> _Crossing:
        kept = self._kept[bisect_right(self._kept, until_u, key=attrgetter("u")) - 1]
        u, half_turns, energy, extra_spin_rad = self._latest if kept.u < self._latest.u < until_u else kept
        while True:
            span_u, part_left, added_rad = self._interpolated(self._place(energy))
            if u + span_u >= until_u:
                self._latest = _Crossing(u, half_turns, energy, extra_spin_rad)
                return self._latest
            u, half_turns, extra_spin_rad = u + span_u, half_turns + 1, extra_spin_rad + added_rad
            energy = max(energy * part_left, _LEAST_ENERGY)
            if half_turns == self._kept[-1].half_turns + _KEPT_EVERY:
                self._kept.append(_Crossing(u, half_turns, energy, extra_spin_rad))

    def _place(self, energy: float) -> float:
        """Return where this energy lies in the series' range of ±1."""
        return min(2 * energy / self._most_energy - 1, 1.0)

    def _interpolate(self, x: float) -> list[float]:
        ends: list[float] = (np.cos(self._degrees * math.acos(x)) @ self._series).tolist()
        return ends
