"""The polhode that an ephemeris states: the rigid rotor's in closed form, and its motion over a batch."""

import math

import numpy as np
from scipy.special import ellipj, ellipk, elliprf, elliprj

from ground_station.estimators.acquisition.period import SHORTEST_PERIOD_S
from ground_station.estimators.results import Undecided
from protocol.instrument import Floats
from protocol.messages import Polhode

_QUARTER_CYCLES = np.linspace(0, 0.25, 33)  # the other three quarters mirror it, and γ is smooth


class RigidPolhode:
    """The motion of a torque-free rigid rotor, in Jacobi elliptic functions.

    With α² = Q²/(1 − Q²), k² = α² tan²γ_min and τ = 4K(k²)p, the momentum in the body frame is

    ℓ = (sin γ_min cn τ, sin γ_min √(1 + α²) sn τ, cos γ_min dn τ).

    For a damped rotor, γ_min may have a value for each phase that will be asked for.
    """

    def __init__(self, q2: float, gamma_min_rad: float | Floats) -> None:
        self._alpha2 = q2 / (1 - q2)
        self._k2 = self._alpha2 * np.tan(gamma_min_rad) ** 2
        if np.any(self._k2 >= 1):
            raise ValueError("the ephemeris describes a rotor that does not spin about I3")
        self._sin, self._cos = np.sin(gamma_min_rad), np.cos(gamma_min_rad)
        self.rhos = self._extra_spin(np.ones(1), np.zeros(1)) / (math.pi / 2)  # G's turns in a lap, for each γ_min
        self.rho = float(self.rhos[0])

    def angles(self, phase_cycles: Floats) -> tuple[Floats, Floats, Floats]:
        """Return γ, φ_p (unwrapped) and the spin G that the polhode adds (paper, eq. 2, integrated), in radians."""
        halves = np.rint(2 * phase_cycles)
        sn, cn, dn, _ = np.array(ellipj(4 * ellipk(self._k2) * (phase_cycles - halves / 2), self._k2))
        across = math.sqrt(1 + self._alpha2) * sn
        gamma = np.arctan2(self._sin * np.hypot(cn, across), self._cos * dn)
        return gamma, np.arctan2(across, cn) + math.pi * halves, self._extra_spin(sn, cn) + math.pi * self.rhos * halves

    def _extra_spin(self, sn: Floats, cn: Floats) -> Floats:
        """Return G = Π(−α²; am τ | k²)/(cos γ_min √(1 − Q²)) within a quarter period, by Carlson's forms."""
        dn2 = 1 - self._k2 * sn**2
        carlson_f, carlson_j = elliprf(cn**2, dn2, 1), elliprj(cn**2, dn2, 1, 1 + self._alpha2 * sn**2)
        third = sn * carlson_f - self._alpha2 / 3 * sn**3 * carlson_j
        return np.asarray(third * math.sqrt(1 + self._alpha2) / self._cos)


class Motion:
    """The polhode over a batch, with the shape that it has at the middle and a phase that follows the stated drift.

    Times are seconds from the end of the batch.
    """

    def __init__(self, ephemeris: Polhode, end_s: float, span_s: float) -> None:
        self.ephemeris, self._age_s, self._span_s = ephemeris, end_s - ephemeris.time_s, span_s
        self.shape = self.shape_at(-span_s / 2)
        gamma_rad, polhode_angle_rad, _ = self.shape.angles(_QUARTER_CYCLES)
        self.sin_gamma = math.sin(float(gamma_rad.mean()))
        # ⟨1 − cos γ⟩ over φ_p: how far the harmonics' mean frequency lies above f_z, in units of f_p.
        self.mean_offset = float(np.trapezoid(1 - np.cos(gamma_rad), polhode_angle_rad)) / (math.pi / 2)

    def shape_at(self, time_s: float) -> RigidPolhode:
        gamma_rad = self.ephemeris.gamma_min_rad + self.ephemeris.gamma_min_rate_rad_per_s * (self._age_s + time_s)
        try:
            return RigidPolhode(self.ephemeris.q2, max(gamma_rad, 0))
        except ValueError as error:
            raise Undecided(str(error)) from None

    def frequency_hz(self, time_s: float) -> float:
        frequency_hz = self.ephemeris.frequency_hz + self.ephemeris.frequency_rate_hz_per_s * (self._age_s + time_s)
        if not 0 < frequency_hz < 1 / SHORTEST_PERIOD_S:
            raise Undecided(f"the ephemeris gives a polhode frequency outside 0 to {1e3 / SHORTEST_PERIOD_S:g} mHz")
        return frequency_hz

    def phase_cycles(self, time_s: Floats) -> Floats:
        age_s, ephemeris = self._age_s + time_s, self.ephemeris
        return ephemeris.phase_cycles + (ephemeris.frequency_hz + ephemeris.frequency_rate_hz_per_s * age_s / 2) * age_s

    @property
    def added_rates(self) -> tuple[float, float]:
        """What the polhode adds to C1 and C2 (paper, eq. 15) to make f_z at the end, and its decay."""
        return self.added_hz(0), (self.added_hz(-self._span_s) - self.added_hz(0)) / self._span_s

    def added_hz(self, time_s: float) -> float:
        """Return f_z − C1 = (ρ − 1) f_p: the mean of the paper's eq. 2, less f_p. Its eq. 1 prints the other sign."""
        return (self.shape_at(time_s).rho - 1) * self.frequency_hz(time_s)
