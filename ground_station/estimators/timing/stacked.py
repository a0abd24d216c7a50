"""Cholesky's method on a thousand small matrices at once. The last axis counts the matrices.

LAPACK takes them one by one, and its overhead for each then costs several times the arithmetic.
"""

import numpy as np

from protocol.instrument import Floats


def factored(matrices: Floats) -> Floats:
    """Overwrite the lower triangles of the matrices LLᵀ with L, and return them. The upper ones must be zero."""
    for k in range(len(matrices)):
        matrices[k:, k] -= np.einsum("ijm,jm->im", matrices[k:, :k], matrices[k, :k])
        matrices[k:, k] /= np.sqrt(matrices[k, k])
    return matrices


def solved(lower: Floats, vectors: Floats) -> Floats:
    """Solve LLᵀx = b for x, with one vector b to each matrix."""
    x = vectors.copy()
    for k in range(len(x)):
        x[k] = (x[k] - np.einsum("jm,jm->m", lower[k, :k], x[:k])) / lower[k, k]
    for k in reversed(range(len(x))):
        x[k] = (x[k] - np.einsum("jm,jm->m", lower[k + 1 :, k], x[k + 1 :])) / lower[k, k]
    return x


def inverted(lower: Floats) -> Floats:
    """Return L⁻¹ for each matrix."""
    inverse = np.zeros_like(lower)
    for k in range(len(lower)):
        inverse[k, :k] = -np.einsum("jm,jim->im", lower[k, :k], inverse[:k, :k]) / lower[k, k]
        inverse[k, k] = 1 / lower[k, k]
    return inverse
