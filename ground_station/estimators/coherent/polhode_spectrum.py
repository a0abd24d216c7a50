"""How a harmonic's power is expected to spread over multiples of the polhode frequency.

Randomly placed fluxons give degree l of the pattern a power η^{2l}/(l²q) in harmonic n, with q² = l² − n² + l.
A polhode of half-angle γ carries the spin axis round a circle, which spreads that degree over sidebands k
as J_k²(x), x = q sin γ. When damping shrinks γ by a part ε, the sideband changes by ε·x·J_k′(x), and so on.

These are priors. They set how many sidebands a fit needs and how far each may drift; sin γ and ε are chosen by
the evidence of the data, which also makes up for a different η.
"""

import math
from functools import lru_cache

import numpy as np

from ground_station.estimators.assumptions import RADIUS_RATIO
from protocol.instrument import Floats

MAX_SIDEBAND = 200  # twice what the first harmonics of a wide polhode need
_ANGLES = 1024  # points round the polhode; over the widest x plus the last sideband, so that J_k(x) does not alias
# The odd degrees l = n + 2·step stand for those between them. The last has lost all but η¹⁰⁰⁰ of its power.
_DEGREE_STEPS = np.unique(np.rint(np.geomspace(1, 250, 48))) - 1
# These three gave the best evidence for a thousand simulated moves of a fluxon, and left the least of them unfitted.
_CORE_WIDTH, _TAIL_POWER = 1.5, 2.7
_NEARER_PLACE = 1e-3  # the fluxon has two places, and the one nearer to the polhode adds a longer tail
_NARROW_SIN_GAMMA = 1e-3  # so narrow that no power falls beyond the last sideband


@lru_cache(maxsize=512)
def sideband_power(n: int, sin_gamma: float) -> Floats:
    """Tabulate the expected power of sidebands k = 0, 1, ..., as fractions of the harmonic's.

    The first row is for the sidebands themselves, and the next three are for their Taylor terms in ε.
    """
    degree = n + 2 * _DEGREE_STEPS
    q = np.sqrt(degree**2 - n**2 + degree)
    power = RADIUS_RATIO ** (2 * degree) / (degree**2 * q) * np.gradient(_DEGREE_STEPS)
    # e^{ix sin u} = Σ J_k(x) e^{iku}. The rows are the Taylor series in ε of the same with x·e^ε.
    phase = 1j * np.outer(q * sin_gamma, np.sin(2 * np.pi * np.arange(_ANGLES) / _ANGLES))
    terms = np.exp(phase) * np.stack(
        [np.ones_like(phase), phase, (phase + phase**2) / 2, (phase + 3 * phase**2 + phase**3) / 6]
    )
    bessel = np.fft.fft(terms, norm="forward")[:, :, : MAX_SIDEBAND + 1].real
    return np.asarray(power / power.sum() @ bessel**2)


@lru_cache(maxsize=512)
def change_power(n: int, sin_gamma: float, falloff: float) -> Floats:
    """Return the same table for the change that one fluxon makes when it moves.

    Beyond a core of about n sin γ sidebands they fall as a power of k, as for a cusp where the spin axis passes the
    fluxon. Its distance from the polhode rounds that cusp off, so their logarithm also falls by `falloff` for each.
    """
    k, core = np.arange(MAX_SIDEBAND + 1), 1 + _CORE_WIDTH * n * sin_gamma
    rounding = np.exp(-falloff * np.maximum(k - core / 2, 0))
    power = (rounding**2 + _NEARER_PLACE * rounding) / np.hypot(1, k / core) ** _TAIL_POWER
    power /= power.sum()
    return np.array([power * ((k + 1.0) ** order / math.factorial(order)) ** 2 for order in range(4)])


def sin_gamma_from(sideband_variance: float, n: int) -> float:
    """Invert the spread that this model predicts: Σ k² J_k²(x) = x²/2."""
    narrow = sideband_power(n, _NARROW_SIN_GAMMA)[0]
    unit = 2 * float(np.arange(MAX_SIDEBAND + 1) ** 2 @ narrow) / _NARROW_SIN_GAMMA**2
    return float(np.sqrt(sideband_variance / unit))
