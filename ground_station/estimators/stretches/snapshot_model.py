"""The model as all of a snapshot's samples see it."""

import math
from functools import cache, lru_cache

import numpy as np

from ground_station.estimators.numerics import TINY
from ground_station.estimators.stretches.model import (
    ALL_LINES,
    CALIBRATION_TONE,
    CELL_HZ,
    ODD,
    SNAPSHOT_MEASURED,
    TAU_S,
    TONE_COUNT,
    Solution,
    Spectra,
    StretchModel,
    design_matrix,
    onto_all_lines,
    per_pair,
    tones,
)
from protocol.instrument import LINE_PERIOD_SAMPLES, LINE_SPACING_HZ, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Complexes, Floats

# Sample 64a + b is row a and column b: two small tables stand in for the 8 MB design matrix.
_SIDE = math.isqrt(STRETCH_SAMPLES)
_HALF = _SIDE // 2
_COLUMN_S = (np.arange(_SIDE) - (_SIDE - 1) / 2) / SAMPLE_RATE_HZ
_ROW_S = _COLUMN_S * _SIDE
_ROW_POWERS = np.stack([np.ones(_SIDE), _ROW_S])
_ROW_MEAN = np.full((_SIDE, 1), 1 / _SIDE, np.float32)
_LONE_LINE_INFORMATION = STRETCH_SAMPLES / 2  # Σ cos² over a stretch, for a line that no tone hides
# The waveform without its even harmonics, which are too small to tell where the noise lies.
_DRAWN = np.array([*range(len(ODD)), CALIBRATION_TONE, CALIBRATION_TONE + 1])
_TIMING_CHANCE = 1.15  # steady noise makes the ratio of the weighted to the plain mean square 1 ± 0.06


