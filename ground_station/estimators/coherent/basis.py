"""The columns of one harmonic's template, and their priors: blocks of sidebands e^{2πikp}, each under an envelope.

There is a block for each tone in the harmonic, each power of x that damping needs, and each flux change. The sidebands
have Gaussian priors, so gaps need no special care and no order has to be chosen. The priors set how many sidebands a
fit needs and how far each may drift. Their hyperparameters, sin γ and ε, are chosen by the evidence of the data, which
also makes up for a different η.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ground_station.estimators.assumptions import RADIUS_RATIO
from ground_station.estimators.coherent.data import Harmonic, Tone
from ground_station.estimators.coherent.model import Model
from protocol.instrument import Complexes, Floats, Ints

MAX_SIDEBAND = 200  # twice what the first harmonics of a wide polhode need
_ANGLES = 1024  # points round the polhode; over the widest x plus the last sideband, so that J_k(x) does not alias
# The odd degrees l = n + 2·step stand for those between them. The last has lost all but η¹⁰⁰⁰ of its power.
_DEGREE_STEPS = np.unique(np.rint(np.geomspace(1, 250, 48))) - 1
# Each derivative by γ gives more weight to the few fluxons nearest to the polhode, so the higher terms of the drift
# gather at a few sharp features. There they outgrow the mean spectrum and would pass for steps, so they get that of a
# wider polhode. The linear term does not: the evidence sets its size, and a wider one would hide true steps.
_TERM_WIDTHS = (1, 1, 1.2**2, 1.2**3)
# These three gave the best evidence for a thousand simulated moves of a fluxon, and left the least of them unfitted.
_CORE_WIDTH, _TAIL_POWER = 1.5, 2.7
_NEARER_PLACE = 1e-3  # the fluxon has two places, and the one nearer to the polhode adds a longer tail
_NARROW_SIN_GAMMA = 1e-3  # so narrow that no power falls beyond the last sideband
_NEGLIGIBLE = 0.3  # a sideband whose prior variance is this far under its noise is left out
_NEW_IN_A_POWER = (1, 1 / 3, 4 / 45, 4 / 175)  # the mean square of what the lower powers of x cannot stand in for
_MOST_COLUMNS_PER_VALUE = 2.0  # the priors hold the faint sidebands, so a harmonic still counts with more than one
MAX_COLUMNS = 1800  # the work goes as the cube of this; beyond it the faintest sidebands stay in the noise


@lru_cache(maxsize=512)
def sideband_power(n: int, sin_gamma: float) -> Floats:
    """Tabulate the expected power of sidebands k = 0, 1, ..., as fractions of the harmonic's.

    Randomly placed fluxons give degree l of the pattern a power η^{2l}/(l²q) in harmonic n, with q² = l² − n² + l.
    A polhode of half-angle γ carries the spin axis round a circle, which spreads that degree over sidebands k
    as J_k²(x), x = q sin γ. When damping shrinks γ by a part ε, the sideband changes by ε·x·J_k′(x), and so on.
    The first row is for the sidebands themselves, and the next three are for their Taylor terms in ε.
    """
    degree = n + 2 * _DEGREE_STEPS
    q = np.sqrt(degree**2 - n**2 + degree)
    power = RADIUS_RATIO ** (2 * degree) / (degree**2 * q) * np.gradient(_DEGREE_STEPS)
    # e^{ix sin u} = Σ J_k(x) e^{iku}. The rows are the Taylor series in ε of the same with x·e^ε.
    phase = 1j * np.outer(q * sin_gamma, np.sin(2 * np.pi * np.arange(_ANGLES) / _ANGLES))
    a, b, c, d = (phase * width for width in _TERM_WIDTHS)
    terms = np.exp([a, b, c, d]) * np.stack([np.ones_like(a), b, (c + c**2) / 2, (d + 3 * d**2 + d**3) / 6])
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


class Block(NamedTuple):
    envelope: Complexes  # for each stretch; it includes the shift to the block's lowest sideband
    sizes_v: Floats  # each sideband's prior
    lowest: int
    # What it stands for. None of these is set for a 10 Hz line.
    order: int | None = None
    power_of_x: int = 0
    flux_change: int | None = None

    @property
    def sidebands(self) -> Ints:
        return self.lowest + np.arange(len(self.sizes_v))


class Phases:
    """The model at some stretches. The harmonics that were measured in the same stretches share it."""

    def __init__(self, model: Model, time_s: Floats) -> None:
        self.spin, self.polhode = model.spin.fraction_at(time_s), model.polhode(time_s)
        self.gain, self.x = np.exp(model.gain.at(time_s)), model.x(time_s)
        self._table = np.zeros((len(time_s), 0), complex)

    def sideband_table(self, count: int) -> Complexes:
        """Return e^{2πi d p}, with a row for each stretch and a column for each d below `count`.

        With d = side·a + b it is the product of two small tables, which is far quicker than powers or exponentials.
        """
        if count > self._table.shape[1]:
            side = math.isqrt(count - 1) + 1
            fine = np.vander(np.exp(2j * np.pi * self.polhode), side, increasing=True)
            coarse = np.vander(np.exp(2j * np.pi * side * self.polhode), -(-count // side), increasing=True)
            self._table = np.asarray(coarse[:, :, None] * fine[:, None, :], complex).reshape(len(fine), -1)
        return self._table[:, :count]


def blocks_for(harmonic: Harmonic, model: Model, phases: Phases, weight: Floats) -> tuple[list[Block], bool]:
    """List the blocks for data that have been divided by g·e^{2πi n Φ}, and say whether they had to be cut short.

    `weight` is one over the data's variance.
    """
    series, negligible = harmonic.series, _NEGLIGIBLE
    while True:
        blocks = [b for tone in harmonic.tones for b in _of_a_tone(harmonic, tone, model, phases, weight / negligible)]
        if sum(len(block.sizes_v) for block in blocks) <= MAX_COLUMNS:
            break
        negligible *= 10
    # What is not known of the nearest line is solved for too, or a harmonic that sits on it would be pulled.
    unspin = np.exp(-2j * np.pi * series.n * phases.spin) / phases.gain
    return blocks + [Block(line_v * unspin, np.ones(1), 0) for line_v in series.lines_v], negligible > _NEGLIGIBLE


def is_worth_fitting(harmonic: Harmonic, model: Model, phases: Phases) -> bool:
    """Say whether a harmonic has enough values for its sidebands. If not, it says little and costs the most."""
    blocks, _ = blocks_for(harmonic, model, phases, 1 / harmonic.variance_v2)
    return sum(len(block.sizes_v) for block in blocks) < _MOST_COLUMNS_PER_VALUE * len(harmonic.rows)


def _of_a_tone(harmonic: Harmonic, tone: Tone, model: Model, phases: Phases, worth: Floats) -> list[Block]:
    n, time_s, priors = abs(tone.order), harmonic.series.time_s, model.priors
    carrier = tone.response * np.exp(2j * np.pi * (tone.order - harmonic.series.n) * phases.spin)
    epochs: list[tuple[int | None, Complexes, Floats, float]] = [
        (None, carrier, tone.power_v2 * sideband_power(n, priors.sin_gamma), 1.0)
    ]
    for place, change in enumerate(model.flux_changes):
        power_v2 = (
            tone.slope_v2 * min(change.expected_size, 1 / n) ** 2 * change_power(n, priors.sin_gamma, change.falloff)
        )
        epochs.append((place, carrier * (time_s > change.time_s), power_v2, -change.time_s / model.span_s))

    blocks = []
    for (number, envelope, spectrum_v2, part), power_of_x in product(epochs, range(len(_NEW_IN_A_POWER))):
        prior_v2 = spectrum_v2[power_of_x] * model.damping ** (2 * power_of_x)
        new_part = _NEW_IN_A_POWER[power_of_x] * part ** (2 * power_of_x)
        matters = prior_v2 * new_part * (np.abs(envelope) ** 2 @ worth) > 1
        if tone.order == harmonic.series.n and number is None and power_of_x == 0:
            matters[:2] = True  # whatever else, there is a carrier and a polhode
        if matters.any():
            reach = int(np.flatnonzero(matters)[-1]) if model.has_polhode else 0
            lowest = round(tone.order * priors.mean_offset) - reach
            shifted = envelope * phases.x**power_of_x * np.exp(2j * np.pi * lowest * phases.polhode)
            sizes_v = np.sqrt(prior_v2[np.abs(np.arange(-reach, reach + 1))])
            blocks.append(Block(shifted, sizes_v, lowest, tone.order, power_of_x, number))
    return blocks
