"""All the harmonics' templates at one model, and what they leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from ground_station.estimators.coherent import tracking
from ground_station.estimators.coherent.basis import Phases, is_worth_fitting
from ground_station.estimators.coherent.data import LOW, Data
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.noise import Noise, group_sums, mean_chi2, white_chi2
from ground_station.estimators.coherent.polhode_spectrum import sin_gamma_from
from ground_station.estimators.coherent.template import Template
from protocol.instrument import Bools, Complexes, Floats

_SMOOTH_MISFIT = 1.5  # χ² of the groups' sums over that of the white part; noise gives at most 1
_LEAST_MISFIT = 0.3  # a waveform that has raised the noise leaves about 2/3; less is the timing's doing


@dataclass(frozen=True)
class Solved:
    data: Data
    model: Model
    noise: Noise
    kept: Bools  # the stretches that count
    templates: Sequence[Template]

    @classmethod
    def at(cls, data: Data, model: Model, noise: Noise, kept: Bools) -> "Solved":
        # The highest harmonic has the most sidebands, and its table then serves the others.
        pairs = list(zip(data.harmonics, _phases(data, model), strict=True))[::-1]
        templates = [Template(one, model, phases, noise.weight(one) * kept[one.rows]) for one, phases in pairs]
        return cls(data, model, noise, kept, templates[::-1])

    def moved_to(self, model: Model) -> "Solved":
        """Solve again for a model that differs little, at a fraction of the cost."""
        pairs = zip(self.templates, _phases(self.data, model), strict=True)
        return replace(self, model=model, templates=[template.moved_to(phases) for template, phases in pairs])

    @cached_property
    def offsets(self) -> tracking.Offsets:
        """Each stretch's own phase and gain, from the low harmonics. An outlier has them too."""
        low = self.templates[:LOW]
        value_v, model_v = np.array([t.value_v for t in low]).T, np.array([t.model_v for t in low]).T
        return tracking.measure(np.array([t.n for t in low]), value_v, model_v, self.low_weight)

    @cached_property
    def leftover(self) -> Complexes:
        """What the low harmonics of the kept stretches leave after their own phase and gain, in sigmas."""
        return np.asarray((self.offsets.leftover_v * np.sqrt(self.low_weight))[self.kept])

    @cached_property
    def waveform_misfits(self) -> bool:
        """Whether the leftover is smoother than noise, so that the fault is the templates' and not the timing's."""
        return any(
            mean_chi2(group_sums(column)) > max(_SMOOTH_MISFIT * white_chi2(column), _LEAST_MISFIT)
            for column in self.leftover.T
        )

    @cached_property
    def measured_noise(self) -> Noise:
        residuals_v = [template.residual_v * template.gain for template in self.templates]
        return self.noise.measured(self.data, residuals_v, self.kept)

    @property
    def excess_chi2(self) -> float:
        """The leftover's χ² beyond the assumed noise, or 0 if it is within that. No timing model can mend it."""
        return max(float(np.sum(np.abs(self.leftover) ** 2)) - self.leftover.size, 0.0)

    @property
    def noise_mismatch(self) -> float:
        """The largest factor between an assumed and a measured weight. A new outlier counts as 2."""
        measured = self.measured_noise
        ratios = np.concatenate([measured.weight(one) / self.noise.weight(one) for one in self.data.harmonics])
        return float(max(ratios.max(), 1 / ratios.min(), 1 + (measured.outliers & self.kept).any()))

    @cached_property
    def tone_residual(self) -> Floats:
        residual = self.data.tone.log_gain - self.model.gain.at(self.data.time_s)
        return residual - np.average(residual, weights=self.data.tone.weight)

    @property
    def cost(self) -> float:
        from_tone = float(self.data.tone.weight @ self.tone_residual**2) / 2
        return sum(template.cost for template in self.templates) + from_tone

    @property
    def column_count(self) -> int:
        return sum(len(block.sizes_v) for template in self.templates for block in template.blocks)

    @property
    def sin_gamma(self) -> float:
        """The polhode's width, as the spread of the sidebands suggests."""
        return float(np.median([sin_gamma_from(t.sideband_variance, t.n) for t in self.templates[:LOW]]))

    @property
    def low_weight(self) -> Floats:
        pairs = zip(self.templates[:LOW], self.data.harmonics, strict=False)
        return np.array([template.gain**2 * self.noise.weight(harmonic) for template, harmonic in pairs]).T


def with_useful_harmonics(data: Data, model: Model) -> Data:
    """Keep the low harmonics, and those of the others that have enough values for their templates."""
    if not (upper := data.harmonics[LOW:]):
        return data
    phases = Phases(model, upper[0].series.time_s)
    useful = takewhile(lambda harmonic: is_worth_fitting(harmonic, model, phases), upper)
    return replace(data, harmonics=[*data.low.harmonics, *useful])


def _phases(data: Data, model: Model) -> list[Phases]:
    """Work out the model once for all the stretches, and once for the snapshots alone."""
    times_s = {len(one.rows): one.series.time_s for one in data.harmonics}
    shared = {count: Phases(model, time_s) for count, time_s in times_s.items()}
    return [shared[len(one.rows)] for one in data.harmonics]