@cache
def _bare_line_gram() -> Floats:
    """Return the lines' Gram matrix: each part of each line, projected on every other."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(STRETCH_SAMPLES), ALL_LINES) / LINE_PERIOD_SAMPLES)
    return onto_all_lines(waves.view(float).T)


def _halves(columns: Complexes, rows: Complexes) -> list[tuple[Floats, Floats]]:
    """Build tables for the even and the odd part of a row about its middle, which halve the work.

    Each part meets only the real or only the imaginary part of a column. Its second table sums down the rows, plainly
    and times the row's time.
    """
    is_slope = np.arange(columns.shape[1]) >= TONE_COUNT
    turns = np.hstack([rows, rows[:, : len(ODD)]]).T[:, :, None] * _ROW_POWERS.T
    return [
        (
            np.ascontiguousarray(np.where(is_real, columns.real, columns.imag).T),
            np.ascontiguousarray(turns * np.where(is_real, 1, 1j)[:, None, None]).view(float),
        )
        for is_real in (~is_slope, is_slope)
    ]


class SnapshotModel(StretchModel):
    """A snapshot's model. Lines are 18 bins apart, so each is an axis of its own, and its evidence is a probe."""

    lines = ALL_LINES
    far_line_leak = np.zeros(2 * len(SNAPSHOT_MEASURED) + 1)

    def __init__(self, reference_hz: float) -> None:
        design = design_matrix(reference_hz)
        super().__init__(reference_hz, SNAPSHOT_MEASURED, design)
        # An unknown uses up a degree of freedom as far as the data, and not its prior, decide it.
        self.freedom = float(STRETCH_SAMPLES - np.sum(1 - np.diag(self._covariance) / self.sizes**2))
        self._gram = design.T @ design
        cross = onto_all_lines(design.T)
        leak = self._covariance @ cross
        self.line_leak = leak[self._outputs]
        # A line shows as what the fit leaves of it, and the priors make the fit leave a little more.
        self._line_cross = cross + leak / self.sizes[:, None] ** 2
        self._line_gram = _bare_line_gram() - self._line_cross.T @ leak
        self.line_information = np.repeat(per_pair(np.diag(self._line_gram)).clip(0), 2)
        self.line_view = self.line_information
        self.probe_freedom = self.line_information / _LONE_LINE_INFORMATION
        self.spectra = Spectra(ALL_LINES.astype(float) * LINE_SPACING_HZ, self.outputs_hz)
        self.mean_square_s2 = self.merged_mean_square_s2 = float(np.mean(TAU_S**2))
        rows = tones(reference_hz, _ROW_S)
        self._halves = _halves(design_matrix(reference_hz, _COLUMN_S[:_HALF]).view(complex), rows)
        self._drawn_rows = np.ascontiguousarray(rows[:, _DRAWN].conj(), np.complex64)
        drawn_columns = np.ascontiguousarray(tones(reference_hz, _COLUMN_S)[:, _DRAWN])
        self._drawn_columns = np.ascontiguousarray(drawn_columns.view(float).T, np.float32)
        levers = np.outer(_ROW_S, 1j * self.measured)
        self._lever_rows = (self._drawn_rows[:, : len(self.measured)] * levers).astype(np.complex64)

    def solve(self, volts: Floats) -> Solution:
        projection = self._onto_design(volts)
        unknowns = projection @ self._covariance
        # In this form the unknowns' rounding, which is large where two tones coincide, counts only as its square.
        explained_v2 = np.vecdot(unknowns, 2 * projection - unknowns @ self._gram)
        return Solution(
            np.ascontiguousarray(unknowns[:, self._outputs]).view(complex),
            np.vecdot(volts, volts) - explained_v2,
            (onto_all_lines(volts) - unknowns @ self._line_cross).view(complex),
            np.empty((len(volts), 0), complex),
            self._timing_excess_v2(volts, unknowns.view(complex)),
            (projection @ self.merged.from_projection.T).view(complex),
        )

    def along_line_axes(self, evidence: Floats) -> Floats:
        return evidence

    def lines_as_seen(self, views: Floats) -> tuple[Floats, Floats]:
        return views, np.zeros_like(views)

    def evidence_of(self, lines_v: Floats) -> Floats:
        # Neighbours share 2%: nothing to a line's size, but more than large lines leave of the residual.
        return np.asarray(lines_v @ self._line_gram)

    def probes_without_lines(self, probes: Floats, evidence_left: Floats, lines_v: Floats) -> Floats:
        return evidence_left / math.sqrt(_LONE_LINE_INFORMATION)

    def probe_freedom_left(self, spent: Floats) -> Floats:
        return self.probe_freedom * (1 - spent)

    def _onto_design(self, volts: Floats) -> Floats:
        """Return `volts @ design_matrix(f)`. τ is a row's time plus a column's, so a slope's sum has two terms."""
        rows = volts.reshape(-1, _SIDE)
        left, right = rows[:, :_HALF], rows[:, : _HALF - 1 : -1]
        sums = sum(
            (columns @ half.T).reshape(len(columns), len(volts), _SIDE) @ down
            for half, (columns, down) in zip((left + right, left - right), self._halves, strict=True)
        )
        plain, times_row_s = np.asarray(sums).view(complex).transpose(2, 1, 0)
        projection = np.array(plain, order="C")
        projection[:, TONE_COUNT:] += times_row_s[:, : len(ODD)]
        return projection.view(float)

    def _timing_excess_v2(self, volts: Floats, unknowns: Complexes) -> Floats:
        """Return the excess of the residual's mean square, weighted by (τ·dv/dτ)², over its plain mean square.

        Jitter is largest on just the samples that tell the frequency, and a spike may fall on one of them.
        """
        measured = len(self.measured)
        lines = np.zeros((len(volts), 2, len(_DRAWN)), np.complex64)
        lines[:, 0], lines[:, 1, : len(ODD)] = unknowns[:, _DRAWN], unknowns[:, TONE_COUNT:]
        by_row = (_ROW_POWERS.T.astype(np.float32) @ lines.view(np.float32)).view(np.complex64)
        by_row *= self._drawn_rows
        residual_v = by_row.view(np.float32) @ self._drawn_columns
        residual_v -= volts.astype(np.float32).reshape(residual_v.shape)
        residual_v -= residual_v @ _ROW_MEAN  # slow noise would look as if it were uneven
        residual_v = residual_v.reshape(volts.shape)
        lever = (lines[:, :1, :measured] * self._lever_rows).view(np.float32) @ self._drawn_columns[: 2 * measured]
        lever = lever.reshape(volts.shape)
        plain_v2, total = np.vecdot(residual_v, residual_v) / STRETCH_SAMPLES, np.vecdot(lever, lever).astype(float)
        lever *= residual_v
        weighted_v2 = np.vecdot(lever, lever) / (total + TINY)
        return np.asarray(np.maximum(weighted_v2 - _TIMING_CHANCE * plain_v2, 0) * _TIMING_CHANCE)


@lru_cache(maxsize=48)  # several cells for each gyroscope
def snapshot_model(cell: int) -> SnapshotModel:
    return SnapshotModel(cell * CELL_HZ)
