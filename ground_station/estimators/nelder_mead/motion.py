"""The polhode's motion over one batch, as the ephemeris states it. Times are seconds from the end of the batch."""

import math

import numpy as np

from ground_station.estimators.acquisition import SHORTEST_PERIOD_S, Undecided
from ground_station.estimators.polhode import RigidPolhode
from protocol.instrument import Floats
from protocol.messages import Polhode

_QUARTER_CYCLES = np.linspace(0, 0.25, 33)  # the other three quarters mirror it, and γ is smooth


class Motion:
    """The polhode over a batch, with the shape that it has at the middle and a phase that follows the stated drift."""

    def __init__(self, ephemeris: Polhode, end_s: float, span_s: float) -> None:
        self.ephemeris, self._age_s = ephemeris, end_s - ephemeris.time_s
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

    def added_hz(self, time_s: float) -> float:
        """Return f_z − C1 = (ρ − 1) f_p: the mean of the paper's eq. 2, less f_p. Its eq. 1 prints the other sign."""
        return (self.shape_at(time_s).rho - 1) * self.frequency_hz(time_s)
