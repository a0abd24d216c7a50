"""The prior on the flux pattern Z: what random fluxons give, a Gaussian process on the rotor's sphere.

Z is probed along great circles, each given by the rotation from its own frame to the body's. Along a circle,
Z = Re Σ y_n e^{−inu} over odd n. Its slope toward the circle's pole is s_0/2 + Re Σ s_m e^{−imu} over even m.
Complex values stand in vectors and matrices as their real and imaginary parts, side by side.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from protocol.instrument import Complexes, Floats, Ints

# At a radius ratio of 0.99, the degrees beyond this hold a ten-thousandth of the scale factor's variance.
DEGREES = np.arange(1, 302, 2)  # only odd ones, since the flux is odd
FREQUENCIES = np.arange(DEGREES[-1] + 1)  # k
BOTH_SIGNS = np.where(FREQUENCIES > 0, 2.0, 1.0)  # −k repeats +k
HIGHEST_ORDER = 26  # the slope of harmonic 25, the highest that a snapshot measures, needs order 26
_PAIRS_AT_ONCE = 300  # of circles; their arrays then stay in the processor's cache
_TABLE_ANGLES = 4096  # the spline's error then stays far below the harmonics' noise


@cache
def eigenvectors() -> Floats:
    """Return V, indexed by k, degree and order. The recurrence runs inward from k = l, since that way is stable.

    Wigner's matrix for a rotation by β about x is the Fourier series d^l_{mm'}(β) = Σ_k V^l_{km} V^l_{km'} e^{−ikβ},
    where the columns of V^l are the eigenvectors of J_x (Risbo, Journal of Geodesy 70, 1996). So whole sums over
    degrees are done at once.
    """
    degree, order = DEGREES[:, None], np.arange(HIGHEST_ORDER + 1)
    vectors = np.zeros((len(FREQUENCIES) + 1, len(DEGREES), len(order)))

    def ladder(k: int) -> Floats:
        return np.asarray(np.sqrt(np.maximum(degree * (degree + 1) - k * (k + 1), 0)))

    for k in FREQUENCIES[::-1].tolist():
        if k < DEGREES[-1]:
            above = 2 * order * vectors[k + 1] - ladder(k + 1) * vectors[k + 2]
            np.divide(above, ladder(k), out=vectors[k], where=k < degree)
        vectors[k] += (k == degree) & (order <= degree)
    norm = np.sqrt(np.einsum("k,klm->lm", BOTH_SIGNS, vectors[:-1] ** 2))
    return np.asarray(vectors[:-1] / np.where(norm > 0, norm, 1))


def at_the_equator(orders: Ints) -> Floats:
    """Return d^l_{m0}(π/2) by degree and order. For even m that is zero, so return its slope toward the pole."""
    vectors = eigenvectors()
    sines = BOTH_SIGNS * np.array([0, 1, 0, -1])[FREQUENCIES % 4]  # of kπ/2
    factors = sines[:, None] * np.where(orders % 2, 1, FREQUENCIES[:, None])
    signs = (-1.0) ** ((orders + 1) // 2)
    return np.asarray(signs * np.einsum("km,klm,kl->lm", factors, vectors[:, :, orders], vectors[:, :, 0]))


class Probe(NamedTuple):
    """Quantities that are linear in Z, in a circle's own frame. Their orders are all odd or all even."""

    orders: Ints
    weights: Floats  # by degree and order

    @classmethod
    def harmonics(cls, n: Ints) -> "Probe":
        return cls(n, at_the_equator(n))

    @classmethod
    def slopes(cls, highest: int) -> "Probe":
        orders = np.arange(0, highest + 1, 2)
        return cls(orders, at_the_equator(orders))

    @classmethod
    def mean_slope(cls) -> "Probe":
        """Return the probe for the scale factor, which is the mean slope toward the circle's pole."""
        return cls(np.zeros(1, int), cls.slopes(0).weights / 2)

    @classmethod
    def pole(cls) -> "Probe":
        """Return the probe for Z at the circle's pole."""
        return cls(np.zeros(1, int), np.full((len(DEGREES), 1), 0.5))


def spectrum(radius_ratio: float) -> Floats:
    """Return each degree's share of Z's variance: F_l²/(2l + 1), with a fluxon's F_l = ηˡ [P_{l−1}(0) − P_{l+1}(0)]."""
    legendre_at_zero = np.concatenate([[1], np.cumprod(-DEGREES / (DEGREES + 1))])
    power = (radius_ratio**DEGREES * np.diff(legendre_at_zero)) ** 2 / (2 * DEGREES + 1)
    return np.asarray(power / power.sum())


def variance(probe: Probe, power: Floats) -> float:
    """Return the prior variance of a probe of order 0, which is the same everywhere."""
    return float(4 * power @ probe.weights[:, 0] ** 2)


class Kernel:
    """The covariance of a probe on some circles with the harmonics on others, for `power` in each degree."""

    def __init__(self, probe: Probe, harmonics: Probe, power: Floats) -> None:
        self._orders, self._n = probe.orders, harmonics.orders
        series = _series(probe, harmonics, power)
        self._series = [series[first::2].reshape(len(FREQUENCIES) // 2, -1) for first in (0, 1)]  # even and odd k

    def between(self, probed: Rotation, read: Rotation) -> Floats:
        """Return the covariance, by probed circle, by its order and part, and by the harmonics of all read circles."""
        ours, theirs = probed.as_quat(), read.as_quat()
        covariance = np.empty((len(ours), len(self._orders), 2, len(theirs), len(self._n)), complex)
        step = max(_PAIRS_AT_ONCE // len(theirs), 1)
        for first in range(0, len(ours), step):
            self._fill(covariance[first : first + step], *_crossings(ours[first : first + step], theirs))
        return covariance.view(float).reshape(len(ours), 2 * len(self._orders), -1)

    def _fill(self, covariance: Complexes, angle_rad: Floats, our_rad: Floats, their_rad: Floats) -> None:
        waves = np.empty((angle_rad.size, len(FREQUENCIES)), complex)
        waves[:, 0], waves[:, 1:] = 1, np.exp(1j * angle_rad).reshape(-1, 1)
        np.cumprod(waves, axis=1, out=waves)
        is_odd = self._orders[0] % 2
        part, shape = waves.real if is_odd else waves.imag, (*angle_rad.shape, len(self._orders), len(self._n))
        even, odd = ((np.ascontiguousarray(part[:, k::2]) @ s).reshape(shape) for k, s in enumerate(self._series))
        # With azimuths counted from the crossing, each real part goes with only one part on the other circle.
        theirs = np.exp(1j * their_rad[:, :, None, None] * self._n)
        real, imaginary = (even * theirs, odd * (1j * theirs)) if is_odd else (odd * (-1j * theirs), even * theirs)
        ours = np.exp(1j * our_rad[:, :, None, None] * self._orders[:, None])
        covariance[:, :, 0] = (ours.real * real - ours.imag * imaginary).transpose(0, 2, 1, 3)
        covariance[:, :, 1] = (ours.imag * real + ours.real * imaginary).transpose(0, 2, 1, 3)


class PoleKernel:
    """The kernel for a probe of order 0. It has one function of the angle for each harmonic, so it is tabulated."""

    def __init__(self, probe: Probe, harmonics: Probe, power: Floats) -> None:
        self._n, angle_rad = harmonics.orders, np.linspace(0, np.pi, _TABLE_ANGLES)
        odd_series = _series(probe, harmonics, power)[1::2, 0]
        self._table = CubicSpline(angle_rad, np.sin(np.outer(angle_rad, FREQUENCIES[1::2])) @ odd_series)

    def between(self, probed: Rotation, read: Rotation) -> Floats:
        """Return a row for each probed circle, with the harmonics of all the read circles."""
        angle_rad, _, their_rad = _crossings(probed.as_quat(), read.as_quat())
        turns = np.empty((*their_rad.shape, len(self._n)), complex)  # −i e^{ina}, by products, which cost less
        turns[..., 0], turns[..., 1:] = -1j * np.exp(1j * their_rad), np.exp(2j * their_rad)[..., None]
        return np.asarray(self._table(angle_rad) * turns.cumprod(axis=-1)).view(float).reshape(len(probed), -1)


def _series(probe: Probe, harmonics: Probe, power: Floats) -> Floats:
    """Return the covariance as a Fourier series in the angle between two circles, by k, order and harmonic."""
    rows = eigenvectors()[:, :, probe.orders] * (power[:, None] * probe.weights)
    columns = eigenvectors()[:, :, harmonics.orders] * harmonics.weights
    return np.asarray(4 * BOTH_SIGNS[:, None, None] * (rows.transpose(0, 2, 1) @ columns))


def _crossings(ours: Floats, theirs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the angle between each pair of circles, and the azimuth of their crossing on each.

    It works from quaternions, which stay exact when two circles coincide.
    """
    (x, y, z, w), (x2, y2, z2, w2) = ours.T[:, :, None], theirs.T
    about_the_pole = (w - 1j * z) * (w2 + 1j * z2) + (x + 1j * y) * (x2 - 1j * y2)
    across = (w - 1j * z) * (x2 + 1j * y2) - (x + 1j * y) * (w2 - 1j * z2)
    half_turn_rad, mean_rad = np.angle(about_the_pole), np.angle(across)
    angle_rad = 2 * np.arctan2(np.abs(across), np.abs(about_the_pole))
    return angle_rad, mean_rad + half_turn_rad, mean_rad - half_turn_rad
