"""One Gauss–Newton step of the coherent fit, with the waveform projected out.

    y_n(x) = e^{2πi n Φ(x)} Σ_k (c_k + c′_k x + c″_k x²) e^{2πi k p(x)}

x runs from −1 to 1 over the data. Φ, the spin phase, and p, the polhode phase, are cubics in x, in cycles.
The c have the Gaussian priors of `polhode_spectrum`. For a rigid rotor c′ = c″ = 0, Φ is quadratic and p follows
the spin. With damping, a common turn of all the c′ looks like a change in frequency, so their priors carry the
damping into the error bar; the sizes of the c′, which no frequency can mimic, set those priors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import cholesky, solve_triangular

from ground_station.estimators.coherent.polhode_spectrum import sideband_power
from ground_station.estimators.series import Series
from protocol.instrument import Complexes, Floats

_POWERS = np.arange(1, 4)
_GAIN_SIZES = 0.03 * 0.3 ** np.arange(6)  # of each Legendre term of an untracked gain
_NEGLIGIBLE = 0.05  # a term whose prior is this far under its noise is left out


@dataclass(frozen=True)
class Motion:
    """The coefficients of x, x² and x³ in Φ, then in p."""

    half_span_s: float
    cycles: Floats

    def x(self, time_s: Floats) -> Floats:
        return 1 + time_s / self.half_span_s


@dataclass(frozen=True)
class Priors:
    sin_gamma: float
    damping: float  # the part by which γ changes in half the span; 0 for a rigid rotor
    mean_offset: float  # where the first harmonic's sidebands are centred
    noise_floor: float = 0.0  # extra noise, as a part of the signal, which widens the basin of a first fit


class Step(NamedTuple):
    motion: Motion  # after the step
    covariance: Floats
    size: float  # the fall in χ² that the step expects
    cost: float  # −ln(evidence), after the step
    chi2: Floats  # reduced, for each harmonic, after the step
    residuals_v: list[Complexes]  # before the step
    sideband_variance: Floats


class _Projected(NamedTuple):
    gram: Floats  # of the residual and the six derivatives
    log_determinant: float
    residual_v: Complexes
    sideband_variance: float


def step(series: list[Series], motion: Motion, priors: Priors, noise_scale: Floats | None = None) -> Step:
    motion = motion if priors.damping else _made_rigid(motion)
    scales = np.ones(len(series)) if noise_scale is None else noise_scale
    projected = [_project(one, motion, priors, scale) for one, scale in zip(series, scales, strict=True)]
    gram = np.sum([p.gram for p in projected], axis=0)

    # Damping moves f_p by 2ε sin²γ/2 of itself, and f_z by as much. Three times that is allowed.
    drift = 3 * motion.cycles[3] * priors.sin_gamma**2 * priors.damping
    sizes = np.array([np.inf, np.inf, drift * priors.damping / 3, np.inf, drift / 2, drift * priors.damping / 3])
    free = np.flatnonzero(sizes)
    precision = 0.5 / sizes[free] ** 2
    away = (motion.cycles - _made_rigid(motion).cycles)[free]
    normal = gram[1:, 1:][np.ix_(free, free)] + np.diag(precision)
    gradient = gram[0, 1:][free] - precision * away
    unit = np.abs(np.diag(normal)) ** -0.5
    # The small ridge keeps a polhode that leaves no trace from making the matrix singular.
    scaled = normal * np.outer(unit, unit) + 1e-12 * np.eye(len(free))
    inverse = np.linalg.inv(scaled) * np.outer(unit, unit)
    change, covariance = np.zeros(6), np.zeros((6, 6))
    change[free], covariance[np.ix_(free, free)] = inverse @ gradient, inverse / 2

    size = float(gradient @ change[free])
    occam = np.linalg.slogdet(scaled)[1] / 2 - np.sum(np.log(unit)) - np.sum(np.log(precision[precision > 0])) / 2
    cost = gram[0, 0] + precision @ away**2 - size + sum(p.log_determinant for p in projected) + occam
    after = np.concatenate([[1], -change])
    return Step(
        replace(motion, cycles=motion.cycles + change),
        covariance,
        size,
        float(cost),
        np.array([after @ p.gram @ after / len(p.residual_v) for p in projected]),
        [p.residual_v for p in projected],
        np.array([p.sideband_variance for p in projected]),
    )


def _made_rigid(motion: Motion) -> Motion:
    spin, spin_down, _, polhode, _, _ = motion.cycles
    return replace(motion, cycles=np.array([spin, spin_down, 0, polhode, polhode * spin_down / spin, 0]))


def _project(series: Series, motion: Motion, priors: Priors, noise_scale: float) -> _Projected:
    n, x = series.n, motion.x(series.time_s)
    powers = np.vander(x, 5, increasing=True).T
    spin, polhode = motion.cycles.reshape(2, 3) @ powers[_POWERS]
    power_v2 = float(np.mean(np.abs(series.value_v) ** 2))
    weight = 1 / (series.variance_v2 * noise_scale + priors.noise_floor**2 * power_v2)

    prior_v2 = power_v2 * sideband_power(n, priors.sin_gamma) * priors.damping ** np.array([[0], [2], [4]])
    matters = prior_v2 * weight.sum() > _NEGLIGIBLE
    matters[0, :2] = True
    reach = [int(np.flatnonzero(row)[-1]) for row in matters if row.any()]
    widest, centre = max(reach), round(n * priors.mean_offset)
    term = np.concatenate([np.full(2 * r + 1, j) for j, r in enumerate(reach)])
    k = np.concatenate([np.arange(-r, r + 1) for r in reach])
    size_v = np.sqrt(prior_v2[term, np.abs(k)])

    # Row d is e^{2πi d p}. The data are shifted so that row 0 is the lowest sideband.
    waves = _powers_of(np.exp(2j * np.pi * polhode), 2 * widest + 1)
    unspin = np.exp(-2j * np.pi * (n * (spin % 1) + (centre - widest) * polhode))
    data, row = series.value_v * unspin, k + widest

    # The normal matrix depends only on k − k′ and on the power of x, so a few sums give all of it.
    moments = waves @ (powers[: 2 * len(reach) - 1] * weight).T.astype(complex)
    moments = np.concatenate([moments[:0:-1].conj(), moments])
    normal = moments[2 * widest + k - k[:, None], term + term[:, None]] * np.outer(size_v, size_v)
    # The relative part covers rounding when the signal is 10⁷ times its error.
    normal[np.diag_indices_from(normal)] = normal.diagonal() * (1 + 1e-13) + 1
    factor = cholesky(normal, lower=True, overwrite_a=True, check_finite=False)

    def onto_basis(columns: Complexes) -> Complexes:
        weighted = (columns * weight).conj()
        parts = [waves[widest - r : widest + r + 1] @ (weighted * powers[j]).T for j, r in enumerate(reach)]
        return np.asarray(np.concatenate(parts).conj() * size_v[:, None])

    def whiten(sums: Complexes) -> Complexes:
        return np.asarray(solve_triangular(factor, sums, lower=True, check_finite=False))

    def coefficients(whitened: Complexes) -> Complexes:
        return np.asarray(solve_triangular(factor, whitened, lower=True, trans="C", check_finite=False))

    def waveform(scaled: Complexes) -> Complexes:
        """The model, and the same with each sideband times k and times k²."""
        table = np.zeros((3, len(reach), len(waves)), complex)
        table[:, term, row] = scaled * size_v * (k + centre) ** np.arange(3)[:, None]
        by_term = (table.reshape(-1, len(waves)) @ waves).reshape(3, len(reach), -1)
        return np.asarray(np.sum(by_term * powers[: len(reach)], axis=1))

    scaled = coefficients(whiten(onto_basis(data[None]))[:, 0])
    model, by_k, by_k2 = waveform(scaled)
    # A stretch averages over its 1.86 s, which shrinks a fast sideband slightly.
    rate2 = (2 * np.pi * motion.cycles[3] / motion.half_span_s) ** 2
    residual = data - model + rate2 * by_k2 * (series.mean_square_s2 - series.mean_square_s2.mean()) / 2

    derivatives = 2j * np.pi * np.concatenate([n * model * powers[_POWERS], by_k * powers[_POWERS]])
    # Two more things are solved for, each under a unit prior: what is unknown of the nearest line, or a
    # harmonic that sits on it would be pulled; and the gain's drift, if the calibration tone has not given it.
    lines = series.lines_v * unspin
    gains = [] if series.gain_is_known else [model * (legvander(x, len(_GAIN_SIZES))[:, 1:] * _GAIN_SIZES).T]
    columns = np.concatenate([residual[None], derivatives, lines, 1j * lines, *gains])
    sums = onto_basis(columns)
    sums[:, 0] -= scaled
    explained = whiten(sums)
    gram = ((columns.conj() * weight) @ columns.T - explained.conj().T @ explained).real
    gram[0, 0] += np.vdot(scaled, scaled).real
    extras = np.linalg.solve(gram[7:, 7:] + np.eye(len(columns) - 7), gram[7:, :7])
    residual += waveform(coefficients(explained[:, 7:] @ extras[:, 0]))[0] - extras[:, 0] @ columns[7:]
    total = np.vdot(model, model).real
    return _Projected(
        gram[:7, :7] - gram[:7, 7:] @ extras,
        2 * float(np.sum(np.log(factor.diagonal().real))),
        residual,
        float(np.vdot(by_k, by_k).real / total - (np.vdot(model, by_k).real / total) ** 2),
    )


def _powers_of(unit: Complexes, count: int) -> Complexes:
    powers = np.empty((count, len(unit)), complex)
    powers[0] = 1
    for row in range(1, count):
        np.multiply(powers[row - 1], unit, out=powers[row])
    return powers
