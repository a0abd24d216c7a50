"""The data, each snapshot a great circle of the rotor's flux, and how well the circles agree where they cross.

That is their marginal likelihood, with Z integrated out. With covariance K and α = K⁻¹y, a parameter that changes K by
K′ has the score (αᵀK′α − tr K⁻¹K′)/2. Two sizes have the average information (K′α)ᵀK⁻¹(K″α)/2 (Gilmour, Thompson and
Cullis, Biometrics 51, 1995). That would be far too sure of a narrow polhode, so the path has the Gauss–Newton
information, from how it moves the likeliest Z's harmonics.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack, solve_triangular

from ground_station.estimators.assumptions import low_pass_response
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.parameters import Parameters, Path, Phases
from ground_station.estimators.flux.pattern import DEGREES, Kernel, Probe, spectrum
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Bools, Complexes, Floats, Ints

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, spread evenly however many there are
_NEARBY = 6  # snapshots about as good in phase, among which the choice spreads over the day


@dataclass(frozen=True)
class Circles:
    """The harmonics before the filter and at the present gain: a row for each snapshot, a column for each odd n."""

    phases: Phases
    value_v: Complexes
    variance_v2: Floats  # of each real part

    @classmethod
    def of(cls, snapshots: Harmonics, timing: Timing) -> "Circles":
        gain = np.exp(timing.model.gain.at(snapshots.time_s - timing.end_s))
        seen_hz = timing.lock.frequency_hz - snapshots.roll_rate_hz
        response = gain[:, None] * low_pass_response(np.outer(seen_hz, snapshots.n))
        variance_v2 = (snapshots.variance_v2 + snapshots.line_variance_v2) / np.abs(response) ** 2
        return cls(Phases.at(snapshots.time_s, timing), snapshots.amplitude_v / response, variance_v2)

    @property
    def n(self) -> Ints:
        return 2 * np.arange(self.value_v.shape[1]) + 1

    @property
    def rms_v(self) -> float:
        return math.sqrt(np.mean(np.sum(np.abs(self.value_v) ** 2, axis=1)) / 2)

    @property
    def largest_gap_cycles(self) -> float:
        """The widest gap between the snapshots in polhode phase."""
        seen = np.sort(self.phases.polhode_cycles % 1)
        return float(np.diff(seen, append=seen[0] + 1).max())

    def __len__(self) -> int:
        return len(self.value_v)

    def __getitem__(self, rows: Ints | Bools) -> "Circles":
        return Circles(self.phases[rows], self.value_v[rows], self.variance_v2[rows])

    def up_to(self, highest: int) -> "Circles":
        columns = slice((highest + 1) // 2)
        return replace(self, value_v=self.value_v[:, columns].copy(), variance_v2=self.variance_v2[:, columns].copy())

    def spread(self, count: int) -> Ints:
        """Choose rows that are about even in polhode phase, with neighbours in phase from different times of day."""
        cycles, free = self.phases.polhode_cycles, np.ones(len(self), bool)
        for k in range(min(count, len(self))):
            apart_cycles = np.where(free, np.abs((cycles - k / count + 0.5) % 1 - 0.5), np.inf)
            nearest = np.argsort(apart_cycles)[:_NEARBY]
            nearest = nearest[apart_cycles[nearest] < apart_cycles[nearest[0]] + 0.25 / count]
            wanted_x = 2 * (k * _GOLDEN_RATIO % 1) - 1
            free[nearest[np.argmin(np.abs(self.phases.x[nearest] - wanted_x))]] = False
        return np.flatnonzero(~free)


class _Effect(NamedTuple):
    push: Floats  # K′α
    trace: float  # tr K⁻¹K′


class Likelihood:
    """The marginal likelihood at one point. Parameters far from any fit raise `Impossible` or `LinAlgError`."""

    def __init__(self, circles: Circles, parameters: Parameters, kernel: Kernel | None = None) -> None:
        self.circles, self.parameters, sizes = circles, parameters, parameters.sizes
        self.attitudes, self.harmonics = parameters.path.attitudes(circles.phases), Probe.harmonics(circles.n)
        self.power_v2 = math.exp(sizes.flux_v2) * spectrum(sizes.radius_ratio)
        self._y = circles.value_v.view(float)
        self._generators = _generators(circles.n)
        self._fitted_noise = self._noise_of_the_sizes()
        stated_noise = np.repeat(circles.variance_v2, 2, axis=1)[:, :, None] * np.eye(self._y.shape[1])
        self._noise = stated_noise + sum(self._fitted_noise)
        covariance = self._covariance(kernel or Kernel(self.harmonics, self.harmonics, self.power_v2))
        _diagonal_blocks(covariance, len(circles))[:] += self._noise
        # The transpose is the same matrix, in the order that LAPACK can overwrite.
        self._factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self.whitened = self.whiten(self._y.ravel())

    @property
    def value(self) -> float:
        return float(-self.whitened @ self.whitened / 2 - np.log(self._factor.diagonal()).sum())

    def whiten(self, columns: Floats) -> Floats:
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))

    def score_and_information(self) -> tuple[Floats, Floats]:
        alpha, turns_rad = self.alpha(), self.parameters.path.turns_rad(self.circles.phases)
        inverse = lapack.dpotri(self._factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        effects, with_slopes = self._of_the_sizes(alpha, inverse.T), self._with_slopes()
        moves = self._moves(alpha, with_slopes, turns_rad)
        pushes = np.array([effect.push.ravel() for effect in effects])
        path_score = moves @ alpha.ravel() - self._path_traces(inverse.T, with_slopes, turns_rad) / 2
        sizes_score = (pushes @ alpha.ravel() - [effect.trace for effect in effects]) / 2
        moves, pushes = self.whiten(moves.T), self.whiten(pushes.T)
        return np.concatenate([path_score, sizes_score]), block_diag(moves.T @ moves, pushes.T @ pushes / 2)

    def whitened_moves(self) -> Floats:
        """Return a column for each of the path's terms: what a unit step in it would take from `whitened`."""
        turns_rad = self.parameters.path.turns_rad(self.circles.phases)
        return self.whiten(self._moves(self.alpha(), self._with_slopes(), turns_rad).T)

    def stepped(self, step: Floats, whitened_moves: Floats) -> "Likelihood":
        """Return this after a short step of the path, with the same factor.

        The circles stay at their old `attitudes`, and their harmonics are corrected to what they would be there.
        """
        after = copy.copy(self)
        after.parameters = self.parameters._replace(path=Path(*(self.parameters.path + step).tolist()))
        after.whitened = self.whitened - whitened_moves @ step
        return after

    def _covariance(self, kernel: Kernel) -> Floats:
        return kernel.between(self.attitudes, self.attitudes).reshape(-1, self._y.size)

    def _noise_of_the_sizes(self) -> list[Floats]:
        """Return the covariances of the noise floor, phase noise and gain noise, with a block for each circle."""
        sizes, y = self.parameters.sizes, self._y
        turned = y @ self._generators[2].T
        return [
            math.exp(sizes.floor_v2) * np.tile(np.eye(y.shape[1]), (len(y), 1, 1)),
            math.exp(sizes.phase_rad2) * turned[:, :, None] * turned[:, None],
            math.exp(sizes.gain2) * y[:, :, None] * y[:, None],
        ]

    def alpha(self) -> Floats:
        alpha = solve_triangular(self._factor, self.whitened, lower=True, trans="T", check_finite=False)
        return np.asarray(alpha).reshape(self._y.shape)

    def _with_slopes(self) -> Floats:
        slopes = Kernel(Probe.slopes(int(self.circles.n[-1]) + 1), self.harmonics, self.power_v2)
        return slopes.between(self.attitudes, self.attitudes)

    def _moves(self, alpha: Floats, with_slopes: Floats, turns_rad: Floats) -> Floats:
        """Return how each of the path's terms moves the harmonics.

        Tilting a circle adds Z's slope to it. Turning it about its pole only shifts its harmonics' phases.
        """
        about_x, about_y, about_z = self._generators
        likely_slopes = with_slopes @ alpha.ravel()
        likely = self._y - np.einsum("inm,im->in", self._noise, alpha)
        by_axis = [likely_slopes @ about_x.T, likely_slopes @ about_y.T, likely @ about_z.T]
        return np.asarray(np.einsum("tia,ain->tin", turns_rad, by_axis)).reshape(len(turns_rad), -1)

    def _path_traces(self, inverse: Floats, with_slopes: Floats, turns_rad: Floats) -> Floats:
        """Return tr K⁻¹K′ for each of the path's terms."""
        count, (about_x, about_y, about_z) = len(self.circles), self._generators
        traced = inverse.reshape(count, -1, len(inverse)) @ with_slopes.transpose(0, 2, 1)
        by_axis = [about_x * traced, about_y * traced, -_diagonal_blocks(inverse, count) * (about_z @ self._noise)]
        return np.asarray(2 * np.einsum("tia,ai->t", turns_rad, [each.sum(axis=(1, 2)) for each in by_axis]))

    def _of_the_sizes(self, alpha: Floats, inverse: Floats) -> list[_Effect]:
        def of_noise(blocks: Floats) -> _Effect:
            trace = np.sum(blocks * _diagonal_blocks(inverse, len(blocks)))
            return _Effect(np.einsum("inm,im->in", blocks, alpha), float(trace))

        noise = of_noise(self._noise)
        above_the_mean = DEGREES - np.average(DEGREES, weights=self.power_v2)
        change_v2 = -2 * math.exp(self.parameters.sizes.smoothness) * above_the_mean * self.power_v2
        smoother = self._covariance(Kernel(self.harmonics, self.harmonics, change_v2))
        return [
            _Effect(self._y - noise.push, alpha.size - noise.trace),
            _Effect(smoother @ alpha.ravel(), float(np.vdot(inverse, smoother))),
            *map(of_noise, self._fitted_noise),
        ]


def _diagonal_blocks(matrix: Floats, count: int) -> Floats:
    """Return the matrix's `count` diagonal blocks, as a view that can be written to."""
    return np.asarray(np.einsum("inim->inm", matrix.reshape(count, -1, count, len(matrix) // count)))


def _generators(n: Ints) -> tuple[Floats, Floats, Floats]:
    """Return what a radian about each of a circle's axes adds to its harmonics, from its slopes or (for z) itself."""
    below, above = np.eye(len(n), len(n) + 1), np.eye(len(n), len(n) + 1, k=1)
    times_i = np.array([[0.0, -1], [1, 0]])
    about_x, about_y = np.kron(below - above, times_i) / 2, np.kron(below + above, np.eye(2)) / -2
    return about_x, about_y, np.kron(np.diag(-n), times_i)
