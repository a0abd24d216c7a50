"""The linear model of one stretch near a reference frequency. Frames and snapshots share it.

    v(τ) = offset + Re[A_cal e^{2πi·110τ} + Σ_n (A_n + B_n τ) e^{2πi n f τ}] + lines + noise

τ runs from the middle of the stretch. B_n holds harmonic n's own frequency, so solving for it is the
Gauss–Newton step in frequency. A model depends on the data only through f, rounded to a millihertz, so it is
factored once and serves for weeks.

Complex unknowns are stored as (real, imaginary) pairs. Variances are per part, in units of a sample's noise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from protocol.instrument import (
    CALIBRATION_HZ,
    FRAME_HARMONICS,
    LINE_PERIOD_SAMPLES,
    LINE_SPACING_HZ,
    LOW_PASS_HZ,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Complexes,
    Floats,
    Ints,
    Window,
    window_weights,
)

CELL_HZ = 1e-3  # half of this turns the 25th harmonic by 0.07 rad, which the linear term still follows
FRAME_MEASURED = np.arange(1, FRAME_HARMONICS + 1, 2)
SNAPSHOT_MEASURED = np.arange(1, 26, 2)
ALL_LINES = np.arange(1, LINE_PERIOD_SAMPLES // 2)

# Beyond the paper's 51, odd harmonics still add up to as much as the noise and would inflate the error bars.
_ODD = np.arange(1, 100, 2)
_EVEN = np.arange(2, 51, 2)
_TAU_S = (np.arange(STRETCH_SAMPLES) - MIDDLE_SAMPLE) / SAMPLE_RATE_HZ
_SIDE = 64
_COLUMN_S = (np.arange(_SIDE) - (_SIDE - 1) / 2) / SAMPLE_RATE_HZ
_UNBOUNDED = 1e5
_MEASURED_MARGIN = 10
_FREE_SHARE = 0.1
_LEAST_FREEDOM = 4
_FAR_LINE_LEAK = 0.03  # with no window, lines a tenth of the noise leak this much from 9 bins and more away


def _waves(reference_hz: float, tau_s: Floats) -> Complexes:
    """e^{−2πiντ} for the odd harmonics, the even ones, the calibration tone and the offset."""
    powers = np.cumprod(np.repeat(np.exp(-2j * np.pi * reference_hz * tau_s)[:, None], _ODD[-1], 1), axis=1)
    fixed = np.exp(-2j * np.pi * np.outer(tau_s, [CALIBRATION_HZ, 0]))
    return np.hstack([powers[:, _ODD - 1], powers[:, _EVEN - 1], fixed])


def _design(reference_hz: float) -> Floats:
    waves = _waves(reference_hz, _TAU_S)
    return np.ascontiguousarray(np.hstack([waves, waves[:, : len(_ODD)] * _TAU_S[:, None]])).view(float)


def _prior_sizes(reference_hz: float, measured: Ints) -> Floats:
    """The expected size of each unknown over the noise. It only matters where two tones overlap.

    Trapped flux falls as 0.975ⁿ/n from about 1700 times the noise, behind the second-order filter. A measured
    harmonic gets ten times that, so that it is not pulled towards zero.
    """
    odd = 1700 * 0.975**_ODD / _ODD / np.hypot(1, (_ODD * reference_hz / LOW_PASS_HZ) ** 2)
    wanted = np.isin(_ODD, measured)
    slopes = odd * np.where(wanted, 1.0, 2 * np.pi * _ODD * CELL_HZ / 2)
    sizes = [odd * np.where(wanted, _MEASURED_MARGIN, 1), 0.3 / np.sqrt(_EVEN), [_UNBOUNDED, _UNBOUNDED], slopes]
    return np.asarray(np.repeat(np.concatenate(sizes), 2) / np.sqrt(2))


def per_pair(values: Floats) -> Floats:
    """The mean of the real and the imaginary part's values."""
    return (values[..., 0::2] + values[..., 1::2]) / 2


