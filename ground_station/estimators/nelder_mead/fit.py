"""Stage 4, the paper's third: C1 and C2 from the snapshots and an ephemeris. docs/science.md has the method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_station.estimators import acquisition
from ground_station.estimators.acquisition import Lock, Undecided
from ground_station.estimators.nelder_mead import simplex
from ground_station.estimators.nelder_mead.j2 import J2, Observability, compress
from ground_station.estimators.polhode import RigidPolhode
from ground_station.estimators.results import Fit
from ground_station.estimators.series import Series, merge, rough_frequency, trusted
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Complexes, Floats
from protocol.messages import Polhode

DEGREES = range(15, 26, 2)  # l_max; much lower, and the error is hundreds of nanohertz
HARMONICS = np.arange(1, 10, 2)
REGION_RAD = 0.3  # of spin phase at the ends of the batch, on each axis; the nearest false minimum is at π
_TOLERANCE_HZ = 5e-12
_LEAST_SNAPSHOTS = 170  # about two bursts; the model's rank takes up nearly all of one
# What the model leaves is smooth in the polhode phase, so it averages down more slowly than noise would.
# The figure was set on simulated rotors; the benchmark checks it on others.
_SNAPSHOTS_PER_RESIDUAL = 10
_MAX_RESIDUAL = 0.05  # of the first harmonic
_MAX_SIGMA_HZ = 10e-9  # three sigmas are the paper's 30 nHz


@dataclass(frozen=True)
class Search:
    """The cost surface and the first simplex's way down it, for plots."""

    cost: J2
    path_rad: Floats
    half_span_s: float


@dataclass(frozen=True)
class SimplexSolution:
    fit: Fit
    lock: Lock | None = None  # where the next fit starts; set only when the fit is ok
    search: Search | None = None


class _Motion:
    """The ephemeris over one batch. Its shape is that of the middle, and its phase follows the stated drift."""

    def __init__(self, ephemeris: Polhode, end_s: float, span_s: float) -> None:
        self._ephemeris, self._age_s = ephemeris, end_s - ephemeris.time_s
        self.shape = self.shape_at(-span_s / 2)
        gamma_rad, polhode_angle_rad, _ = self.shape.angles(np.linspace(0, 0.25, 33))
        self.sin_gamma = math.sin(float(gamma_rad.mean()))
        self.mean_offset = float(np.trapezoid(1 - np.cos(gamma_rad), polhode_angle_rad)) / (math.pi / 2)

    def shape_at(self, time_s: float) -> RigidPolhode:
        gamma = self._ephemeris.gamma_min_rad + self._ephemeris.gamma_min_rate_rad_per_s * (self._age_s + time_s)
        try:
            return RigidPolhode(self._ephemeris.q2, max(gamma, 0))
        except ValueError as error:
            raise Undecided(str(error)) from None

    def frequency_hz(self, time_s: float) -> float:
        frequency_hz = self._ephemeris.frequency_hz + self._ephemeris.frequency_rate_hz_per_s * (self._age_s + time_s)
        if not 0 < frequency_hz < 1 / acquisition.SHORTEST_PERIOD_S:
            raise Undecided("the ephemeris gives a polhode frequency outside 0 to 2.5 mHz")
        return frequency_hz

    def phase_cycles(self, time_s: Floats) -> Floats:
        age_s, ephemeris = self._age_s + time_s, self._ephemeris
        return ephemeris.phase_cycles + (ephemeris.frequency_hz + ephemeris.frequency_rate_hz_per_s * age_s / 2) * age_s

    def added_hz(self, time_s: float) -> float:
        """f_z − C1 = (ρ − 1) f_p."""
        return (self.shape_at(time_s).rho - 1) * self.frequency_hz(time_s)


def nelder_mead(
    frames: Harmonics, snapshots: Harmonics, ephemeris: Polhode, previous: SimplexSolution | None = None
) -> SimplexSolution | None:
    """None when there is no usable snapshot. As in the paper, the frames only give the start."""
    snapshots, frames = trusted(snapshots), trusted(frames)
    if not len(snapshots):
        return None
    end_s = float(snapshots.time_s[-1])
    series = merge([snapshots], end_s)
    both = merge([frames[(frames.time_s >= snapshots.time_s[0]) & (frames.time_s <= end_s)], snapshots], end_s)
    rough_hz, rough_sigma_hz = rough_frequency(both)
    span_s = abs(float(series[0].time_s[0]))
    rough = Fit(
        time_s=end_s, frequency_hz=rough_hz, frequency_sigma_hz=rough_sigma_hz, span_s=span_s, data_count=len(snapshots)
    )
    try:
        if len(snapshots) < _LEAST_SNAPSHOTS:
            raise Undecided(f"{len(snapshots)} snapshots are too few; {_LEAST_SNAPSHOTS} are needed")
        motion = _Motion(ephemeris, end_s, span_s)
        period_s = 1 / motion.frequency_hz(-span_s / 2)
        acquisition.require_revisits(series[0].time_s, period_s)
        if previous and previous.lock and 0 <= end_s - previous.fit.time_s < previous.fit.span_s:
            try:
                return _solve(series, rough, previous.lock.after(end_s - previous.fit.time_s), motion, ephemeris)
            except Undecided:
                pass  # lock is lost, so search afresh
        return _solve(
            series, rough, acquisition.lock_on(both, period_s, rough_hz, motion.mean_offset), motion, ephemeris
        )
    except Undecided as doubt:
        return SimplexSolution(replace(rough, reason=str(doubt)))


