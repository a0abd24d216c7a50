"""A damped rotor's state months on, without integrating all the way there.

Each time φ_p passes a multiple of π, ℓ2 is zero, and the state is one number: the energy e = ℓ1². What the next half
turn does is a smooth function of e. So it is integrated at a few energies, interpolated, and then repeated.
"""

import math
from bisect import bisect_right
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from protocol.instrument import Floats
from spacecraft_sim.physics.equations import integrate, until_angle

_DIGITS = 13  # of the interpolation; the integration itself keeps about twelve
_KEPT_EVERY = 64  # half turns between saved crossings: trades memory against the steps that a look-up repeats
_LEAST_ENERGY = 1e-200  # far below any effect, and its square root's square is still a number


class _Crossing(NamedTuple):
    u: float
    half_turns: int
    energy: float
    extra_spin_rad: float


class LapMap:
    def __init__(self, start: Floats, ratio: float, kappa: float) -> None:
        self._ratio, self._kappa = ratio, kappa
        half_turns = math.floor(start[3] / math.pi) + 1
        u, (l1, _, _, _, extra_spin_rad) = until_angle(start, half_turns * math.pi, ratio, kappa)
        self._kept = [_Crossing(u, half_turns, float(l1**2), float(extra_spin_rad))]
        self._most_energy = float(l1**2)
        # The period is infinite at e = 1 − Q². A Chebyshev series converges at a rate set by the distance to that.
        digits_per_term = math.acosh(2 * ratio / self._most_energy - 1) / math.log(10)
        self._degrees = np.arange(math.ceil(_DIGITS / digits_per_term) + 2)
        nodes = chebyshev.chebpts1(len(self._degrees))
        values = [self._half_turn(energy) for energy in (nodes + 1) / 2 * self._most_energy]
        self._series = chebyshev.chebfit(nodes, values, self._degrees[-1])

    def state_at(self, u: float) -> Floats:
        """Return the rotor's state at `u`, which must be at least one lap after the start."""
        crossing = self._kept[bisect_right(self._kept, u, key=attrgetter("u")) - 1]
        while (following := self._after(crossing)).u < u:
            crossing = following
            if crossing.half_turns == self._kept[-1].half_turns + _KEPT_EVERY:
                self._kept.append(crossing)
        l1 = (-1) ** crossing.half_turns * math.sqrt(crossing.energy)
        angles = [crossing.half_turns * math.pi, crossing.extra_spin_rad]
        start, rest_u = np.array([l1, 0, math.sqrt(1 - crossing.energy), *angles]), u - crossing.u
        return integrate(start, rest_u, self._ratio, self._kappa)(np.array([rest_u]))[:, 0]

    def _half_turn(self, energy: float) -> list[float]:
        """Integrate half a turn, and return the u it takes, the part of the energy it leaves and the spin it adds."""
        start = np.array([math.sqrt(energy), 0, math.sqrt(1 - energy), 0, 0])
        u, (l1, _, _, _, extra_spin_rad) = until_angle(start, math.pi, self._ratio, self._kappa)
        return [u, l1**2 / energy, extra_spin_rad]

    def _after(self, crossing: _Crossing) -> _Crossing:
        x = min(2 * crossing.energy / self._most_energy - 1, 1.0)
        u, part_left, extra_spin_rad = (np.cos(self._degrees * math.acos(x)) @ self._series).tolist()
        energy = max(crossing.energy * part_left, _LEAST_ENERGY)
        return _Crossing(crossing.u + u, crossing.half_turns + 1, energy, crossing.extra_spin_rad + extra_spin_rad)
