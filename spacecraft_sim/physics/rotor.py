"""An asymmetric rotor, by integrating its equations of motion. docs/science.md states them.

The independent variable is u = d1·θ, in which only the ratio d2/d1 = 1 − Q² matters. A lap is one polhode period.
"""

import math
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, Floats
from spacecraft_sim.physics.equations import LapMap, Path, integrate
from spacecraft_sim.scenario import Gyro

# The integrands are smooth, and 96 Gauss nodes reach rounding error up to the scenario's limit on k².
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_MOST_DAMPING_PER_LAP = 1.0  # κ × the period in u; stronger damping may stop φ_p turning, which the lap map needs
_Times = TypeVar("_Times", float, Floats)


class Attitude(NamedTuple):
    gamma_rad: Floats
    polhode_angle_rad: Floats  # φ_p, unwrapped
    extra_spin_rad: Floats  # G


class RigidEquivalent(NamedTuple):
    """The rigid rotor that has this one's energy at some instant."""

    frequency_hz: float  # f_z
    polhode_frequency_hz: float
    polhode_phase_cycles: float
    gamma_min_rad: float


class Rotor:
    def __init__(self, settings: Gyro, polhode_phase_cycles: float, spin_phase_cycles: float) -> None:
        self._ratio = 1 - settings.q2
        gamma_min_rad = math.radians(settings.gamma_min_deg)
        self._first_energy = math.sin(gamma_min_rad) ** 2
        self._period_u, self._rho = self._period(self._first_energy)
        self.c1_hz = settings.frequency_hz - (self._rho - 1) * settings.polhode_frequency_hz
        self.c2_hz_per_s = settings.decay_rate_hz_per_s * self.c1_hz / settings.frequency_hz
        self._u_per_turn = self._period_u * settings.polhode_frequency_hz / self.c1_hz
        self._spin_phase_cycles = spin_phase_cycles
        self._kappa = 0.0
        if settings.damping_days:
            # A small γ shrinks at κ(d1 + d2)/2 per radian of spin.
            u_per_s = self._u_per_turn * self.c1_hz
            self._kappa = 2 / ((1 + self._ratio) * u_per_s * settings.damping_days * DAY_S)

        start = np.array([math.sin(gamma_min_rad), 0, math.cos(gamma_min_rad), 0, 0])
        rigid_lap = integrate(start, self._period_u, self._ratio, 0.0)
        self._lap_starts = [rigid_lap(np.array([polhode_phase_cycles * self._period_u]))[:, 0]]
        self._lap = lru_cache(maxsize=4)(self._solve_lap)

    def turns(self, sample: int) -> float:
        """Return the spin phase (φ_s0 + θ)/2π less whole turns, in exact arithmetic: a year has too many for floats."""
        time_s = Fraction(sample, SAMPLE_RATE_HZ)
        whole = Fraction(self.c1_hz) * time_s - Fraction(self.c2_hz_per_s) * time_s**2 / 2
        return float(whole % 1) + self._spin_phase_cycles

    def attitude(self, time_s: Floats) -> Attitude:
        l1, l2, l3, polhode_angle, extra_spin = self._state(time_s)
        return Attitude(np.arctan2(np.hypot(l1, l2), l3), polhode_angle, extra_spin)

    def frequency_hz(self, time_s: float) -> float:
        """Return the f_z of `rigid_equivalent`. Where there is a lap map, it costs a hundredth as much."""
        if not self._kappa:
            return self._frequencies_hz(self._first_energy, time_s)[0]
        if (u := self._u(time_s)) > self._period_u and self._lap_map:
            return self._frequencies_hz(self._lap_map.energy_at(u), time_s)[0]
        return self.rigid_equivalent(time_s).frequency_hz

    def from_damping_hz(self, time_s: float) -> float:
        """Return how much faster the phase turns than that of `rigid_equivalent`: 0.17 nHz if γ falls by e in a day.

        Damping adds κQ² sin φ_p cos φ_p to dφ_p/du, and φ_p lingers where that is negative, or even stops there.
        This is the mean for a narrow polhode, which damping strong enough to matter soon makes it.
        """
        kappa, ratio = self._kappa, self._ratio
        rate_squared = ratio - (kappa * (1 - ratio) / 2) ** 2  # of φ_p, on average; negative if it stops
        lingering = kappa * math.sqrt(rate_squared) if rate_squared > 0 else math.sqrt(-rate_squared)
        rad_per_u = kappa * (kappa * (1 + ratio) / 2 - lingering) / (1 + kappa**2)
        return rad_per_u / math.tau * self._u_per_turn * (self.c1_hz - self.c2_hz_per_s * time_s)

    def rigid_equivalent(self, time_s: float) -> RigidEquivalent:
        l1, l2, _, polhode_angle, _ = self._state(np.array([time_s]))[:, 0].tolist()
        energy = l1**2 + self._ratio * l2**2 if self._kappa else self._first_energy
        half_laps, rest_rad = divmod(polhode_angle, math.pi)
        phase_cycles = half_laps / 2 + self._quadrature(energy, rest_rad)[0] / self._period(energy)[0]
        return RigidEquivalent(*self._frequencies_hz(energy, time_s), phase_cycles, math.asin(math.sqrt(energy)))

    def _frequencies_hz(self, energy: float, time_s: float) -> tuple[float, float]:
        """Return f_z and f_p."""
        period_u, rho = self._period(energy)
        spin_hz = self.c1_hz - self.c2_hz_per_s * time_s
        polhode_hz = spin_hz * self._u_per_turn / period_u
        return spin_hz + (rho - 1) * polhode_hz, polhode_hz

    def _u(self, time_s: _Times) -> _Times:
        return self._u_per_turn * (self.c1_hz - self.c2_hz_per_s * time_s / 2) * time_s

    def _period(self, energy: float) -> tuple[float, float]:
        """Return the polhode period in u of a rigid rotor with this energy, and ρ, the turns that G gains in it."""
        quarter_u, quarter_extra_spin = self._quadrature(energy, math.pi / 2)
        return 4 * quarter_u, quarter_extra_spin / (math.pi / 2)

    def _quadrature(self, energy: float, angle_rad: float) -> tuple[float, float]:
        """Return the u and G that pass as φ_p goes from 0 to `angle_rad` at constant energy e = ℓ1² + (1 − Q²)ℓ2².

        With w = cos²φ_p + (1 − Q²)sin²φ_p: ℓ3² = 1 − e/w, dφ_p/du = ℓ3·w and dG/du = w.
        """
        angle = (_NODES + 1) * angle_rad / 2
        w = np.cos(angle) ** 2 + self._ratio * np.sin(angle) ** 2
        step = _WEIGHTS * angle_rad / 2 / np.sqrt(1 - energy / w)
        return float((step / w).sum()), float(step.sum())

    def _state(self, time_s: Floats) -> Floats:
        u = self._u(time_s)
        laps = np.maximum(u // self._period_u, 0).astype(int)
        state = np.empty((5, len(time_s)))
        for lap in np.unique(laps).tolist():
            inside = laps == lap
            # A rigid rotor repeats its first lap, with the two angles moved on.
            state[:, inside] = self._lap(lap if self._kappa else 0)(u[inside] - lap * self._period_u)
            if not self._kappa:
                state[3:, inside] += 2 * math.pi * lap * np.array([[1], [self._rho]])
        return state

    def _solve_lap(self, lap: int) -> Path:
        return integrate(self._lap_start(lap), self._period_u, self._ratio, self._kappa)

    def _lap_start(self, lap: int) -> Floats:
        """Return the state at the start of a lap. It does not depend on which laps were asked for before."""
        if lap > 0 and self._lap_map:
            return self._lap_map.state_at(lap * self._period_u)
        while len(self._lap_starts) <= lap:
            previous = self._lap(len(self._lap_starts) - 1)
            self._lap_starts.append(previous(np.array([self._period_u]))[:, 0])
        return self._lap_starts[lap]

    @cached_property
    def _lap_map(self) -> LapMap | None:
        """The lap map, or None for damping so strong that φ_p may stop turning. Such a polhode has few laps."""
        is_gentle = self._kappa * self._period_u < _MOST_DAMPING_PER_LAP
        return LapMap(self._lap_starts[0], self._ratio, self._kappa) if is_gentle else None
