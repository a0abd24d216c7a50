"""The linear model of one stretch near a reference frequency. Frames and snapshots share it.

    v(τ) = offset + Re[A_cal e^{2πi·110τ} + Σ_n (A_n + B_n τ) e^{2πi n f τ}] + lines + noise

This is the harmonic expansion (paper, eq. 16), with τ from the middle of the stretch. B_n holds harmonic n's own
frequency, so solving for it is the Gauss–Newton step in frequency. A model depends on the data only through f,
rounded to a millihertz, so it is factored once and serves for weeks.

Complex unknowns are stored as (real, imaginary) pairs. Variances are per part, in units of a sample's noise.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ground_station.estimators import assumptions
from ground_station.estimators.stretches.merged import merged_from, overlapping
from ground_station.estimators.stretches.model.spectra import Spectra
from ground_station.estimators.stretches.waves import CALIBRATION_TONE, EVEN, ODD, TONE_COUNT, aliased_hz, per_pair
from protocol.instrument import CALIBRATION_HZ, FRAME_HARMONICS, Bools, Complexes, Floats, Ints

CELL_HZ = 1e-3  # half of this turns the 25th harmonic by 0.07 rad, which the linear term still follows
# The harmonics whose amplitudes and slopes are reported. The others are fitted only to remove their leakage.
FRAME_MEASURED = np.arange(1, FRAME_HARMONICS + 1, 2)
SNAPSHOT_MEASURED = np.arange(1, 26, 2)

_UNBOUNDED = 1e5  # times the noise: beyond the converter's range, so as good as no prior
_MEASURED_MARGIN = 10  # a measured harmonic's prior is this much wider, so that it is not pulled towards zero
_MEASURED_SLOPE_PER_S = 1.0  # |B_n/A_n|; a tone inside the cell needs a tenth of it at most


def _prior_sizes(reference_hz: float, measured: Ints) -> Floats:
    """Return the expected size of each unknown over the noise. It only matters where two tones overlap."""
    odd, wanted = assumptions.odd_harmonics_over_noise(ODD, reference_hz), np.isin(ODD, measured)
    amplitudes = odd * np.where(wanted, _MEASURED_MARGIN, 1)
    # The other harmonics turn only because the spin is up to half a cell from the reference.
    slopes = odd * np.where(wanted, _MEASURED_SLOPE_PER_S, 2 * np.pi * ODD * CELL_HZ / 2)
    sizes = [amplitudes, assumptions.even_harmonics_over_noise(EVEN), np.full(2, _UNBOUNDED), slopes]
    return np.asarray(np.repeat(np.concatenate(sizes), 2) / np.sqrt(2))


def _posterior_covariance(design: Floats, sizes: Floats) -> Floats:
    """Return (DᵀD + S⁻²)⁻¹. It is solved in units of the prior sizes S, which differ by many decades."""
    scaled, identity = design * sizes, np.eye(len(sizes))
    inverse = cho_solve(cho_factor(scaled.T @ scaled + identity), identity)
    return np.asarray(inverse * np.outer(sizes, sizes))


def _output_places(measured: Ints) -> Ints:
    """Return the indices of the parts of `Solution.outputs` among the unknowns."""
    pairs = np.concatenate([measured // 2, TONE_COUNT + measured // 2, [CALIBRATION_TONE]])
    return np.asarray((2 * pairs[:, None] + [0, 1]).ravel())


class Solution(NamedTuple):
    """The linear model's solution, with a row for each stretch."""

    outputs: Complexes  # the measured A_n, then their B_n, then A_cal
    residual_v2: Floats  # sum of squares
    line_evidence: Complexes  # the residual's projection on each line
    probes: Complexes  # the residual by frequency; none where the line evidence serves
    timing_excess_v2: Floats  # how much more noise there is where the signal is steep; 0 where that cannot be seen
    merged: Complexes  # A_1, A_3 and A_5, each with whatever aliases onto it


class StretchModel(ABC):
    """A stretch's factored linear model, with what `calibrate` needs to know of it."""

    lines: Ints  # in multiples of 10 Hz
    freedom: float  # of the residual
    mean_square_s2: float  # the τ² that a fitted amplitude averages over
    merged_mean_square_s2: float  # the same for a merged amplitude
    # The line axes are the combinations of lines that the residual shows independently.
    line_information: Floats  # how strongly it shows each
    line_leak: Floats  # how much of each goes into the outputs
    far_line_leak: Floats  # the variance that lines of unit variance add to each output, if they are not modelled
    line_view: Floats  # what `lines_as_seen` needs to know of this model
    probe_freedom: Floats  # of each real part of the probes
    spectra: Spectra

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
        harmonics_hz = aliased_hz(measured.astype(float) * reference_hz)
        self.outputs_hz = np.concatenate([harmonics_hz, harmonics_hz, [CALIBRATION_HZ]])

    def _covariance_without(self, unknowns: Bools, design: Floats) -> Floats:
        return _posterior_covariance(design, self.sizes * ~unknowns) if unknowns.any() else self._covariance

    @cached_property
    def line_leak_power(self) -> Floats:
        """The variance that unit variance along each line axis, a row, adds to each output."""
        return per_pair(self.line_leak.T**2)

    @property
    def burst_freedom_share(self) -> Floats:
        return np.asarray(self.spectra.burst_freedom_share)

    @abstractmethod
    def along_line_axes(self, evidence: Floats) -> Floats:
        """Project evidence, with a column for each part of each line, on the line axes."""

    @abstractmethod
    def lines_as_seen(self, views: Floats) -> tuple[Floats, Floats]:
        """Return how strongly each model shows this one's line axes, and the noise that other lines add to them.

        Both have a row for each `line_view` in `views`. The other lines are taken to have unit variance.
        """

    @abstractmethod
    def evidence_of(self, lines_v: Floats) -> Floats:
        """Return what these lines put in the evidence. Both are along the line axes."""

    @abstractmethod
    def probes_without_lines(self, probes: Floats, evidence_left: Floats, lines_v: Floats) -> Floats:
        """Return the probes with the lines subtracted. `evidence_left` and `lines_v` are along the line axes."""

    @abstractmethod
    def probe_freedom_left(self, spent: Floats) -> Floats:
        """Return the probes' degrees of freedom, once the share `spent` of each line axis has gone to fit the line."""
