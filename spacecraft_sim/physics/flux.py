"""Trapped flux: the harmonics H_n that point fluxons put into the pick-up loop."""

import copy
import math
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from protocol.instrument import Complexes, Floats

# Past the 99th, a harmonic is below the noise of a snapshot after the low-pass filter.
HARMONICS = np.arange(1, 100, 2)
_DOUBLE_ROWS = 3  # higher harmonics are small enough for single precision to hold them to 0.1 µV
_TABLE_STEPS = 4096  # trades the error of linear interpolation against the table's size
_QUARTER_TURN_NODES = 128  # 512 in a turn, so that only harmonics past the 400th alias into the table
_SLOPE_STEPS, _SLOPE_NODES = 256, 512  # F′ is a peak as narrow as 1 − η


def loop_flux(cosine: Floats, radius_ratio: float) -> Floats:
    """Return one fluxon's flux through the loop, F(s) = Σ_{l odd} η^l [P_{l−1}(0) − P_{l+1}(0)] P_l(s)."""
    pairs = math.ceil(math.log(1e-11) / math.log(radius_ratio) / 2)
    k = np.arange(1, pairs + 1)
    at_zero = np.concatenate([[1], np.cumprod(-(2 * k - 1) / (2 * k))])  # P_0(0), P_2(0), ...
    series = np.zeros(2 * pairs)
    series[1::2] = radius_ratio ** (2 * k - 1) * -np.diff(at_zero)
    return np.asarray(np.polynomial.legendre.legval(cosine, series))


@lru_cache(maxsize=4)
def _cosine_table(radius_ratio: float) -> list[NDArray[Any]]:
    """Tabulate g_n(r), the cosine coefficients of F(r cos u), and their steps. The grid is uniform in √r."""
    knots = np.linspace(0, 1, 1500) ** 2
    flux = CubicSpline(knots, loop_flux(knots, radius_ratio))
    radius = np.linspace(0, 1, _TABLE_STEPS + 1) ** 2  # dense near 0, where F is steep
    u = (np.arange(_QUARTER_TURN_NODES) + 0.5) * np.pi / 2 / _QUARTER_TURN_NODES
    table = flux(np.outer(radius, np.cos(u))) @ np.cos(np.outer(u, HARMONICS)) * 2 / _QUARTER_TURN_NODES
    rows = np.stack([table[:-1].T, np.diff(table, axis=0).T], axis=1)
    return [np.array(row, float if k < _DOUBLE_ROWS else np.float32, order="C") for k, row in enumerate(rows)]


@lru_cache(maxsize=4)
def _slope_spline(radius_ratio: float) -> CubicSpline:
    """Return ⟨F′(r cos u)⟩_u as a spline in r."""
    knots = np.linspace(0, 1, 1500) ** 2
    slope = CubicSpline(knots, loop_flux(knots, radius_ratio)).derivative()
    radius = np.linspace(0, 1, _SLOPE_STEPS + 1) ** 2
    u = (np.arange(_SLOPE_NODES) + 0.5) * np.pi / 2 / _SLOPE_NODES
    return CubicSpline(radius, slope(np.outer(radius, np.cos(u))).mean(axis=1))


class Fluxons:
    """Pairs of point fluxons of opposite sign, at random places on the rotor."""

    def __init__(self, pairs: int, radius_ratio: float, random: np.random.Generator) -> None:
        directions = random.standard_normal((3, 2 * pairs))
        self.directions = directions / np.linalg.norm(directions, axis=0)
        self.signs = np.tile([1.0, -1.0], pairs)
        self._radius_ratio, self._table = radius_ratio, _cosine_table(radius_ratio)

    def moved(self, angle_rad: float, random: np.random.Generator) -> Self:
        """Return a copy in which one fluxon has gone this far along a great circle, in a random direction."""
        chosen = random.integers(len(self.signs))
        start = self.directions[:, chosen]
        (x, y, z), (a, b, c) = start.tolist(), random.standard_normal(3).tolist()
        heading = np.array([y * c - z * b, z * a - x * c, x * b - y * a])  # np.cross would double a move's cost
        heading /= np.linalg.norm(heading)
        after = copy.copy(self)
        after.directions = self.directions.copy()
        after.directions[:, chosen] = start * math.cos(angle_rad) + heading * math.sin(angle_rad)
        return after

    def mean_slope(self, gamma_rad: Floats, polhode_angle_rad: Floats) -> Floats:
        """Return the scale factor at each attitude: Σ_k s_k c_k ⟨F′(√(1 − c_k²) cos u)⟩_u, with c_k = ℓ·r_k."""
        across = np.sin(gamma_rad) * np.exp(1j * polhode_angle_rad)
        cosine = np.stack([across.real, across.imag, np.cos(gamma_rad)], axis=1) @ self.directions
        slopes = _slope_spline(self._radius_ratio)(np.sqrt(np.maximum(1 - cosine**2, 0)))
        return np.asarray(slopes * cosine @ self.signs)

    def harmonics(self, gamma_rad: Floats, polhode_angle_rad: Floats) -> Complexes:
        """Return H_n = Σ_k s_k g_n(|w_k|) e^{i n arg w_k}, with a row for each attitude.

        w_k = x + iy is fluxon k after Ry(−γ) Rz(−φ_p).
        """
        x, y, z = self.directions
        turned = (x + 1j * y) * np.exp(-1j * polhode_angle_rad)[:, None]
        w = turned.real * np.cos(gamma_rad)[:, None] - z * np.sin(gamma_rad)[:, None] + 1j * turned.imag
        radius = np.abs(w)
        position = np.sqrt(radius) * _TABLE_STEPS
        cell = np.minimum(position.astype(int), _TABLE_STEPS - 1)
        fraction = position - cell
        unit = w / np.maximum(radius, 1e-300)
        power: NDArray[Any] = unit * self.signs
        two_steps: NDArray[Any] = unit * unit
        result = np.empty((len(HARMONICS), len(w)), complex)
        # A loop over harmonics keeps every array in cache, which beats one large product.
        for row, (values, steps) in enumerate(self._table):
            if row == _DOUBLE_ROWS:
                power, two_steps = power.astype(np.complex64), two_steps.astype(np.complex64)
                fraction = fraction.astype(np.float32)
            sizes = values.take(cell) + fraction * steps.take(cell)
            parts = sizes[:, None] @ power.view(sizes.dtype).reshape(*sizes.shape, 2)
            result[row] = parts.view(power.dtype)[:, 0, 0]
            power *= two_steps
        return result.T
