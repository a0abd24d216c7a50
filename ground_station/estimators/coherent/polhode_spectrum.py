"""How a harmonic's power is expected to spread over multiples of the polhode frequency.

Randomly placed fluxons give degree l of the pattern a power η^{2l}/(l²q) in harmonic n, with q² = l² − n² + l.
A polhode of half-angle γ carries the spin axis round a circle, which spreads that degree over sidebands k
as J_k²(x), x = q sin γ. When damping shrinks γ by a part ε, the sideband changes by ε·x·J_k′(x), and so on.

These are priors. They set how many sidebands a fit needs and how far each may drift; sin γ and ε are chosen by
the evidence of the data, which also makes up for a different η.
"""

from functools import lru_cache

import numpy as np

from protocol.instrument import Floats

MAX_SIDEBAND = 200
_RADIUS_RATIO = 0.975
_ANGLES = 1024


@lru_cache(maxsize=512)
def sideband_power(n: int, sin_gamma: float) -> Floats:
    """Rows for the sideband and its first two Taylor terms in ε; columns for k = 0, 1, ... Total power is 1."""
    steps = np.unique(np.rint(np.geomspace(1, 250, 48))) - 1
    degree = n + 2 * steps
    q = np.sqrt(degree**2 - n**2 + degree)
    power = _RADIUS_RATIO ** (2 * degree) / (degree**2 * q) * np.gradient(steps)
    # e^{ix sin u} = Σ J_k(x) e^{iku}, and x·d/dx multiplies it by ix sin u.
    phase = 1j * np.outer(q * sin_gamma, np.sin(2 * np.pi * np.arange(_ANGLES) / _ANGLES))
    terms = np.exp(phase) * np.stack([np.ones_like(phase), phase, (phase + phase**2) / 2])
    bessel = np.fft.fft(terms, norm="forward")[:, :, : MAX_SIDEBAND + 1].real
    return np.asarray(power / power.sum() @ bessel**2)


def sin_gamma_from(sideband_variance: float, n: int) -> float:
    """Invert the spread that this model predicts: Σ k² J_k²(x) = x²/2."""
    small = 1e-3
    unit = 2 * float(np.arange(MAX_SIDEBAND + 1) ** 2 @ sideband_power(n, small)[0]) / small**2
    return float(np.sqrt(sideband_variance / unit))
