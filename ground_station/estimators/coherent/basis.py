"""The columns of one harmonic's template: runs of sidebands e^{2πikp}, each run under an envelope of its own.

There is a run for each tone in the harmonic, each power of x that damping needs, and each flux change. The sidebands
have the Gaussian priors of `polhode_spectrum`, so gaps need no special care and no order has to be chosen.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ground_station.estimators.coherent.data import Harmonic, Tone
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.polhode_spectrum import sideband_power
from protocol.instrument import Complexes, Floats, Ints

_NEGLIGIBLE = 0.05  # a sideband whose prior variance is this far under its noise is left out
_MOST_COLUMNS_PER_VALUE = 0.9
_MAX_COLUMNS = 1800  # the work goes as the cube of this; beyond it the faintest sidebands stay in the noise


class Run(NamedTuple):
    envelope: Complexes  # for each stretch; it includes the shift to the run's lowest sideband
    sizes_v: Floats  # each sideband's prior
    lowest: int
    # What it stands for. None of these is set for a 10 Hz line.
    order: int | None = None
    power_of_x: int = 0
    flux_change: int | None = None

    @property
    def sidebands(self) -> Ints:
        return self.lowest + np.arange(len(self.sizes_v))


class Phases(NamedTuple):
    """The model at each of a harmonic's stretches."""

    spin: Floats
    polhode: Floats
    gain: Floats


def runs_for(harmonic: Harmonic, model: Model, phases: Phases, weight: Floats, power_v2: float) -> list[Run]:
    """For data that have been divided by g·e^{2πi n Φ}. `weight` is one over their variance."""
    series, negligible = harmonic.series, _NEGLIGIBLE
    while True:
        runs = [
            run
            for tone in harmonic.tones
            for run in _runs_of_a_tone(harmonic, tone, model, phases, weight / negligible, tone.power_v2 or power_v2)
        ]
        if sum(len(run.sizes_v) for run in runs) <= _MAX_COLUMNS:
            break
        negligible *= 10
    # What is not known of the nearest line is solved for too, or a harmonic that sits on it would be pulled.
    unspin = np.exp(-2j * np.pi * series.n * (phases.spin % 1)) / phases.gain
    return runs + [Run(line_v * unspin, np.ones(1), 0) for line_v in series.lines_v]


def is_overdetermined(harmonic: Harmonic, model: Model) -> bool:
    """A harmonic with about as many sidebands as values says little of the phase, and costs the most."""
    zeros, power_v2 = np.zeros(len(harmonic.rows)), float(np.mean(np.abs(harmonic.series.value_v) ** 2))
    runs = runs_for(harmonic, model, Phases(zeros, zeros, zeros + 1), 1 / harmonic.variance_v2, power_v2)
    return sum(len(run.sizes_v) for run in runs) < _MOST_COLUMNS_PER_VALUE * len(zeros)


def _runs_of_a_tone(
    harmonic: Harmonic, tone: Tone, model: Model, phases: Phases, worth: Floats, power_v2: float
) -> list[Run]:
    n, time_s, priors = abs(tone.order), harmonic.series.time_s, model.priors
    carrier = tone.response * np.exp(2j * np.pi * (tone.order - harmonic.series.n) * (phases.spin % 1))
    spectra, x = sideband_power(n, priors.sin_gamma), model.x(time_s)
    # A fluxon that moves a little changes the waveform by its slope, which has more of the far sidebands.
    moved = spectra + np.roll(spectra, -1, axis=0) / max(1.0, 2 * float(spectra[1].sum()))
    epochs: list[tuple[int | None, Complexes, Floats]] = [(None, carrier, spectra)]
    for place, change in enumerate(model.flux_changes):
        epochs.append((place, carrier * (time_s > change.time_s), min(n * change.expected_size, 1) ** 2 * moved))

    runs = []
    for (number, envelope, spectrum), power_of_x in product(epochs, range(len(spectra))):
        prior_v2 = power_v2 * spectrum[power_of_x] * priors.damping ** (2 * power_of_x)
        matters = prior_v2 * (np.abs(envelope) ** 2 @ worth) > 1
        if tone.order == harmonic.series.n and number is None and power_of_x == 0:
            matters[:2] = True  # whatever else, there is a carrier and a polhode
        if matters.any():
            reach = int(np.flatnonzero(matters)[-1])
            lowest = round(tone.order * priors.mean_offset) - reach
            shifted = envelope * x**power_of_x * np.exp(2j * np.pi * lowest * phases.polhode)
            sizes_v = np.sqrt(prior_v2[np.abs(np.arange(-reach, reach + 1))])
            runs.append(Run(shifted, sizes_v, lowest, tone.order, power_of_x, number))
    return runs


def sideband_table(polhode_cycles: Floats, count: int) -> Complexes:
    """e^{2πi d p}, with a row for each stretch and a column for each d from 0 to at least `count` − 1.

    With d = side·a + b it is the product of two small tables, which is far quicker than powers or exponentials.
    """
    side = math.isqrt(count - 1) + 1
    fine = np.vander(np.exp(2j * np.pi * polhode_cycles), side, increasing=True)
    coarse = np.vander(np.exp(2j * np.pi * side * polhode_cycles), -(-count // side), increasing=True)
    return np.asarray(coarse[:, :, None] * fine[:, None, :], complex).reshape(len(fine), -1)
