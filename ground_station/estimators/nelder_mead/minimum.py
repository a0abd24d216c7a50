"""J2's minimum for each l_max, and the error of their mean.

A point is J2's (a, b), in radians. "Rates" are the pair (frequency at the end in Hz, decay rate in Hz/s).
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.nelder_mead import simplex
from ground_station.estimators.nelder_mead.j2 import HARMONICS, J2, Batch
from ground_station.estimators.polhode import Motion
from ground_station.estimators.results import Undecided
from protocol.instrument import Complexes, Floats, Ints

_LEAST_SNAPSHOTS = 170  # about two bursts; the model's rank takes up nearly all of one
_MAX_RESIDUAL = 0.05  # of the first harmonic; it guards against a wrong ephemeris, and was set on simulated rotors
REGION_RAD = 0.3  # of spin phase at the ends of the batch, on each axis; the nearest false minimum is at π
_AT_THE_EDGE = 0.99  # of the region; a search that ends beyond this was stopped by the bound
_TOLERANCE_HZ = 5e-12  # about what a day's noise allows, so that the search adds no error of its own
# What the model leaves is smooth in the polhode phase, so it averages down more slowly than noise would.
# The figure was set on simulated rotors; the benchmark checks it on others.
_SNAPSHOTS_PER_RESIDUAL = 10
# An error in frequency that comes from the ephemeris is taken to change by this part of itself in half the span.
# That keeps the decay's error bar from ignoring the ephemeris; it was set on simulated rotors.
_ERROR_DRIFT = 0.25


class Region:
    """The region that the simplex searches, for a batch that runs `half_span_s` either side of its middle."""

    def __init__(self, half_span_s: float) -> None:
        self.half_span_s = half_span_s
        # The phase a·x + b·x² has the slope a + 2b at the end, and the curvature 2b.
        self.to_rates = np.array([[1, 2], [0, -2 / half_span_s]]) / (2 * np.pi * half_span_s)
        self._tolerance_rad = _TOLERANCE_HZ / self.to_rates[0]

    def point_rad(self, rates: Floats) -> Floats:
        """Return the point for a change in the rates, or the centre if a step has put that outside the region."""
        point_rad = np.linalg.solve(self.to_rates, rates)
        return np.asarray(point_rad * (np.abs(point_rad).max() < _AT_THE_EDGE * REGION_RAD))

    def search(self, cost: J2, start_rad: Floats) -> tuple[Floats, Floats]:
        """Return the minimum, and the points that were tried from the start on."""
        unit_rad = self._tolerance_rad
        path = [start_rad / unit_rad]
        found_rad = unit_rad * simplex.search(lambda p: cost(p * unit_rad), path[0], REGION_RAD / unit_rad, path)
        if np.abs(found_rad).max() > _AT_THE_EDGE * REGION_RAD:
            raise Undecided("J2 has no minimum inside the search region")
        return found_rad, np.array(path) * unit_rad


class Minimum(NamedTuple):
    """J2's minimum for one l_max."""

    point_rad: Floats
    covariance_rad2: Floats  # if each harmonic's whole residual were one independent error
    residual_v2: Floats  # each harmonic's sum of squares, at the start of the search


class Found(NamedTuple):
    rates: Floats  # the change from those of the batch's lock
    sigmas: Floats
    residual_v: float  # the first harmonic's rms, over all l_max
    cost: J2  # the plain sum
    path_rad: Floats  # the first simplex's way down it


def require_enough(count: int, since: str = "") -> None:
    if count < _LEAST_SNAPSHOTS:
        raise Undecided(f"{count} snapshots{since} are too few; {_LEAST_SNAPSHOTS} are needed")


def minimise(batch: Batch, noise_v2: Floats, region: Region, motion: Motion, start_rad: Floats) -> Found:
    """Search the region: first the plain sum, and then a weighted one for each l_max."""
    factors = batch.factors()
    plain = J2(factors[-1], HARMONICS)
    first_rad, path_rad = region.search(plain, start_rad)
    minima = [weighted_minimum(at_degree, HARMONICS, noise_v2, region, first_rad) for at_degree in factors]
    residual_v = float(np.sqrt(np.mean([minimum.residual_v2[0] / len(batch.time_s) for minimum in minima])))
    if residual_v > _MAX_RESIDUAL * np.sqrt(np.mean(np.abs(batch.harmonics_v[1]) ** 2)):
        raise Undecided("the snapshots do not fit the ephemeris")
    return Found(*mean_rates(minima, region, motion, len(batch.time_s)), residual_v, plain, path_rad)


def weighted_minimum(factors: Complexes, n: Ints, noise_v2: Floats, region: Region, start_rad: Floats) -> Minimum:
    """Minimise J2 with each harmonic weighted by its own residual, since the model fits some far better than others.

    `noise_v2` is the sum of squares that noise alone gives each harmonic. No residual is believed to be less.
    """
    residual_v2 = np.sum(np.abs(J2(factors, n).residuals(start_rad[None])) ** 2, axis=(1, 2))
    cost = J2(factors / np.sqrt(np.maximum(residual_v2, noise_v2))[:, None, None], n)
    point_rad, _ = region.search(cost, start_rad)
    derivatives = cost.derivatives(point_rad).reshape(-1, 2)
    # Half of a complex residual lies along any one real direction.
    return Minimum(point_rad, np.linalg.pinv((derivatives.conj().T @ derivatives).real) / 2, residual_v2)


def mean_rates(minima: list[Minimum], region: Region, motion: Motion, snapshot_count: int) -> tuple[Floats, Floats]:
    """Return the change in the rates at the minima, averaged over l_max as in the paper, and its sigmas."""
    rates = np.array([minimum.point_rad for minimum in minima]) @ region.to_rates.T
    spread = rates.var(axis=0, ddof=1)  # the paper's error bar
    covariance_rad2 = np.mean([minimum.covariance_rad2 for minimum in minima], axis=0)
    independent_residuals = snapshot_count / _SNAPSHOTS_PER_RESIDUAL
    misfit = np.diag(region.to_rates @ covariance_rad2 @ region.to_rates.T) / independent_residuals
    per_hz = np.array([1, _ERROR_DRIFT / region.half_span_s])
    # An error in f_p moves f_z by the harmonics' mean sideband, ⟨1 − cos γ⟩, times that error.
    ephemeris = (per_hz * motion.mean_offset * motion.ephemeris.frequency_sigma_hz) ** 2
    # The columns are those of one γ. As γ shrinks, each sideband's phase creeps by about γ′ sin γ.
    damping = (per_hz * motion.sin_gamma * motion.ephemeris.gamma_min_rate_rad_per_s / (2 * np.pi)) ** 2
    return rates.mean(axis=0), np.sqrt(spread + misfit + ephemeris + damping)
