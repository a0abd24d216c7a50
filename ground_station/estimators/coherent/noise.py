"""How much each value counts. Misfit that has no model raises the noise of the harmonic and the source that have it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.coherent.data import Data, Harmonic
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.walks import SPACING_S, Walk, spectrum_at
from protocol.instrument import FRAME_INTERVAL_S, Bools, Complexes, Floats, Ints

_MOST_HARMONICS, _SOURCES = 26, 2
# Neighbouring stretches whose mean residual shows a smooth misfit. They span less than the time between two knots.
_GROUP = 16
_EXCESS_SIGMAS = 4.0  # by which a reduced χ² must exceed 1 to be significant, so that chance seldom raises a level
_LEAST_COUNT = 8  # stretches of one source, to judge their noise by
_SAME_JITTER = 3.0  # a walk's level is known no better than this factor
_OUTLIER_WINDOW = 5  # stretches; their median follows a step, and ignores two outliers
_OUTLIER_CHI2 = 25.0  # from that median, over the usual; noise does this once in 10⁹


@dataclass(frozen=True)
class Noise:
    scales: Floats  # white-noise scales (EFAC²): the variance over the stated one, by harmonic and source
    outliers: Bools  # of all the stretches
    jitter_cycles2: float = 0.0  # white noise in the phase (EQUAD²), which stands for the walk between the knots

    def measured(self, data: Data, values: Sequence[Complexes], kept: Bools) -> "Noise":
        """Measure the noise from each harmonic's residual in volts. Only the `kept` stretches count for the levels."""
        residuals = [
            value_v / np.sqrt(self._variance_v2(one)) for one, value_v in zip(data.harmonics, values, strict=True)
        ]
        outliers, scales = find_outliers(data.sources, np.transpose(residuals[:LOW])), unit_scales()
        for harmonic, residual in zip(data.harmonics, residuals, strict=True):
            for source in range(scales.shape[1]):
                own = residual[(harmonic.source == source) & (kept & ~outliers)[harmonic.rows]]
                if len(own) >= _LEAST_COUNT:
                    scales[harmonic.column, source] = max(_excess(own), _excess(group_sums(own)))
        return replace(self, scales=scales, outliers=outliers)

    def weight(self, harmonic: Harmonic) -> Floats:
        """Return one over each value's variance."""
        return np.asarray(1 / (self._variance_v2(harmonic) * self.scales[harmonic.column, harmonic.source]))

    def at_most(self, measured: "Noise") -> "Noise":
        """Take the measured noise, but let no level rise."""
        return replace(measured, scales=np.minimum(self.scales, measured.scales))

    def allowing_for(self, likeliest: Walk, largest: Walk, data: Data) -> "Noise | None":
        """Count as jitter the walk's departure from the lines between the knots, which a free template would chase.

        Return None if this noise is within what the `likeliest` walk needs and the `largest` allows.
        """
        # A walk is about as strong as its spectrum at the knots' own frequency.
        needed, allowed = (2 * spectrum_at(walk, 2 * SPACING_S) / FRAME_INTERVAL_S for walk in (likeliest, largest))
        least = min(
            float(np.median(one.variance_v2)) / (math.tau**2 * one.tones[0].slope_v2) for one in data.low.harmonics
        )
        is_within = needed / _SAME_JITTER < self.jitter_cycles2 + least < allowed * _SAME_JITTER + 2 * least
        return None if is_within else replace(self, jitter_cycles2=max(needed, allowed / _SAME_JITTER))

    def _variance_v2(self, harmonic: Harmonic) -> Floats:
        jitter_v2 = self.jitter_cycles2 * (math.tau * harmonic.series.n) ** 2 * harmonic.tones[0].power_v2
        return harmonic.variance_v2 + jitter_v2


def unit_scales() -> Floats:
    return np.ones((_MOST_HARMONICS, _SOURCES))


def find_outliers(sources: Ints, residuals: Complexes) -> Bools:
    """Mark the stretches that stand out from their neighbours of the same source. There is a column for each harmonic.

    A long sequence that misfits is not marked, since it would misfit for ever once it was left out.
    """
    outliers = np.zeros(len(residuals), bool)
    for rows in (sources == source for source in np.unique(sources)):
        for residual in residuals[rows].T if np.count_nonzero(rows) > 1 else ():
            chi2 = np.abs(residual) ** 2
            least = max(white_chi2(residual), np.median(chi2), 1)
            usual = np.maximum(median_filter(chi2, _OUTLIER_WINDOW, mode="mirror"), least)
            outliers[rows] |= np.abs(residual - local_median(residual)) ** 2 > _OUTLIER_CHI2 * usual
    return outliers


def group_sums(residual: Complexes) -> Complexes:
    """Sum each few neighbours, scaled so that white noise keeps its variance."""
    starts = np.arange(0, len(residual), _GROUP)
    return np.asarray(np.add.reduceat(residual, starts) / np.sqrt(np.diff(starts, append=len(residual))))


def mean_chi2(residual: Complexes) -> float:
    return float(np.mean(np.abs(residual) ** 2))


def white_chi2(residual: Complexes) -> float:
    """Estimate the white part's mean square from the median step between neighbours, which is ln 2 of the mean."""
    return float(np.median(np.abs(np.diff(residual)) ** 2)) / (2 * math.log(2))


def local_median(values: Complexes) -> Complexes:
    real, imaginary = (median_filter(part, _OUTLIER_WINDOW, mode="mirror") for part in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary)


def _excess(residual: Complexes) -> float:
    """Return the least level that could give this χ², so that chance does not raise one."""
    return max(mean_chi2(residual) / (1 + _EXCESS_SIGMAS / math.sqrt(len(residual))), 1.0)
