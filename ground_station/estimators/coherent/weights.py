"""How much each value counts: the noise that the residuals show, and the stretches that are wild."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.coherent.data import LOW, Data, Harmonic
from ground_station.estimators.coherent.template import Template
from ground_station.estimators.timing.knots import SPACING_S
from ground_station.estimators.timing.walks import Walk, spectrum_at
from protocol.instrument import FRAME_INTERVAL_S, Bools, Complexes, Floats

_AS_STATED = 1.15  # a variance this near to the stated one is that; the residuals know it no better
_LEAST_COUNT = 8  # stretches of one kind, to judge their noise by
_SAME_STRAY = 2.0  # a walk's level is known no better than this factor, and the weights must come to rest
_WILD_WINDOW = 5  # stretches; their median follows a step, and ignores two wild ones
_WILD_CHI2 = 25.0  # from that median, over the usual; noise does this once in 10⁹


@dataclass(frozen=True)
class Weights:
    scales: Sequence[Floats]  # for each harmonic, each value's variance over the stated one
    kept: Bools  # of all the stretches
    stray_cycles2: float = 0.0  # noise in each harmonic's phase, which stands for the walk between the knots

    @classmethod
    def stated(cls, data: Data) -> "Weights":
        return cls([np.ones(len(harmonic.rows)) for harmonic in data.harmonics], np.ones(len(data.time_s), bool))

    @property
    def misfit(self) -> float:
        """The geometric mean of the low harmonics' variances over the stated ones."""
        return float(np.exp(np.mean([np.log(scale.max()) for scale in self.scales[:LOW]])))

    def of(self, column: int, harmonic: Harmonic) -> Floats:
        scale = self.scales[column] if column < len(self.scales) else 1.0
        stray_v2 = self.stray_cycles2 * _v2_per_cycle2(harmonic)
        return np.asarray(self.kept[harmonic.rows] / (harmonic.variance_v2 * scale + stray_v2))


def stray_cycles2(data: Data, walk: Walk, present: float) -> float:
    """A walk strays from the straight lines between the knots, and a freer template would chase that.

    So it counts as white noise, as strong as the walk's spectrum is at the knots' own frequency.
    """
    spectrum_cycles2_s = spectrum_at(walk, period_s=2 * SPACING_S)
    # The low harmonics all stray together, and a complex variance has two parts.
    stray = 2 * LOW * spectrum_cycles2_s / FRAME_INTERVAL_S
    noise = min(float(np.median(one.variance_v2)) / _v2_per_cycle2(one) for one in data.low.harmonics)
    if present / _SAME_STRAY < stray < present * _SAME_STRAY:
        return present
    return stray if stray > noise else 0.0


def _v2_per_cycle2(harmonic: Harmonic) -> float:
    return (math.tau * harmonic.series.n) ** 2 * mean_chi2(harmonic.series.value_v)


def normalised(harmonic: Harmonic, template: Template) -> Complexes:
    """The residual in units of the stated noise."""
    return np.asarray(template.residual_v * template.gain / np.sqrt(harmonic.variance_v2))


def from_residuals(data: Data, templates: Sequence[Template], *, white_only: bool = False) -> Weights:
    """While the model is still far off, its misfit counts as noise. That widens the basin, and holds steps back.

    With `white_only`, only the scatter between neighbours counts, so that rival models can be compared.
    """
    residuals = [normalised(harmonic, template) for harmonic, template in zip(data.harmonics, templates, strict=True)]
    kept = ~np.any([_wild(residual) for residual in residuals[:LOW]], axis=0)
    scales = []
    for harmonic, residual in zip(data.harmonics, residuals, strict=True):
        scale = np.ones(len(residual))
        for source in np.unique(harmonic.source):
            own = residual[(harmonic.source == source) & kept[harmonic.rows]]
            if len(own) >= _LEAST_COUNT:
                chi2 = white_chi2(own) if white_only else max(white_chi2(own), mean_chi2(own))
                scale[harmonic.source == source] = chi2 if chi2 > _AS_STATED else 1.0
        scales.append(scale)
    return Weights(scales, kept)


def mean_chi2(residual: Complexes) -> float:
    return float(np.mean(np.abs(residual) ** 2))


def white_chi2(residual: Complexes) -> float:
    """From the median step between neighbours, which is ln 2 of the mean for complex Gaussian noise."""
    return float(np.median(np.abs(np.diff(residual)) ** 2)) / (2 * math.log(2))


def local_median(values: Complexes) -> Complexes:
    real, imaginary = (median_filter(part, _WILD_WINDOW, mode="mirror") for part in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary)


def _wild(residual: Complexes) -> Bools:
    """Only a stretch that stands out from those around it. A run that misfits would misfit for ever once left out."""
    chi2 = np.abs(residual) ** 2
    usual = np.maximum(median_filter(chi2, _WILD_WINDOW, mode="mirror"), max(white_chi2(residual), np.median(chi2), 1))
    return np.asarray(np.abs(residual - local_median(residual)) ** 2 > _WILD_CHI2 * usual)
