"""The cost J2(C1, C2): what the model H_n = M_n A leaves of the measured harmonics (paper, eqs. 17 and 21).

M_n has the columns d^l_{nm}(γ) e^{−imφ_p}, l odd, n ≤ l ≤ l_max, |m| ≤ l, and each harmonic has its own A.
The columns do not depend on C1 or C2, so they are factored once. A trial (C1, C2) only multiplies the data by
a smooth phase, which its values at a few Chebyshev nodes fix to rounding error. Each evaluation is then a
small triangular product, whatever the number of snapshots.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ground_station.estimators.polhode import RigidPolhode
from ground_station.estimators.results import Lock
from protocol.instrument import Complexes, Floats, Ints

DEGREES = range(15, 26, 2)  # l_max; much lower, and the error is hundreds of nanohertz
HARMONICS = np.arange(1, 10, 2)  # harmonic n has no degree below n, so a higher one gets few under l_max
# The region turns the ninth harmonic by up to 4.5 rad, which this many nodes follow to 1e-11.
_NODES = chebyshev.chebpts1(32)
_FROM_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_RANK_CUT = 1e-10  # of the largest column; a narrow polhode makes most columns repeat others, to rounding
_GRAM_RANGE = 1e-12  # of the largest eigenvalue; a Gram matrix's smaller ones are too near its rounding to use
_COEFFICIENT_POWER = -1.5  # random fluxons give coefficients that fall about as this power of l


@cache
def _rotation_axes(degree: int) -> Complexes:
    """Return the eigenvectors of J_y, whose eigenvalues are −l to l; d^l(γ) = e^{−iγJ_y}."""
    m = np.arange(-degree, degree)
    raising = np.diag(np.sqrt(degree * (degree + 1) - m * (m + 1)), -1)
    return np.asarray(np.linalg.eigh((raising - raising.T) / 2j)[1])


class Observability:
    """The model's columns at each snapshot's attitude."""

    def __init__(self, gamma_rad: Floats, polhode_angle_rad: Floats, highest_degree: int) -> None:
        self._highest = highest_degree
        m = np.arange(-highest_degree, highest_degree + 1)
        self._tilts = np.exp(-1j * np.outer(gamma_rad, m))
        self._turns = np.exp(-1j * np.outer(polhode_angle_rad, m))

    def columns(self, n: int, degree: int) -> Complexes:
        """Return one degree's columns, scaled to a coefficient's size so that the rank cut drops what matters least."""
        axes, used = _rotation_axes(degree), slice(self._highest - degree, self._highest + degree + 1)
        wigner = (self._tilts[:, used] @ (axes[degree + n] * axes.conj()).T).real
        return np.asarray(wigner * self._turns[:, used] * degree**_COEFFICIENT_POWER)

    def bases(self, n: int) -> Iterator[tuple[int, Complexes]]:
        """Yield each l_max in turn, with the orthonormal columns that it adds to those before."""
        basis = np.empty((len(self._tilts), 0), complex)
        cut = _RANK_CUT * np.sqrt(len(basis)) * n**_COEFFICIENT_POWER
        for degree in range(n, self._highest + 1, 2):
            block = self.columns(n, degree)
            block -= basis @ (basis.conj().T @ block)
            # The SVD of what is new, through its Gram matrix twice over: one pass resolves only √_GRAM_RANGE.
            for _ in range(2):
                values, vectors = np.linalg.eigh(block.conj().T @ block)
                strong = values > max(cut**2, _GRAM_RANGE * values[-1])
                new = block @ (vectors[:, strong] / np.sqrt(values[strong]))
                new -= basis @ (basis.conj().T @ new)
                values, vectors = np.linalg.eigh(new.conj().T @ new)
                new = new @ (vectors / np.sqrt(values))
                basis = np.hstack([basis, new])
                yield degree, new
                if values.size == 0 or cut**2 > _GRAM_RANGE * np.sum(np.abs(block) ** 2):
                    break
                block -= new @ (new.conj().T @ block)


def compress(values: Complexes, x: Floats, observability: Observability, n: int, degrees: range) -> Complexes:
    """Return R for each l_max in `degrees`, such that the residual is ‖R e^{−inδ(nodes)}‖² for a phase change δ(x)."""
    left = values[:, None] * (chebyshev.chebvander(x, len(_NODES) - 1) @ _FROM_NODES)
    after = {}
    for degree, new in observability.bases(n):
        left = left - new @ (new.conj().T @ left)
        after[degree] = left
    return np.array([np.linalg.qr(after[degree], mode="r") for degree in degrees])


class Batch:
    """The snapshots' harmonics H_n less the spin of `lock`, and their observability. Times count back from the last."""

    def __init__(
        self,
        time_s: Floats,
        harmonics_v: Sequence[Complexes],
        lock: Lock,
        shape: RigidPolhode,
        phase_cycles: Floats,
        l_max: int = DEGREES[-1],
    ) -> None:
        gamma_rad, polhode_angle_rad, extra_spin_rad = shape.angles(phase_cycles)
        # φ_s = θ + G (paper, eq. 20), and the mean of G − φ_p is already part of f_z.
        spin_rad = 2 * np.pi * (lock.turns(time_s) % 1 - (shape.rho - 1) * phase_cycles) + extra_spin_rad
        self.time_s, self.observability = time_s, Observability(gamma_rad, polhode_angle_rad, l_max)
        pairs = zip(HARMONICS.tolist(), harmonics_v, strict=False)
        self.harmonics_v = {n: values_v * np.exp(-1j * n * spin_rad) for n, values_v in pairs}

    def factors(self) -> Complexes:
        """Return J2's triangular factors, indexed by l_max and harmonic."""
        x = 1 - 2 * self.time_s / self.time_s[0]
        return np.stack([compress(v, x, self.observability, n, DEGREES) for n, v in self.harmonics_v.items()], axis=1)


class J2:
    """The cost at points (a, b), which add a·x + b·(x² − ⅓) radians to the spin phase as x runs from −1 to 1."""

    def __init__(self, factors: Complexes, n: Ints) -> None:
        self._factors = factors
        self._phases = -1j * n[:, None, None] * np.stack([_NODES, _NODES**2 - 1 / 3], axis=1)

    def residuals(self, points_rad: Floats) -> Complexes:
        """Return the compressed residuals, indexed by harmonic, component and point."""
        if len(points_rad) == 1:
            return np.asarray(self._factors @ np.exp(self._phases @ points_rad.T))
        # The points of a grid share their coordinates, so few exponentials are needed.
        (a, of_a), (b, of_b) = (np.unique(axis, return_inverse=True) for axis in points_rad.T)
        by_a, by_b = np.exp(self._phases[..., :1] * a), np.exp(self._phases[..., 1:] * b)
        return np.asarray(self._factors @ (by_a.take(of_a, axis=2) * by_b.take(of_b, axis=2)))

    def __call__(self, points_rad: Floats) -> Floats:
        residuals = self.residuals(points_rad).reshape(-1, len(points_rad)).T
        return np.asarray(np.vecdot(residuals, residuals).real)

    def derivatives(self, point_rad: Floats) -> Complexes:
        """Return the residuals' derivatives, indexed by harmonic, component and axis."""
        return np.asarray(self._factors @ (self._phases * np.exp(self._phases @ point_rad)[:, :, None]))
