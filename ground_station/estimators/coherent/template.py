"""The harmonics' templates, solved for a given model, and what they leave for the model's parameters to explain."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, takewhile
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, lapack
from scipy.linalg.blas import zherk

from ground_station.estimators.acquisition.swing import Swing, strongest_swing
from ground_station.estimators.coherent import tracking
from ground_station.estimators.coherent.basis import Phases, blocks_for, is_worth_fitting, sin_gamma_from
from ground_station.estimators.coherent.data import Data, Harmonic
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.noise import Noise, group_sums, mean_chi2, white_chi2
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.walks import Hats
from protocol.instrument import Bools, Complexes, Floats

_ROUNDING = 1e-13  # of the normal matrix's diagonal, which matters when the signal is 10⁷ times its error
POLHODE_POWERS = np.arange(1, 4)  # of x in p, which is a cubic; the template absorbs its constant
_SMOOTH_MISFIT = 1.5  # χ² of the groups' sums over that of the white part; noise gives at most 1
_LEAST_MISFIT = 0.3  # a waveform that has raised the noise leaves about 2/3; less is the timing's doing


class Template:
    """Least squares for the sidebands, each in units of its prior. Values are divided by g·e^{2πi n Φ}."""

    def __init__(self, harmonic: Harmonic, model: Model, phases: Phases, weight: Floats) -> None:
        self._series, self._polhode = harmonic.series, phases.polhode
        self.n, self.x, self.gain, self.weight = harmonic.series.n, phases.x, phases.gain, weight * phases.gain**2
        self.blocks, self.is_cut_short = blocks_for(harmonic, model, phases, self.weight)
        self._table = phases.sideband_table(max(len(block.sizes_v) for block in self.blocks))
        self._envelopes = np.array([block.envelope for block in self.blocks])
        self._ends = np.cumsum([len(block.sizes_v) for block in self.blocks])
        self._sizes_v = np.concatenate([block.sizes_v for block in self.blocks])
        factor = cholesky(self._normal_matrix(), lower=True, overwrite_a=True, check_finite=False)
        self._log_determinant = 2 * np.sum(np.log(factor.diagonal().real))
        self._packed_factor, _ = lapack.ztrttf(factor, uplo="L")  # in half the room; factors are most of a fit's memory
        value_v = self._derotated(phases)
        self._averaged_away_v = self._lost_by_averaging(value_v, model.lock.polhode_frequency_hz)
        self._fit(value_v + self._averaged_away_v)

    def moved_to(self, phases: Phases) -> "Template":
        """Solve again with the same columns. A change in the polhode phase comes out of the values, to first order."""
        moved, turned_v = copy(self), 2j * np.pi * (phases.polhode - self._polhode) * self._by_sideband_v
        moved._fit(self._derotated(phases) + self._averaged_away_v - turned_v)
        return moved

    @property
    def cost(self) -> float:
        """The template's −ln(evidence), less a constant that depends only on the weights."""
        misfit = self.weight @ np.abs(self.residual_v) ** 2 + np.vdot(self._scaled, self._scaled).real
        misfit -= np.count_nonzero(self.weight)  # so that leaving out a sound stretch changes nothing on average
        return float(misfit + self._log_determinant)

    @property
    def sideband_variance(self) -> float:
        """The variance of the sideband number k, weighted by power, at the polhode phases that were seen."""
        block, seen = self.blocks[0], self.weight > 0
        weighted_v = np.column_stack([self.sidebands_v[0], self.sidebands_v[0] * block.sidebands])
        value_v, by_sideband_v = (self._table[:, : len(block.sizes_v)] @ weighted_v)[seen].T
        power_v2 = np.vdot(value_v, value_v).real
        mean = np.vdot(value_v, by_sideband_v).real / power_v2
        return max(float(np.vdot(by_sideband_v, by_sideband_v).real / power_v2 - mean**2), 0.0)

    def block_v(self, number: int) -> Complexes:
        """Return one block's part of the model."""
        sidebands_v = self.sidebands_v[number]
        return np.asarray(self.blocks[number].envelope * (self._table[:, : len(sidebands_v)] @ sidebands_v))

    def variance_v2(self, columns: Complexes) -> Floats:
        """Return the template's variance at some points. Each column of `columns` holds the unscaled basis at one."""
        return np.asarray(np.sum(np.abs(self._whiten(columns.conj() * self._sizes_v[:, None])) ** 2, axis=0))

    def projected(self, hats: Hats) -> tuple[Complexes, Complexes]:
        """Return JᴴWJ and JᴴWr, for the derivatives J, with what the template can absorb taken out.

        The columns of J are the model times each knot's hat, and then the derivatives by the coefficients of p.
        A real multiple of a hat's column is a change in gain, and an imaginary one a change in phase.
        """
        by_polhode_v = 2j * np.pi * self._by_sideband_v[:, None] * self.x[:, None] ** POLHODE_POWERS
        weighted_v = self.weight[:, None] * np.column_stack([by_polhode_v, self.residual_v])
        rest = np.vstack(
            [hats.transposed @ (self.model_v.conj()[:, None] * weighted_v), by_polhode_v.conj().T @ weighted_v]
        )
        of_hats = hats.gram(self.weight * np.abs(self.model_v) ** 2)
        gram = np.hstack([np.vstack([of_hats, rest[: len(of_hats), :-1].conj().T]), rest[:, :-1]])
        explained = zherk(1.0, self._whiten(self._onto_blocks(hats, by_polhode_v)), trans=2)
        return gram - explained - np.triu(explained, 1).conj().T, rest[:, -1]

    def _derotated(self, phases: Phases) -> Complexes:
        return np.asarray(self._series.value_v * np.exp(-2j * np.pi * self.n * phases.spin) / phases.gain)

    def _fit(self, value_v: Complexes) -> None:
        self.value_v, self._scaled = value_v, self._solve(value_v)
        self.sidebands_v = np.split(self._scaled * self._sizes_v, self._ends[:-1])  # for each block
        self.model_v, self._by_sideband_v = self._evaluate(self._scaled, [0, 1])
        self.residual_v = value_v - self.model_v

    def _lost_by_averaging(self, value_v: Complexes, polhode_frequency_hz: float) -> Complexes:
        """Return what each value loses by averaging over its stretch, beyond the mean loss.

        Averaging shrinks sideband k by (2πk f_p)²⟨τ²⟩/2, which is less for a frame than for a snapshot.
        """
        mean_square_s2 = self._series.mean_square_s2
        per_k2 = (2 * np.pi * polhode_frequency_hz) ** 2 * (mean_square_s2 - mean_square_s2.mean()) / 2
        expected_v2 = np.sum((self.blocks[0].sizes_v * self.blocks[0].sidebands ** 2) ** 2)
        if expected_v2 * (self.weight @ per_k2**2) < 1:  # in χ²
            return np.zeros(len(value_v), complex)
        return np.asarray(per_k2 * self._evaluate(self._solve(value_v), [2])[0])

    def _onto_blocks(self, hats: Hats, by_polhode_v: Complexes) -> Complexes:
        """Return the template's columns, conjugated, times WJ."""
        weighted, count = self.weight * self._envelopes, hats.knot_count
        sides = np.array([1 - hats.part, hats.part])[:, None] * (weighted * self.model_v.conj())
        sides = sides.reshape(-1, len(self.weight))
        sums = np.zeros((count + len(POLHODE_POWERS), len(self.blocks), self._table.shape[1]), complex)
        # One small dense product for the stretches between each two knots is several times quicker than a sparse one.
        knots, firsts = np.unique(hats.before, return_index=True)
        for knot, first, stop in zip(knots.tolist(), firsts.tolist(), [*firsts[1:].tolist(), None], strict=True):
            sums[knot : knot + 2] += (sides[:, first:stop] @ self._table[first:stop]).reshape(2, *sums.shape[1:])
        of_polhode = (by_polhode_v.conj().T[:, None] * weighted).reshape(-1, len(self.weight))
        sums[count:] = (of_polhode @ self._table).reshape(-1, *sums.shape[1:])
        columns = np.hstack([sums[:, number, : len(block.sizes_v)] for number, block in enumerate(self.blocks)])
        return np.asarray((columns * self._sizes_v).conj().T)

    def _normal_matrix(self) -> Complexes:
        """Build the normal matrix. Between two blocks it depends only on k − k′, so each difference takes one sum."""
        pairs = list(combinations_with_replacement(range(len(self.blocks)), 2))
        products = np.array([self.weight * self.blocks[b].envelope.conj() * self.blocks[a].envelope for a, b in pairs])
        # Taking the real and imaginary parts apart serves a product and its conjugate at the cost of one.
        real, imaginary = np.split(
            (np.vstack([products.real, products.imag]) @ self._table.view(float)).view(complex), 2
        )
        upward, downward = real + 1j * imaginary, real - 1j * imaginary
        normal = np.zeros((self._ends[-1], self._ends[-1]), complex, order="F")
        places = [slice(end - len(block.sizes_v), end) for end, block in zip(self._ends, self.blocks, strict=True)]
        for (a, b), up, down in zip(pairs, upward, downward, strict=True):
            across_v, along_v = self.blocks[b].sizes_v, self.blocks[a].sizes_v
            diagonals = np.concatenate([up[len(along_v) - 1 : 0 : -1], down[: len(across_v)].conj()])
            part = normal[places[b], places[a]].T  # written in place, in the order of memory
            np.multiply(sliding_window_view(diagonals, len(across_v))[::-1], across_v, out=part)
            part *= along_v[:, None]
        normal[np.diag_indices_from(normal)] = normal.diagonal().real * (1 + _ROUNDING) + 1
        return normal

    def _whiten(self, sums: Complexes, trans: Literal["N", "C"] = "N") -> Complexes:
        """Solve Lx = `sums`, or with "C" Lᴴx = `sums`, for the factor L of the normal matrix."""
        columns = sums.reshape(len(sums), -1)
        return np.asarray(lapack.ztfsm(1, self._packed_factor, columns, uplo="L", trans=trans)).reshape(sums.shape)

    def _solve(self, value_v: Complexes) -> Complexes:
        each = self._envelopes * (self.weight * value_v.conj()) @ self._table
        sums = np.concatenate([row[: len(block.sizes_v)] for row, block in zip(each, self.blocks, strict=True)]).conj()
        return self._whiten(self._whiten(sums * self._sizes_v), "C")

    def _evaluate(self, scaled: Complexes, powers_of_k: list[int]) -> Complexes:
        """Evaluate the template with each sideband multiplied by each of these powers of k."""
        coefficients = np.zeros((len(powers_of_k), len(self.blocks), self._table.shape[1]), complex)
        for number, (block, part) in enumerate(zip(self.blocks, np.split(scaled, self._ends[:-1]), strict=True)):
            coefficients[:, number, : len(part)] = (
                part * block.sizes_v * block.sidebands ** np.array(powers_of_k)[:, None]
            )
        by_block = (coefficients.reshape(-1, self._table.shape[1]) @ self._table.T).reshape(*coefficients.shape[:2], -1)
        return np.asarray(np.sum(by_block * self._envelopes, axis=1))


