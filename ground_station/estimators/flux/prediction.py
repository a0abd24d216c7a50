"""What the fitted process says of the flux: its map, and the scale factor. Both are linear in the harmonics."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.circles import Phases
from ground_station.estimators.flux.likelihood import Likelihood
from ground_station.estimators.flux.pattern import PoleKernel, Probe, variance
from protocol.instrument import Floats

_STEP_S = 60  # about fifty points in the quickest of the paper's polhode periods
_INFLATION = 1.25  # for the errors of the attitudes, which the posterior takes as exact; set on 27 simulated rotors
_LONGITUDES, _LATITUDES = 120, 15  # 3° is about the width of a fluxon's step
_LONGITUDES_PER_SIGMA = 3  # the map's sigma changes by only some percent from one longitude to the next
_SIGMAS_AT_ONCE = 240  # bounds the memory that their covariances take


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
    half_sigma_v = np.hypot(half_sigma_v, _position_error_v(half_v, latitude_rad, relative_sigma, phase_sigma_cycles))
    # Z is odd, so the far half of the band mirrors the near one.
    volts, sigma_volts = (
        sign * np.hstack([half_v, -half_v[::-1]]),
        _INFLATION * np.hstack([half_sigma_v, half_sigma_v[::-1]]),
    )
    return Pattern(latitude_rad, longitude_rad, volts, sigma_volts, time_s, sign * gain * slope, gain * slope_sigma)


def _position_error_v(volts: Floats, latitude_rad: Floats, relative_sigma: float, phase_sigma_cycles: float) -> Floats:
    north_v_per_rad, east_v_per_rad = np.gradient(volts, latitude_rad, math.tau / _LONGITUDES)
    north_v = north_v_per_rad * latitude_rad[:, None] * relative_sigma
    return np.asarray(np.hypot(north_v, east_v_per_rad * math.tau * phase_sigma_cycles))


def _posterior(fitted: Likelihood, probe: Probe, attitudes: Rotation, sharing: int = 1) -> tuple[Floats, Floats]:
    """Return the mean and the sigma. Sigmas cost far more, so `sharing` neighbours take that of the middle one."""
    kernel, alpha, mean, explained = PoleKernel(probe, fitted.harmonics, fitted.power_v2), fitted.alpha(), [], []
    for first in range(0, len(attitudes), step := sharing * _SIGMAS_AT_ONCE):
        covariance = kernel.between(attitudes[first : first + step], fitted.attitudes)
        mean.append(covariance @ alpha.ravel())
        explained.append(np.sum(fitted.whiten(covariance[sharing // 2 :: sharing].T) ** 2, axis=0))
    left = variance(probe, fitted.power_v2) - np.concatenate(explained)
    return np.concatenate(mean), np.sqrt(np.maximum(left, 0)).repeat(sharing)
