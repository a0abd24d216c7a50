"""One harmonic's template, solved for a given model, and what is left for the model's parameters to explain."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import zherk
from scipy.sparse import csr_array

from ground_station.estimators.coherent.basis import Phases, runs_for, sideband_table
from ground_station.estimators.coherent.data import Harmonic
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.numerics import TINY
from protocol.instrument import Complexes, Floats

_ROUNDING = 1e-13  # of the normal matrix's diagonal, which matters when the signal is 10⁷ times its error
POLHODE_POWERS = np.arange(1, 4)


class Template:
    """Least squares for the sidebands, each in units of its prior. Values are divided by g·e^{2πi n Φ}."""

    def __init__(self, harmonic: Harmonic, model: Model, phases: Phases, weight: Floats) -> None:
        series = harmonic.series
        self.n, self.x = series.n, model.x(series.time_s)
        self.gain, self.weight = phases.gain, weight * phases.gain**2
        self.value_v = series.value_v * np.exp(-2j * np.pi * series.n * (phases.spin % 1)) / phases.gain
        power_v2 = float(np.average(np.abs(self.value_v) ** 2, weights=(weight > 0) + TINY))
        self.runs = runs_for(harmonic, model, phases, self.weight, power_v2)
        self._table = sideband_table(phases.polhode, max(len(run.sizes_v) for run in self.runs))
        self._ends = np.cumsum([len(run.sizes_v) for run in self.runs])
        self._sizes_v = np.concatenate([run.sizes_v for run in self.runs])
        self._factor = cholesky(self._normal_matrix(), lower=True, overwrite_a=True, check_finite=False)

        self._undo_averaging(series.mean_square_s2, model.lock.polhode_frequency_hz)
        self._scaled = self._solve(self.value_v)
        self.model_v, self._by_sideband_v = self._evaluate(self._scaled, [0, 1])
        self.residual_v = self.value_v - self.model_v

    @property
    def cost(self) -> float:
        """−ln(evidence), less a constant that depends only on the weights."""
        misfit = self.weight @ np.abs(self.residual_v) ** 2 + np.vdot(self._scaled, self._scaled).real
        return float(misfit + 2 * np.sum(np.log(self._factor.diagonal().real)))

    @cached_property
    def sidebands_v(self) -> list[Complexes]:
        """For each run."""
        return np.split(self._scaled * self._sizes_v, self._ends[:-1])

    @property
    def sideband_variance(self) -> float:
        """Of k, over the power of the sidebands, at the polhode phases that were seen."""
        run, seen = self.runs[0], self.weight > 0
        table = self._table[seen, : len(run.sizes_v)]
        value_v, by_sideband_v = table @ self.sidebands_v[0], table @ (self.sidebands_v[0] * run.sidebands)
        power_v2 = np.vdot(value_v, value_v).real
        mean = np.vdot(value_v, by_sideband_v).real / power_v2
        return max(float(np.vdot(by_sideband_v, by_sideband_v).real / power_v2 - mean**2), 0.0)

    def run_v(self, number: int) -> Complexes:
        """One run's part of the model."""
        sidebands_v = self.sidebands_v[number]
        return self.runs[number].envelope * (self._table[:, : len(sidebands_v)] @ sidebands_v)

    def variance_v2(self, columns: Complexes) -> Floats:
        """Of the template, where its unscaled columns have these values. One column of `columns` for each place."""
        return np.asarray(np.sum(np.abs(self._whiten(columns.conj() * self._sizes_v[:, None])) ** 2, axis=0))

    def projected(self, knots: csr_array) -> tuple[Complexes, Complexes]:
        """JᴴWJ and JᴴWr, for the derivatives J, with what the template can absorb taken out.

        The columns of J are the model times each knot's hat, and then the derivatives by the coefficients of p.
        A real multiple of a hat's column is a change in gain, and an imaginary one a change in phase.
        """
        by_polhode_v = 2j * np.pi * self._by_sideband_v[:, None] * self.x[:, None] ** POLHODE_POWERS
        by_hat = knots.T.tocsr()

        def sums(values: Complexes) -> Complexes:
            """Jᴴ times columns that are already weighted."""
            return np.vstack([by_hat @ (self.model_v.conj()[:, None] * values), by_polhode_v.conj().T @ values])

        hats = (by_hat @ knots.multiply((self.weight * np.abs(self.model_v) ** 2)[:, None])).toarray()
        rest = sums(self.weight[:, None] * np.column_stack([by_polhode_v, self.residual_v]))
        gram = np.hstack([np.vstack([hats, rest[: len(hats), :-1].conj().T]), rest[:, :-1]])
        absorbed = self._whiten(self._onto_runs(by_hat, by_polhode_v))
        explained = zherk(1.0, absorbed, trans=2)
        return gram - explained - np.triu(explained, 1).conj().T, rest[:, -1]

    def _undo_averaging(self, mean_square_s2: Floats, polhode_frequency_hz: float) -> None:
        """A stretch averages over its 1.86 s, which shrinks sideband k by (2πk f_p)²⟨τ²⟩/2, and a frame's less."""
        per_k2 = (2 * np.pi * polhode_frequency_hz) ** 2 * (mean_square_s2 - mean_square_s2.mean()) / 2
        expected_v2 = np.sum((self.runs[0].sizes_v * self.runs[0].sidebands ** 2) ** 2)
        if expected_v2 * (self.weight @ per_k2**2) > 1:  # in χ²
            self.value_v += per_k2 * self._evaluate(self._solve(self.value_v), [2])[0]

    def _onto_runs(self, by_hat: csr_array, by_polhode_v: Complexes) -> Complexes:
        """The template's columns, conjugated, times WJ."""
        blocks = []
        for run in self.runs:
            count = len(run.sizes_v)
            # The sparse product copies a slice, which costs more than a few spare columns.
            table = self._table if 2 * count > self._table.shape[1] else self._table[:, :count]
            weighted = self.weight * run.envelope
            hats = csr_array(
                (by_hat.data * (weighted * self.model_v.conj())[by_hat.indices], by_hat.indices, by_hat.indptr),
                by_hat.shape,
            )
            sums = np.vstack([np.asarray(hats @ table), (weighted[:, None] * by_polhode_v.conj()).T @ table])
            blocks.append(sums[:, :count])
        return np.asarray(np.hstack(blocks).conj().T * self._sizes_v[:, None])

    def _normal_matrix(self) -> Complexes:
        """Between two runs it depends only on k − k′, so one sum for each difference gives the whole block."""
        pairs = list(combinations_with_replacement(range(len(self.runs)), 2))
        products = np.array([self.weight * self.runs[b].envelope.conj() * self.runs[a].envelope for a, b in pairs])
        # Taking the real and imaginary parts apart serves a product and its conjugate for the price of one.
        real, imaginary = np.split(
            (np.vstack([products.real, products.imag]) @ self._table.view(float)).view(complex), 2
        )
        upward, downward = real + 1j * imaginary, real - 1j * imaginary
        normal = np.zeros((self._ends[-1], self._ends[-1]), complex, order="F")
        places = [slice(end - len(run.sizes_v), end) for end, run in zip(self._ends, self.runs, strict=True)]
        for (a, b), up, down in zip(pairs, upward, downward, strict=True):
            across_v, along_v = self.runs[b].sizes_v, self.runs[a].sizes_v
            diagonals = np.concatenate([up[len(along_v) - 1 : 0 : -1], down[: len(across_v)].conj()])
            block = normal[places[b], places[a]].T  # written in place, in the order of memory
            np.multiply(sliding_window_view(diagonals, len(across_v))[::-1], across_v, out=block)
            block *= along_v[:, None]
        normal[np.diag_indices_from(normal)] = normal.diagonal().real * (1 + _ROUNDING) + 1
        return normal

    def _whiten(self, sums: Complexes) -> Complexes:
        return np.asarray(solve_triangular(self._factor, sums, lower=True, check_finite=False))

    def _solve(self, value_v: Complexes) -> Complexes:
        each = np.array([run.envelope for run in self.runs]) * (self.weight * value_v.conj()) @ self._table
        sums = np.concatenate([row[: len(run.sizes_v)] for row, run in zip(each, self.runs, strict=True)]).conj()
        whitened = self._whiten(sums * self._sizes_v)
        return np.asarray(solve_triangular(self._factor, whitened, lower=True, trans="C", check_finite=False))

    def _evaluate(self, scaled: Complexes, powers_of_k: list[int]) -> Complexes:
        """The model, with each sideband times each of these powers of k."""
        coefficients = np.zeros((len(powers_of_k), len(self.runs), self._table.shape[1]), complex)
        for number, (run, part) in enumerate(zip(self.runs, np.split(scaled, self._ends[:-1]), strict=True)):
            coefficients[:, number, : len(part)] = part * run.sizes_v * run.sidebands ** np.array(powers_of_k)[:, None]
        by_run = (coefficients.reshape(-1, self._table.shape[1]) @ self._table.T).reshape(*coefficients.shape[:2], -1)
        return np.asarray(np.sum(by_run * np.array([run.envelope for run in self.runs]), axis=1))