@dataclass(frozen=True)
class Solved:
    """All the harmonics' templates at one model."""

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

    def _measured(self, weight: Floats) -> tracking.Offsets:
        n, value_v, model_v = zip(*((one.n, one.value_v, one.model_v) for one in self.templates[:LOW]), strict=True)
        return tracking.measure(np.array(n), np.array(value_v).T, np.array(model_v).T, weight)

    @cached_property
    def offsets(self) -> tracking.Offsets:
        """Each stretch's own phase and gain, from the low harmonics. An outlier has them too."""
        return self._measured(self.low_weight)

    @cached_property
    def leftover(self) -> Complexes:
        """What the low harmonics of the kept stretches leave after their own phase and gain, in sigmas."""
        return np.asarray((self.offsets.leftover_v * np.sqrt(self.low_weight))[self.kept])

    @cached_property
    def swing(self) -> Swing:
        """How the waveform's shape moves about the templates, against the white noise, which no misfit has raised."""
        weight = 1 / np.array([one.variance_v2 for one in self.data.low.harmonics]).T
        shape_v = self._measured(weight).leftover_v[self.kept]
        shape = (shape_v - np.average(shape_v, axis=0, weights=weight[self.kept])) * np.sqrt(weight[self.kept])
        noise = np.sqrt([max(white_chi2(column), 1) for column in shape.T])
        return strongest_swing(self.data.time_s[self.kept], shape / noise)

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
        """The columns of the waveform and its linear drift. The drift's higher terms have a wide prior anyway."""
        return sum(len(block.sizes_v) for one in self.templates for block in one.blocks if block.power_of_x < 2)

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
