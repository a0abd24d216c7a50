"""The columns of one harmonic's template: blocks of sidebands e^{2πikp}, each block under an envelope of its own.

There is a block for each tone in the harmonic, each power of x that damping needs, and each flux change. The sidebands
have the Gaussian priors of `polhode_spectrum`, so gaps need no special care and no order has to be chosen.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ground_station.estimators.coherent.data import Harmonic, Tone
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.polhode_spectrum import change_power, sideband_power
from protocol.instrument import Complexes, Floats, Ints

_NEGLIGIBLE = 0.3  # a sideband whose prior variance is this far under its noise is left out
_NEW_IN_A_POWER = (1, 1 / 3, 4 / 45, 4 / 175)  # the mean square of what the lower powers of x cannot stand in for
_MOST_COLUMNS_PER_VALUE = 2.0  # the priors hold the faint sidebands, so a harmonic still counts with more than one
MAX_COLUMNS = 1800  # the work goes as the cube of this; beyond it the faintest sidebands stay in the noise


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
            reach = int(np.flatnonzero(matters)[-1])
            lowest = round(tone.order * priors.mean_offset) - reach
            shifted = envelope * phases.x**power_of_x * np.exp(2j * np.pi * lowest * phases.polhode)
            sizes_v = np.sqrt(prior_v2[np.abs(np.arange(-reach, reach + 1))])
            blocks.append(Block(shifted, sizes_v, lowest, tone.order, power_of_x, number))
    return blocks
