"""Wigner's rotation matrices as Fourier series in the angle, which is how whole sums over degrees are done at once.

A rotation by β about x is d^l_{mm'}(β) = Σ_k V^l_{km} V^l_{km'} e^{−ikβ}, where the columns of V^l are the
eigenvectors of J_x (Risbo, Journal of Geodesy 70, 1996). Only odd degrees are kept, since the flux is odd.
"""

from functools import cache

import numpy as np

from protocol.instrument import Floats, Ints

# At a radius ratio of 0.99, the degrees beyond this hold a ten-thousandth of the scale factor's variance.
DEGREES = np.arange(1, 302, 2)
FREQUENCIES = np.arange(DEGREES[-1] + 1)  # k
BOTH_SIGNS = np.where(FREQUENCIES > 0, 2.0, 1.0)  # −k repeats +k
HIGHEST_ORDER = 26  # the slope of harmonic 25, the highest that a snapshot measures, needs order 26


@cache
def eigenvectors() -> Floats:
    """Return V, indexed by k, degree and order. The recurrence runs inward from k = l, since that way is stable."""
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
