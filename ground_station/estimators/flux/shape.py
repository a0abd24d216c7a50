"""The polhode as it was measured, with its errors, and whether an ephemeris agrees with it."""

import math
from dataclasses import dataclass

import numpy as np

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.parameters import Path
from protocol.instrument import Floats
from protocol.messages import Polhode

_ANY_PHASE_CYCLES = 0.5 / math.sqrt(12)  # the sigma of a phase that could be anywhere in its half cycle
_CLEAR_STRETCH_SIGMAS = 4  # a polhode that is less clearly oval has no phase
_DISAGREEMENT_SIGMAS = 5  # so that chance almost never discredits a good ephemeris
# An ephemeris states no error for its shape. These are allowed it: they are about what a day of flight should give.
_ALLOWED_Q2, _ALLOWED_GAMMA_DEG, _ALLOWED_PHASE_DEG = 0.01, 0.3, 1.0
_ALLOWED_MICROHERTZ = 0.001  # for carrying its frequency forward in a straight line


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The measured polhode, with the fields of a polhode message."""

    time_s: float
    frequency_hz: float
    frequency_sigma_hz: float
    frequency_rate_hz_per_s: float
    q2: float
    q2_sigma: float
    gamma_min_rad: float
    gamma_min_sigma_rad: float
    gamma_min_rate_rad_per_s: float
    phase_cycles: float
    phase_sigma_cycles: float

    @classmethod
    def of(cls, path: Path, covariance: Floats, timing: Timing, frequency_sigma_hz: float) -> "Shape":
        """Build the shape at the coherent fit's end. `covariance` is that of the path's size and its two stretches."""
        angle_rad = 2 * math.tau * path.phase_cycles
        size, along, across = np.array(
            [[1, 0, 0], [0, math.cos(angle_rad), math.sin(angle_rad)], [0, -math.sin(angle_rad), math.cos(angle_rad)]]
        )
        along_sigma, across_sigma, log_sin_sigma = (
            math.sqrt(direction @ covariance @ direction) for direction in (along, across, size - along / 2)
        )
        is_oval = path.stretch > _CLEAR_STRETCH_SIGMAS * max(along_sigma, across_sigma)
        first_rad, last_rad = path.gamma_min_rad(np.array([-1.0, 1.0])).tolist()
        span_s = timing.model.span_s
        return cls(
            time_s=timing.end_s,
            frequency_hz=timing.lock.polhode_frequency_hz,
            frequency_sigma_hz=frequency_sigma_hz,
            frequency_rate_hz_per_s=float(2 * timing.model.polhode_cycles[2] / (span_s / 2) ** 2),  # at midspan
            q2=path.q2,
            q2_sigma=2 * (1 - path.q2) * (along_sigma if is_oval else math.hypot(along_sigma, across_sigma)),
            gamma_min_rad=last_rad,
            gamma_min_sigma_rad=math.tan(last_rad) * log_sin_sigma,
            gamma_min_rate_rad_per_s=(last_rad - first_rad) / span_s,
            phase_cycles=path.phase_cycles,
            phase_sigma_cycles=across_sigma / path.stretch / (2 * math.tau) if is_oval else _ANY_PHASE_CYCLES,
        )

    def as_ephemeris(self) -> Polhode:
        """Return the values that an ephemeris would state."""
        return Polhode(**{name: getattr(self, name) for name in Polhode.model_fields})

    def disagreement(self, stated: Polhode) -> str | None:
        """Say how this ephemeris disagrees with the measured polhode, or return None if it agrees."""
        age_s = self.time_s - stated.time_s
        frequency_hz = stated.frequency_hz + stated.frequency_rate_hz_per_s * age_s
        gamma_deg = math.degrees(stated.gamma_min_rad + stated.gamma_min_rate_rad_per_s * age_s)
        phase_cycles = stated.phase_cycles + (stated.frequency_hz + frequency_hz) / 2 * age_s
        nearest_cycles = self.phase_cycles + (phase_cycles - self.phase_cycles + 0.25) % 0.5 - 0.25
        frequency_sigma_hz = math.hypot(self.frequency_sigma_hz, stated.frequency_sigma_hz)
        phase_sigma_cycles = math.hypot(self.phase_sigma_cycles, stated.frequency_sigma_hz * age_s)
        measured_deg, sigma_deg = math.degrees(self.gamma_min_rad), math.degrees(self.gamma_min_sigma_rad)
        # Each has a name, the stated value, the measured one, a sigma and an allowance.
        for name, theirs, ours, sigma, allowed in (
            (
                "f_p is {:.4f} µHz",
                1e6 * frequency_hz,
                1e6 * self.frequency_hz,
                1e6 * frequency_sigma_hz,
                _ALLOWED_MICROHERTZ,
            ),
            ("Q² is {:.3f}", stated.q2, self.q2, self.q2_sigma, _ALLOWED_Q2),
            ("γ_min is {:.2f}°", gamma_deg, measured_deg, sigma_deg, _ALLOWED_GAMMA_DEG),
            (
                "the phase is {:.1f}°",
                360 * nearest_cycles,
                360 * self.phase_cycles,
                360 * phase_sigma_cycles,
                _ALLOWED_PHASE_DEG,
            ),
        ):
            if abs(theirs - ours) > max(_DISAGREEMENT_SIGMAS * sigma, allowed):
                said, found = name.format(theirs), name.format(ours).partition(" is ")[2]
                return f"the ephemeris disagrees with the measured polhode: it says {said}, and the data say {found}"
        return None
