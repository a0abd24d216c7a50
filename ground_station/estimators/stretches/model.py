"""The linear model of one stretch near a reference frequency. Frames and snapshots share it.

    v(τ) = offset + Re[A_cal e^{2πi·110τ} + Σ_n (A_n + B_n τ) e^{2πi n f τ}] + lines + noise

This is the harmonic expansion (paper, eq. 16), with τ from the middle of the stretch. B_n holds harmonic n's own
frequency, so solving for it is the Gauss–Newton step in frequency. A model depends on the data only through f,
rounded to a millihertz, so it is factored once and serves for weeks.

Complex unknowns are stored as (real, imaginary) pairs. Variances are per part, in units of a sample's noise.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ground_station.estimators import assumptions
from ground_station.estimators.stretches.merged import merged_from, overlapping
from ground_station.estimators.stretches.waves import (
    ALL_LINES,
    CALIBRATION_TONE,
    EVEN,
    ODD,
    TAU_S,
    TONE_COUNT,
    design_matrix,
    line_columns,
    onto_all_lines,
    per_pair,
    tones,
)
from protocol.instrument import (
    FRAME_HARMONICS,
    LINE_SPACING_HZ,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Bools,
    Complexes,
    Floats,
    Ints,
    Window,
    window_weights,
)

CELL_HZ = 1e-3  # half of this turns the 25th harmonic by 0.07 rad, which the linear term still follows
FRAME_MEASURED = np.arange(1, FRAME_HARMONICS + 1, 2)
SNAPSHOT_MEASURED = np.arange(1, 26, 2)

_UNBOUNDED = 1e5  # times the noise: beyond the converter's range, so as good as no prior
_MEASURED_MARGIN = 10  # a measured harmonic's prior is this much wider, so that it is not pulled towards zero
_MEASURED_SLOPE_PER_S = 1.0  # |B_n/A_n|; a tone inside the cell needs a tenth of it at most
_LEAST_BIN_GAIN = 1e-3  # of the largest; a combination of bins below it is a repeat, and holds only rounding
_FREE_SHARE = 0.1  # a direction of the data counts as residual if the tones take less of it than this
_LEAST_FREEDOM = 4  # directions that count as residual in any case, so that there is always a noise estimate
# With no window, the lines 9 bins and more away, which a frame does not model, leak this many lines' variance.
_FAR_LINE_LEAK = 3
_SIDE = math.isqrt(STRETCH_SAMPLES)
_COLUMN_S = (np.arange(_SIDE) - (_SIDE - 1) / 2) / SAMPLE_RATE_HZ
_ROW_S = _COLUMN_S * _SIDE


def _prior_sizes(reference_hz: float, measured: Ints) -> Floats:
    """The expected size of each unknown over the noise. It only matters where two tones overlap."""
    odd, wanted = assumptions.odd_harmonics_over_noise(ODD, reference_hz), np.isin(ODD, measured)
    amplitudes = odd * np.where(wanted, _MEASURED_MARGIN, 1)
    # The other harmonics turn only because the spin is up to half a cell from the reference.
    slopes = odd * np.where(wanted, _MEASURED_SLOPE_PER_S, 2 * np.pi * ODD * CELL_HZ / 2)
    sizes = [amplitudes, assumptions.even_harmonics_over_noise(EVEN), np.full(2, _UNBOUNDED), slopes]
    return np.asarray(np.repeat(np.concatenate(sizes), 2) / np.sqrt(2))


def _posterior_covariance(design: Floats, sizes: Floats) -> Floats:
    """(DᵀD + S⁻²)⁻¹, solved in units of the prior sizes S, which differ by many decades."""
    scaled, identity = design * sizes, np.eye(len(sizes))
    inverse = cho_solve(cho_factor(scaled.T @ scaled + identity), identity)
    return np.asarray(inverse * np.outer(sizes, sizes))


def _output_places(measured: Ints) -> Ints:
    """Where the parts of `Solution.outputs` lie among the unknowns."""
    pairs = np.concatenate([measured // 2, TONE_COUNT + measured // 2, [CALIBRATION_TONE]])
    return np.asarray((2 * pairs[:, None] + [0, 1]).ravel())


class Solution(NamedTuple):
    """One row for each stretch."""

    outputs: Complexes  # the measured A_n, then their B_n, then A_cal
    residual_v2: Floats  # sum of squares
    line_evidence: Complexes  # the residual's projection on each line
    merged: Complexes  # A_1, A_3 and A_5, each with whatever aliases onto it


class StretchModel:
    """What the calibration needs to know of a model."""

    lines: Ints  # in multiples of 10 Hz
    freedom: float  # of the residual
    mean_square_s2: float  # the τ² that a fitted amplitude averages over
    merged_mean_square_s2: float  # the same for a merged amplitude
    line_axes: Floats  # columns: combinations of lines that the residual shows independently
    line_information: Floats  # how strongly it shows each
    line_leak: Floats  # how much of each goes into the outputs
    line_floor = 0.0  # the variance that other lines add to the residual, which no averaging removes

    def __init__(self, reference_hz: float, measured: Ints, design: Floats) -> None:
        self.reference_hz, self.measured = reference_hz, measured
        self.sizes = _prior_sizes(reference_hz, measured)
        self._covariance = _posterior_covariance(design, self.sizes)
        self._outputs = _output_places(measured)
        self.variance = per_pair(np.diag(self._covariance)[self._outputs])
        # The part of that which is other tones leaking in. It scales with the signal, not with the noise.
        self.leak_variance = per_pair(self._covariance[self._outputs] ** 2 @ self.sizes**-2.0)
        self.merged = merged_from(design, self._covariance_without(overlapping(reference_hz), design))
        self.expected_power = 2 * (self.sizes[2 * (measured // 2)] / _MEASURED_MARGIN) ** 2

    def _covariance_without(self, unknowns: Bools, design: Floats) -> Floats:
        return _posterior_covariance(design, self.sizes * ~unknowns) if unknowns.any() else self._covariance


class SnapshotModel(StretchModel):
    lines = ALL_LINES
    line_axes = np.eye(2 * len(ALL_LINES))

    def __init__(self, reference_hz: float) -> None:
        design = design_matrix(reference_hz)
        super().__init__(reference_hz, SNAPSHOT_MEASURED, design)
        # An unknown uses up a degree of freedom as far as the data, and not its prior, decide it.
        self.freedom = float(STRETCH_SAMPLES - np.sum(1 - np.diag(self._covariance) / self.sizes**2))
        self._line_cross = onto_all_lines(design.T)
        leak = self._covariance @ self._line_cross
        # Lines are 18 bins apart, so each stands alone. It shows as much as the tones leave of it.
        left = per_pair(STRETCH_SAMPLES / 2 - np.sum(self._line_cross * leak, axis=0))
        self.line_information, self.line_leak = np.repeat(left.clip(0), 2), leak[self._outputs]
        self.mean_square_s2 = self.merged_mean_square_s2 = float(np.mean(TAU_S**2))
        # Sample 64a + b is row a and column b: two small tables stand in for the 8 MB design matrix.
        self._columns, self._rows = design_matrix(reference_hz, _COLUMN_S), tones(reference_hz, _ROW_S)

    def solve(self, volts: Floats) -> Solution:
        projection = self._onto_design(volts)
        unknowns = projection @ self._covariance
        explained_v2 = np.vecdot(unknowns, projection + unknowns / self.sizes**2)
        return Solution(
            np.ascontiguousarray(unknowns[:, self._outputs]).view(complex),
            np.vecdot(volts, volts) - explained_v2,
            (onto_all_lines(volts) - unknowns @ self._line_cross).view(complex),
            (projection @ self.merged.from_projection.T).view(complex),
        )

    def _onto_design(self, volts: Floats) -> Floats:
        """`volts @ design_matrix(f)`. τ is a row's time plus a column's, so a slope's sum has two terms."""
        odd = len(ODD)
        projection = np.empty((len(volts), TONE_COUNT + odd), complex)
        for samples, out in zip(volts, projection, strict=True):
            by_row = (samples.reshape(_SIDE, _SIDE) @ self._columns).view(complex)
            plain = by_row[:, :TONE_COUNT] * self._rows
            out[:TONE_COUNT] = plain.sum(axis=0)
            out[TONE_COUNT:] = _ROW_S @ plain[:, :odd] + (by_row[:, TONE_COUNT:] * self._rows[:, :odd]).sum(0)
        return projection.view(float)


