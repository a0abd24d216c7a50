"""What a fit says of the rotor: the polhode's shape, and the map and scale factor, both linear in the harmonics."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.likelihood import Likelihood
from ground_station.estimators.flux.parameters import Path, Phases
from ground_station.estimators.flux.pattern import PoleKernel, Probe, variance
from protocol.instrument import Floats
from protocol.messages import Polhode

_ANY_PHASE_CYCLES = 0.5 / math.sqrt(12)  # the sigma of a phase that could be anywhere in its half cycle
_CLEAR_STRETCH_SIGMAS = 4  # a polhode that is less clearly oval has no phase
_DISAGREEMENT_SIGMAS = 5  # so that chance almost never discredits a good ephemeris
# An ephemeris states no error for its shape. These are allowed it: they are about what a day of flight should give.
_ALLOWED_Q2, _ALLOWED_GAMMA_DEG, _ALLOWED_PHASE_DEG = 0.01, 0.3, 1.0
_ALLOWED_MICROHERTZ = 0.001  # for carrying its frequency forward in a straight line
_STEP_S = 60  # about fifty points in the quickest of the paper's polhode periods
_INFLATION = 1.25  # for the errors of the attitudes, which the posterior takes as exact; set on 27 simulated rotors
_LONGITUDES, _LATITUDES = 120, 15  # 3° is about the width of a fluxon's step
_LONGITUDES_PER_SIGMA = 3  # the map's sigma changes by only some percent from one longitude to the next
_SIGMAS_AT_ONCE = 240  # bounds the memory that their covariances take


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
        gamma_rad = stated.gamma_min_rad + stated.gamma_min_rate_rad_per_s * age_s
        phase_cycles = stated.phase_cycles + (stated.frequency_hz + frequency_hz) / 2 * age_s
        nearest_cycles = self.phase_cycles + (phase_cycles - self.phase_cycles + 0.25) % 0.5 - 0.25
        frequency_sigma_hz = math.hypot(self.frequency_sigma_hz, stated.frequency_sigma_hz)
        phase_sigma_cycles = math.hypot(self.phase_sigma_cycles, stated.frequency_sigma_hz * age_s)
        # Each is the stated value, the measured one and a sigma.
        frequencies_microhertz = 1e6 * np.array([frequency_hz, self.frequency_hz, frequency_sigma_hz])
        gammas_deg = np.degrees([gamma_rad, self.gamma_min_rad, self.gamma_min_sigma_rad])
        phases_deg = 360 * np.array([nearest_cycles, self.phase_cycles, phase_sigma_cycles])
        for name, form, (theirs, ours, sigma), allowed in (
            ("f_p", "{:.4f} µHz", frequencies_microhertz, _ALLOWED_MICROHERTZ),
            ("Q²", "{:.3f}", (stated.q2, self.q2, self.q2_sigma), _ALLOWED_Q2),
            ("γ_min", "{:.2f}°", gammas_deg, _ALLOWED_GAMMA_DEG),
            ("the phase", "{:.1f}°", phases_deg, _ALLOWED_PHASE_DEG),
        ):
            if abs(theirs - ours) > max(_DISAGREEMENT_SIGMAS * sigma, allowed):
                said, found = f"{name} is {form.format(theirs)}", form.format(ours)
                return f"the ephemeris disagrees with the measured polhode: it says {said}, and the data say {found}"
        return None


class Pattern(NamedTuple):
    """The map and the scale factor, with the fields of a flux message. The map has a row for each latitude."""

    latitude_rad: Floats
    longitude_rad: Floats
    volts: Floats
    sigma_volts: Floats
    time_s: Floats
    volts_per_rad: Floats
    sigma_volts_per_rad: Floats

    @property
    def relative_sigma(self) -> float:
        """The scale factor's rms sigma over its rms value."""
        return float(np.linalg.norm(self.sigma_volts_per_rad) / np.linalg.norm(self.volts_per_rad))

    @property
    def outline_v(self) -> Floats:
        """The map along the two edges of its band and its middle, which is enough to recognise it by."""
        return self.volts[:: _LATITUDES // 2]

    def turned_like(self, outline_v: Floats) -> "Pattern":
        """Return the sign and the half turn of longitude, neither of which can be known, that best match an outline."""
        volts, sigma_volts = (np.roll(grid, _LONGITUDES // 2, axis=1) for grid in (self.volts, self.sigma_volts))
        choices = [self, self._replace(volts=volts, sigma_volts=sigma_volts)]
        choices += [one._replace(volts=-one.volts, volts_per_rad=-one.volts_per_rad) for one in choices]
        return max(choices, key=lambda one: float(np.sum(one.outline_v * outline_v)))


def predict(
    fitted: Likelihood, timing: Timing, span_s: tuple[float, float], relative_sigma: float, phase_sigma_cycles: float
) -> Pattern:
    """Predict the map of the flux, and the scale factor over `span_s`, with their sigmas.

    `relative_sigma` is that of the polhode's size. The scale factor is a slope across the band, and shares it.
    """
    path = fitted.parameters.path
    time_s = _STEP_S * np.arange(span_s[0] // _STEP_S, span_s[1] // _STEP_S + 2)
    phases, gain = Phases.at(time_s, timing), np.exp(timing.model.gain.at(time_s - timing.end_s))
    slope, slope_sigma = _posterior(fitted, Probe.mean_slope(), path.attitudes(phases))
    slope_sigma = np.hypot(_INFLATION * slope_sigma, relative_sigma * math.sqrt(np.mean(slope**2)))
    sign = math.copysign(1, slope.mean())  # by convention, since it cannot be known

    gamma_max_rad = math.asin(math.sin(path.gamma_min_rad(phases.x).max()) * math.exp(path.stretch))
    latitude_rad = np.linspace(-gamma_max_rad, gamma_max_rad, _LATITUDES)
    longitude_rad = math.tau * np.arange(_LONGITUDES) / _LONGITUDES
    east, north = np.meshgrid(longitude_rad[: _LONGITUDES // 2] - math.tau * path.phase_cycles, latitude_rad)
    points = Rotation.from_euler("ZY", np.stack([east.ravel(), math.pi / 2 - north.ravel()], axis=1))
    half_v, half_sigma_v = np.reshape(_posterior(fitted, Probe.pole(), points, _LONGITUDES_PER_SIGMA), (2, *east.shape))
    # An error in the polhode's size or phase moves each point, by as much as the map's slope allows.
    north_v_per_rad, east_v_per_rad = np.gradient(half_v, latitude_rad, math.tau / _LONGITUDES)
    north_v = north_v_per_rad * latitude_rad[:, None] * relative_sigma
    half_sigma_v = np.hypot(half_sigma_v, np.hypot(north_v, east_v_per_rad * math.tau * phase_sigma_cycles))
    # Z is odd, so the far half of the band mirrors the near one.
    volts = sign * np.hstack([half_v, -half_v[::-1]])
    sigma_volts = _INFLATION * np.hstack([half_sigma_v, half_sigma_v[::-1]])
    return Pattern(latitude_rad, longitude_rad, volts, sigma_volts, time_s, sign * gain * slope, gain * slope_sigma)


def _posterior(fitted: Likelihood, probe: Probe, attitudes: Rotation, sharing: int = 1) -> tuple[Floats, Floats]:
    """Return the mean and the sigma. Sigmas cost far more, so `sharing` neighbours take that of the middle one."""
    kernel, alpha, mean, explained = PoleKernel(probe, fitted.harmonics, fitted.power_v2), fitted.alpha(), [], []
    for first in range(0, len(attitudes), step := sharing * _SIGMAS_AT_ONCE):
        covariance = kernel.between(attitudes[first : first + step], fitted.attitudes)
        mean.append(covariance @ alpha.ravel())
        explained.append(np.sum(fitted.whiten(covariance[sharing // 2 :: sharing].T) ** 2, axis=0))
    left = variance(probe, fitted.power_v2) - np.concatenate(explained)
    return np.concatenate(mean), np.sqrt(np.maximum(left, 0)).repeat(sharing)
