"""Arithmetic on small arrays. The floors keep a silent input from giving 0/0, and no real signal is near them."""

import numpy as np
from numpy.typing import NDArray

from protocol.instrument import Complexes, Floats

TINY = 1e-300  # for a denominator that is used as it is
_LEAST_POWER_V2 = 1e-30  # far larger, so that products and ratios of powers stay finite


def power_v2(amplitude_v: Complexes) -> Floats:
    """Return |A|², plus a floor so that it is never zero."""
    return np.asarray(np.abs(amplitude_v) ** 2 + _LEAST_POWER_V2)


def log_sum_exp(values: Floats) -> Floats:
    """Return ln Σ exp along the first axis. SciPy's own has a large overhead on arrays as small as the fits'."""
    largest = values.max(axis=0)
    return np.asarray(largest + np.log(np.exp(values - largest).sum(axis=0)))


def is_peak(values: Floats) -> NDArray[np.bool_]:
    """Mark the inner local maxima. Importing scipy.signal for this would add half to each process's start-up."""
    return np.pad((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]), 1)


def stacked_cholesky(matrices: Floats) -> Floats:
    """Overwrite the lower triangles of the matrices LLᵀ with L, and return them. The upper ones must be zero.

    The last axis counts the matrices. LAPACK takes them one by one, at several times the cost of the arithmetic.
    """
    for k in range(len(matrices)):
        matrices[k:, k] -= np.einsum("ijm,jm->im", matrices[k:, :k], matrices[k, :k])
        matrices[k:, k] /= np.sqrt(matrices[k, k])
    return matrices


def stacked_solve(lower: Floats, vectors: Floats) -> Floats:
    """Solve LLᵀx = b for x, with one vector b to each matrix."""
    x = vectors.copy()
    for k in range(len(x)):
        x[k] = (x[k] - np.einsum("jm,jm->m", lower[k, :k], x[:k])) / lower[k, k]
    for k in reversed(range(len(x))):
        x[k] = (x[k] - np.einsum("jm,jm->m", lower[k + 1 :, k], x[k + 1 :])) / lower[k, k]
    return x


def stacked_inverse(lower: Floats) -> Floats:
    """Return L⁻¹ for each matrix."""
    inverse = np.zeros_like(lower)
    for k in range(len(lower)):
        inverse[k, :k] = -np.einsum("jm,jim->im", lower[k, :k], inverse[:k, :k]) / lower[k, k]
        inverse[k, k] = 1 / lower[k, k]
    return inverse