class Whitening(NamedTuple):
    """Two ways to the same numbers, in which white noise is independent and has a sample's variance."""

    from_samples: Floats  # orthonormal columns
    from_bins: Floats


def whiten_bins(window: Window, centres: tuple[int, ...]) -> Whitening:
    """A window correlates neighbouring bins, and a bin may be sent twice. The transform's SVD mends both."""
    bins = [0, *(centre + step for centre in centres for step in (-1, 0, 1))]
    transform = np.exp(-2j * np.pi * np.outer(np.arange(STRETCH_SAMPLES), bins) / STRETCH_SAMPLES)
    basis, gains, mixing = np.linalg.svd(transform.view(float) * window_weights(window)[:, None], False)
    kept = gains > _LEAST_BIN_GAIN * gains[0]
    return Whitening(basis[:, kept], mixing[kept].T / gains[kept])


def nearest_lines(frequency_hz: Floats) -> Ints:
    """In multiples of 10 Hz."""
    return np.rint(frequency_hz / LINE_SPACING_HZ).astype(np.int64)


def _free_directions(hat: Floats) -> Floats:
    """The directions of the data that no tone takes a share of. `hat` turns data into their fit."""
    shares, directions = np.linalg.eigh(hat)
    return np.asarray(directions[:, (shares < _FREE_SHARE) | (np.arange(len(shares)) < _LEAST_FREEDOM)])