def factor(series: list[Series], lock: Lock, shape: RigidPolhode, phase_cycles: Floats) -> Complexes:
    """J2's factors about `lock`, indexed by l_max and harmonic."""
    time_s = series[0].time_s
    gamma_rad, polhode_angle_rad, extra_spin_rad = shape.angles(phase_cycles)
    # φ_s = θ + G, and the mean of G − φ_p is already part of f_z.
    spin_rad = 2 * np.pi * (lock.turns(time_s) % 1 - (shape.rho - 1) * phase_cycles) + extra_spin_rad
    observability, x = Observability(gamma_rad, polhode_angle_rad, DEGREES[-1]), 1 - 2 * time_s / time_s[0]
    each = [
        compress(one.value_v * np.exp(-1j * one.n * spin_rad), x, observability, one.n, DEGREES)
        for one in series[: len(HARMONICS)]
    ]
    return np.stack(each, axis=1)


def _solve(series: list[Series], rough: Fit, lock: Lock, motion: _Motion, ephemeris: Polhode) -> SimplexSolution:
    time_s, half_s = series[0].time_s, rough.span_s / 2
    factors = factor(series, lock, motion.shape, motion.phase_cycles(time_s))
    # From (a, b) to the frequency at the end and the decay rate.
    to_rates = np.array([[1, 2], [0, -2 / half_s]]) / (2 * np.pi * half_s)
    tolerance_rad = _TOLERANCE_HZ / to_rates[0]

    def search(cost: J2, start_rad: Floats, path: list[Floats] | None = None) -> Floats:
        found = simplex.search(
            lambda p: cost(p * tolerance_rad), start_rad / tolerance_rad, REGION_RAD / tolerance_rad, path
        )
        if np.abs(found * tolerance_rad).max() > 0.99 * REGION_RAD:
            raise Undecided("J2 has no minimum inside the search region")
        return np.asarray(found * tolerance_rad)

    plain, path = J2(factors[-1], HARMONICS), [np.zeros(2)]
    first = search(plain, np.zeros(2), path)
    points, covariances, residuals_v2 = [], [], []
    for at_degree in factors:
        # The model is the limit, and it fits some harmonics far better, so each is weighted by its own residual.
        residual_v2 = np.sum(np.abs(J2(at_degree, HARMONICS).residuals(first[None])) ** 2, axis=(1, 2))
        noise_v2 = [one.variance_v2.sum() for one in series[: len(HARMONICS)]]
        cost = J2(at_degree / np.sqrt(np.maximum(residual_v2, noise_v2))[:, None, None], HARMONICS)
        points.append(search(cost, first))
        derivatives = cost.derivatives(points[-1]).reshape(-1, 2)
        covariances.append(np.linalg.pinv((derivatives.conj().T @ derivatives).real) / 2)
        residuals_v2.append(residual_v2[0] / len(time_s))
    residual_v = math.sqrt(np.mean(residuals_v2))
    if residual_v > _MAX_RESIDUAL * np.sqrt(np.mean(np.abs(series[0].value_v) ** 2)):
        raise Undecided("the snapshots do not fit the ephemeris")

    rates = np.array(points) @ to_rates.T
    frequency_hz, decay = (np.array([lock.frequency_hz, lock.decay_rate_hz_per_s]) + rates.mean(axis=0)).tolist()
    misfit = np.diag(to_rates @ np.mean(covariances, axis=0) @ to_rates.T) / (len(time_s) / _SNAPSHOTS_PER_RESIDUAL)
    # An error in f_p moves f_z by the harmonics' mean sideband, ⟨1 − cos γ⟩, times that error.
    from_ephemeris = np.array([1, 0.25 / half_s]) * motion.mean_offset * ephemeris.frequency_sigma_hz
    # The columns are those of one γ. As γ shrinks, each sideband's phase creeps by about γ′ sin γ.
    from_damping = np.array([1, 0.25 / half_s]) * motion.sin_gamma * ephemeris.gamma_min_rate_rad_per_s / (2 * np.pi)
    sigma_hz, decay_sigma = np.sqrt(rates.var(axis=0, ddof=1) + misfit + from_ephemeris**2 + from_damping**2).tolist()
    lock = Lock(frequency_hz, decay, motion.frequency_hz(0))
    acquisition.require_clear_multiple(
        acquisition.mean_offset(series, lock),
        expected=motion.mean_offset,
        expected_sigma=0,
        sin_gamma=motion.sin_gamma,
        coverage=acquisition.phase_coverage(time_s, lock.polhode_frequency_hz),
    )
    fit = replace(
        rough,
        frequency_hz=frequency_hz,
        frequency_sigma_hz=sigma_hz,
        decay_rate_hz_per_s=decay,
        decay_rate_sigma_hz_per_s=decay_sigma,
        c1_hz=frequency_hz - motion.added_hz(0),
        c2_hz_per_s=decay + (motion.added_hz(0) - motion.added_hz(-rough.span_s)) / rough.span_s,
        polhode_frequency_hz=lock.polhode_frequency_hz,
        polhode_frequency_sigma_hz=ephemeris.frequency_sigma_hz,
        residual_rms_v=residual_v,
    )
    shown = Search(plain, np.array(path) * tolerance_rad, half_s)
    if sigma_hz > _MAX_SIGMA_HZ:
        return SimplexSolution(replace(fit, reason="the bursts revisit too few polhode phases"), search=shown)
    return SimplexSolution(fit, lock, shown)
