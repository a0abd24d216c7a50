"""The rigid rotor's polhode in closed form, from the four numbers of an ephemeris."""

import math

import numpy as np
from scipy.special import ellipj, ellipk, elliprf, elliprj

from protocol.instrument import Floats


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
        return (
            gamma,
            np.arctan2(across, cn) + math.pi * halves,
            self._extra_spin(sn, cn) + math.pi * self.rhos * halves,
        )

    def _extra_spin(self, sn: Floats, cn: Floats) -> Floats:
        """Return G = Π(−α²; am τ | k²)/(cos γ_min √(1 − Q²)) within a quarter period, by Carlson's forms."""
        dn2 = 1 - self._k2 * sn**2
        third = sn * elliprf(cn**2, dn2, 1) - self._alpha2 / 3 * sn**3 * elliprj(
            cn**2, dn2, 1, 1 + self._alpha2 * sn**2
        )
        return np.asarray(third * math.sqrt(1 + self._alpha2) / self._cos)