def _mean_square_s2(reference_hz: float, from_samples: Floats, to_first_amplitude: Floats) -> float:
    """The τ² that the fit averages over is the A_1 that it finds in the signal τ² cos 2πfτ."""
    curved = np.cos(2 * np.pi * reference_hz * TAU_S) * TAU_S**2
    return float(curved @ from_samples @ to_first_amplitude)


class FrameModel(StretchModel):
    """The model as a frame's bins see it. Each tone's column is its exact DFT (paper, eq. 4), with the window."""

    def __init__(self, reference_hz: float, window: Window, centres: tuple[int, ...]) -> None:
        from_samples, self._from_bins = whiten_bins(window, centres)
        design = from_samples.T @ design_matrix(reference_hz)
        super().__init__(reference_hz, FRAME_MEASURED, design)
        # A frame has fewer numbers than the model has unknowns, so it is cheaper to go straight from the data.
        to_unknowns = design @ self._covariance
        del self._covariance  # 0.5 MB in each cached model
        self._to_outputs = np.ascontiguousarray(to_unknowns[:, self._outputs])
        self._to_merged = design @ self.merged.from_projection.T
        self._to_residual = _free_directions(to_unknowns @ design.T)
        self.freedom = float(self._to_residual.shape[1])
        self.mean_square_s2 = _mean_square_s2(reference_hz, from_samples, to_unknowns[:, 0])
        self.merged_mean_square_s2 = _mean_square_s2(reference_hz, from_samples, self._to_merged[:, 0])
        self._model_lines(from_samples, window)

    def _model_lines(self, from_samples: Floats, window: Window) -> None:
        """How the line nearest to each harmonic shows in the residual, and leaks into the outputs."""
        harmonics_hz = np.arange(1, FRAME_HARMONICS + 1, dtype=np.float64) * self.reference_hz
        self.lines = nearest_lines(harmonics_hz).clip(ALL_LINES[0], ALL_LINES[-1])
        columns = from_samples.T @ line_columns(self.lines)
        self._line_design = self._to_residual.T @ columns
        information, self.line_axes = np.linalg.eigh(self._line_design.T @ self._line_design)
        self.line_information = information.clip(0)
        self.line_leak = self._to_outputs.T @ columns @ self.line_axes
        if window == "none":
            self.line_floor = _FAR_LINE_LEAK * assumptions.LINE_OVER_NOISE**2

    def solve(self, values: Complexes) -> Solution:
        data = values.view(float) @ self._from_bins
        residual = data @ self._to_residual
        return Solution(
            (data @ self._to_outputs).view(complex),
            np.vecdot(residual, residual),
            (residual @ self._line_design).view(complex),
            (data @ self._to_merged).view(complex),
        )


# The caches hold several cells for each gyroscope. A frame's model is the smaller, and has a key for each set of bins.
@lru_cache(maxsize=48)
def snapshot_model(cell: int) -> SnapshotModel:
    return SnapshotModel(cell * CELL_HZ)


@lru_cache(maxsize=256)
def frame_model(cell: int, window: Window, centres: tuple[int, ...]) -> FrameModel:
    return FrameModel(cell * CELL_HZ, window, centres)
