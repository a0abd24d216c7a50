"""The fitted model as it applies to the stretches that come after the fit."""

from dataclasses import dataclass

import numpy as np

from ground_station.estimators.coherent.data import LOW
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.solved import Solved
from ground_station.estimators.coherent.template import Template
from ground_station.estimators.plain import PlainComplexes, PlainFloats
from protocol.instrument import Complexes, Floats

_PHASES = np.arange(64) / 64  # the template's error is tabulated at these; it is smoother than the template


@dataclass(frozen=True)
class Shape:
    """One harmonic's template, with all the flux changes in it."""

    n: int
    lowest: int
    sidebands_v: PlainComplexes  # a column for each power of x
    variance_v2: PlainFloats  # at each of `_PHASES`, at the end of the fit and half a span later


@dataclass(frozen=True)
class Forecast:
    model: Model
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, solved: Solved) -> "Forecast":
        return cls(solved.model, tuple(_shape(template) for template in solved.templates[:LOW]))

    def at(self, time_s: Floats) -> tuple[Complexes, Floats]:
        """Return the low harmonics and their variances, with a row for each time from the end of the fit."""
        spin, polhode, x = self.model.spin.fraction_at(time_s), self.model.polhode(time_s), self.model.x(time_s)
        gain = np.exp(self.model.gain.at(time_s))
        values_v, variances_v2 = [], []
        for shape in self.shapes:
            sidebands_v = shape.sidebands_v
            waves = np.exp(2j * np.pi * np.outer(polhode, shape.lowest + np.arange(len(sidebands_v))))
            template_v = np.sum(waves @ sidebands_v * x[:, None] ** np.arange(sidebands_v.shape[1]), axis=1)
            values_v.append(gain * template_v * np.exp(2j * np.pi * shape.n * spin))
            now_v2, later_v2 = (np.interp(polhode, _PHASES, row, period=1) for row in shape.variance_v2)
            variances_v2.append(now_v2 + np.maximum(later_v2 - now_v2, 0) * (x - 1) ** 2)
        return np.array(values_v).T, np.array(variances_v2).T


def _shape(template: Template) -> Shape:
    own = [
        (block, values)
        for block, values in zip(template.blocks, template.sidebands_v, strict=True)
        if block.order == template.n
    ]
    lowest, highest = min(block.lowest for block, _ in own), max(int(block.sidebands[-1]) for block, _ in own)
    sidebands_v = np.zeros((highest + 1 - lowest, 1 + max(block.power_of_x for block, _ in own)), complex)
    for block, values_v in own:
        sidebands_v[block.sidebands - lowest, block.power_of_x] += values_v

    def variance_v2(x: float) -> Floats:
        columns = [
            np.exp(2j * np.pi * np.outer(block.sidebands, _PHASES))
            * (x**block.power_of_x if block.order == template.n else 0)
            for block in template.blocks
        ]
        return template.variance_v2(np.vstack(columns))

    return Shape(template.n, lowest, sidebands_v, np.array([variance_v2(1.0), variance_v2(2.0)]))