class Solution(NamedTuple):
    """One row for each stretch."""

    outputs: Complexes  # the measured A_n, then their B_n, then A_cal
    residual_v2: Floats  # sum of squares
    line_evidence: Complexes  # the residual's projection on each line


class StretchModel:
    """What the calibration needs to know of a model."""

    lines: Ints  # in multiples of 10 Hz
    freedom: float  # of the residual
    mean_square_s2: float  # the τ² that a fitted amplitude averages over
    line_axes: Floats  # columns: combinations of lines that the residual shows independently
    line_information: Floats  # how strongly it shows each
    line_leak: Floats  # how much of each goes into the outputs
    line_floor = 0.0  # the variance that other lines add to the residual, which no averaging removes

    def __init__(self, reference_hz: float, measured: Ints, design: Floats) -> None:
        self.reference_hz, self.measured = reference_hz, measured
        self._sizes = _prior_sizes(reference_hz, measured)
        scaled, identity = design * self._sizes, np.eye(len(self._sizes))
        inverse = cho_solve(cho_factor(scaled.T @ scaled + identity), identity)
        self._covariance = inverse * np.outer(self._sizes, self._sizes)

        waves = len(_ODD) + len(_EVEN) + 2
        outputs = np.concatenate([measured // 2, waves + measured // 2, [waves - 2]])
        self._outputs = (2 * outputs[:, None] + [0, 1]).ravel()
        self.variance = per_pair(np.diag(self._covariance)[self._outputs])
        # The part of that which is other tones leaking in. It scales with the signal, not with the noise.
        self.leak_variance = per_pair(self._covariance[self._outputs] ** 2 @ self._sizes**-2.0)
        self.expected_power = 2 * (self._sizes[2 * (measured // 2)] / _MEASURED_MARGIN) ** 2


def _line_waves(lines: Ints, samples: int) -> Floats:
    return np.exp(-2j * np.pi * np.outer(np.arange(samples), lines) / LINE_PERIOD_SAMPLES).view(float)


def _fold(samples: Floats) -> Floats:
    """Sum the last axis over the lines' period."""
    whole = STRETCH_SAMPLES // LINE_PERIOD_SAMPLES * LINE_PERIOD_SAMPLES
    folded: Floats = samples[:, :whole].reshape(len(samples), -1, LINE_PERIOD_SAMPLES).sum(axis=1)
    folded[:, : STRETCH_SAMPLES - whole] += samples[:, whole:]
    return folded


def _on_all_lines(samples: Floats) -> Floats:
    return np.ascontiguousarray(np.fft.rfft(_fold(samples))[:, 1:-1]).view(float)


class SnapshotModel(StretchModel):
    lines = ALL_LINES
    line_axes = np.eye(2 * len(ALL_LINES))

    def __init__(self, reference_hz: float) -> None:
        design = _design(reference_hz)
        super().__init__(reference_hz, SNAPSHOT_MEASURED, design)
        self.freedom = float(STRETCH_SAMPLES - np.sum(1 - np.diag(self._covariance) / self._sizes**2))
        self._line_cross = _on_all_lines(design.T)
        leak = self._covariance @ self._line_cross
        # Lines are 18 bins apart, so each stands alone. It shows as much as the tones leave of it.
        left = per_pair(STRETCH_SAMPLES / 2 - np.sum(self._line_cross * leak, axis=0))
        self.line_information, self.line_leak = np.repeat(left.clip(0), 2), leak[self._outputs]
        self.mean_square_s2 = float(np.mean(_TAU_S**2))
        # Sample 64a + b is row a and column b: two small tables stand in for the 8 MB design matrix.
        columns = _waves(reference_hz, _COLUMN_S)
        self._columns = np.hstack([columns, columns[:, : len(_ODD)] * _COLUMN_S[:, None]]).copy().view(float)
        self._rows = _waves(reference_hz, _COLUMN_S * _SIDE)

    def solve(self, volts: Floats) -> Solution:
        waves, odd = self._rows.shape[1], len(_ODD)
        projection = np.empty((len(volts), waves + odd), complex)
        for samples, out in zip(volts, projection, strict=True):
            partial = (samples.reshape(_SIDE, _SIDE) @ self._columns).view(complex)
            plain = partial[:, :waves] * self._rows
            out[:waves] = plain.sum(axis=0)
            out[waves:] = (_COLUMN_S * _SIDE) @ plain[:, :odd] + (partial[:, waves:] * self._rows[:, :odd]).sum(0)
        unknowns = projection.view(float) @ self._covariance
        explained = np.vecdot(unknowns, projection.view(float) + unknowns / self._sizes**2)
        return Solution(
            np.ascontiguousarray(unknowns[:, self._outputs]).view(complex),
            np.vecdot(volts, volts) - explained,
            (_on_all_lines(volts) - unknowns @ self._line_cross).view(complex),
        )


class FrameModel(StretchModel):
    def __init__(self, reference_hz: float, window: Window, centres: tuple[int, ...]) -> None:
        bins = [0, *(centre + step for centre in centres for step in (-1, 0, 1))]
        transform = np.exp(-2j * np.pi * np.outer(np.arange(STRETCH_SAMPLES), bins) / STRETCH_SAMPLES)
        # A window correlates neighbouring bins, and a bin may be sent twice. Whitening mends both.
        basis, gains, mixing = np.linalg.svd(transform.view(float) * window_weights(window)[:, None], False)
        kept = gains > 1e-3 * gains[0]
        basis, self._whiten = basis[:, kept], mixing[kept].T / gains[kept]

        nearest = np.rint(np.arange(1, FRAME_HARMONICS + 1) * reference_hz / LINE_SPACING_HZ)
        self.lines = nearest.clip(ALL_LINES[0], ALL_LINES[-1]).astype(np.int64)
        design, lines = basis.T @ _design(reference_hz), basis.T @ _line_waves(self.lines, STRETCH_SAMPLES)
        super().__init__(reference_hz, FRAME_MEASURED, design)
        # A frame has fewer numbers than the model has unknowns, so it is cheaper to go straight from the data.
        gain = design @ self._covariance
        del self._covariance
        self._to_outputs = np.ascontiguousarray(gain[:, self._outputs])
        curved = np.cos(2 * np.pi * reference_hz * _TAU_S) * _TAU_S**2
        self.mean_square_s2 = float(curved @ basis @ gain[:, 0])

        # Noise and lines are judged only in the directions that no tone takes a share of.
        shares, directions = np.linalg.eigh(gain @ design.T)
        self._to_residual = directions[:, (shares < _FREE_SHARE) | (np.arange(len(shares)) < _LEAST_FREEDOM)]
        self.freedom = float(self._to_residual.shape[1])
        self.line_floor = _FAR_LINE_LEAK if window == "none" else 0.0
        self._line_design = self._to_residual.T @ lines
        information, self.line_axes = np.linalg.eigh(self._line_design.T @ self._line_design)
        self.line_information, self.line_leak = (information.clip(0), self._to_outputs.T @ lines @ self.line_axes)

    def solve(self, values: Complexes) -> Solution:
        data = values.view(float) @ self._whiten
        residual = data @ self._to_residual
        return Solution(
            (data @ self._to_outputs).view(complex),
            np.vecdot(residual, residual),
            (residual @ self._line_design).view(complex),
        )


@lru_cache(maxsize=48)
def snapshot_model(cell: int) -> SnapshotModel:
    return SnapshotModel(cell * CELL_HZ)


@lru_cache(maxsize=256)
def frame_model(cell: int, window: Window, centres: tuple[int, ...]) -> FrameModel:
    return FrameModel(cell * CELL_HZ, window, centres)
