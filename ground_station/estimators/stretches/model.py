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
from protocol.instrument import (
    BIN_HZ,
    CALIBRATION_HZ,
    FRAME_HARMONICS,
    LINE_PERIOD_SAMPLES,
    LINE_SPACING_HZ,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Bools,
    Complexes,
    Floats,
    Ints,
)

# Beyond the paper's 51, odd harmonics still add up to as much as the noise and would inflate the error bars.
ODD = np.arange(1, 100, 2)
EVEN = np.arange(2, 51, 2)  # those among the paper's 51 harmonics
CALIBRATION_TONE = len(ODD) + len(EVEN)  # its place among the tones; the offset follows
TONE_COUNT = CALIBRATION_TONE + 2
ALL_LINES = np.arange(1, LINE_PERIOD_SAMPLES // 2)  # in multiples of 10 Hz, up to half the sample rate
TAU_S = (np.arange(STRETCH_SAMPLES) - MIDDLE_SAMPLE) / SAMPLE_RATE_HZ
_OVERLAP_HZ = 3 * BIN_HZ  # a frame's three bins see little of a tone that is further off
CELL_HZ = 1e-3  # half of this turns the 25th harmonic by 0.07 rad, which the linear term still follows
# The harmonics whose amplitudes and slopes are reported. The others are fitted only to remove their leakage.
FRAME_MEASURED = np.arange(1, FRAME_HARMONICS + 1, 2)
SNAPSHOT_MEASURED = np.arange(1, 26, 2)
LOW = len(FRAME_MEASURED)  # harmonics 1, 3 and 5, which every stretch has

_UNBOUNDED = 1e5  # times the noise: beyond the converter's range, so as good as no prior
_MEASURED_MARGIN = 10  # a measured harmonic's prior is this much wider, so that it is not pulled towards zero
_MEASURED_SLOPE_PER_S = 1.0  # |B_n/A_n|; a tone inside the cell needs a tenth of it at most

# Each shape of the noise's spectrum is 1 + (corner/f)^power. The first is white, then comes 1/f noise, then the
# 1/f² of steps in the offset. Neighbours differ by a fifth or less across a frame's harmonics.
_CORNERS_HZ = np.array([0, 8, 20, 45, 90, 180, 400, 1000, 5000, 40, 100, 250, 800])
_POWERS = np.array([1] * 9 + [2] * 4)
SHAPE_COUNT = len(_CORNERS_HZ)
_WHITE_ODDS = 10  # prior odds against each other shape, so that colour is assumed only if the data show it
LOG_PRIOR = np.log(np.where(_CORNERS_HZ == 0, _WHITE_ODDS, 1))
# A burst is in one stretch alone: a spike, which is white, or a step.
_BURST_POWERS = np.array([0, 2])
# A snapshot's lowest probes would outweigh the rest, and tell the size of a step with hardly any freedom.
_BURST_LOWEST_HZ = 60.0
_USUAL_CORNER_HZ = 400.0  # an assumed 1/f corner; a higher one gives fewer false bursts, and misses more real ones


def tones(reference_hz: float, tau_s: Floats) -> Complexes:
    """Return e^{−2πiντ} for the odd harmonics, the even ones, the calibration tone and the offset."""
    powers = np.cumprod(np.repeat(np.exp(-2j * np.pi * reference_hz * tau_s)[:, None], ODD[-1], 1), axis=1)
    fixed = np.exp(-2j * np.pi * np.outer(tau_s, [CALIBRATION_HZ, 0]))
    return np.hstack([powers[:, ODD - 1], powers[:, EVEN - 1], fixed])


def design_matrix(reference_hz: float, tau_s: Floats = TAU_S) -> Floats:
    """Return the design matrix: a row for each sample, and columns for the tones, then τ times each odd harmonic."""
    plain = tones(reference_hz, tau_s)
    return np.ascontiguousarray(np.hstack([plain, plain[:, : len(ODD)] * tau_s[:, None]])).view(float)


def nearest_lines(frequency_hz: Floats) -> Ints:
    """Return the line nearest to each frequency, in multiples of 10 Hz."""
    return np.rint(frequency_hz / LINE_SPACING_HZ).astype(np.int64)


def onto_all_lines(samples: Floats) -> Floats:
    """Project each row on each line, with phase zero at the first sample, by a short FFT of the folded row."""
    whole = STRETCH_SAMPLES // LINE_PERIOD_SAMPLES * LINE_PERIOD_SAMPLES
    folded: Floats = samples[:, :whole].reshape(len(samples), -1, LINE_PERIOD_SAMPLES).sum(axis=1)
    folded[:, : STRETCH_SAMPLES - whole] += samples[:, whole:]
    return np.ascontiguousarray(np.fft.rfft(folded)[:, 1:-1]).view(float)


def aliased_hz(frequency_hz: Floats) -> Floats:
    """Return the frequency at which a tone appears once it is sampled."""
    return np.asarray(np.abs(frequency_hz - SAMPLE_RATE_HZ * np.rint(frequency_hz / SAMPLE_RATE_HZ)))


def per_pair(values: Floats) -> Floats:
    """Average the values of each (real, imaginary) pair."""
    return (values[..., 0::2] + values[..., 1::2]) / 2


class Merged(NamedTuple):
    """The estimator of the low harmonics' amplitudes with their aliased partners left in, for the coherent fit.

    Where two harmonics nearly coincide, telling them apart within one stretch multiplies the noise by up to a hundred.
    Their sum is measured as well as ever, and a day of sums can be told apart at no such cost.
    """

    from_projection: Floats  # from the data's projection on the design
    response: Floats  # to each true unknown
    noise_variance: Floats  # of one part, for each harmonic


def overlapping(reference_hz: float) -> Bools:
    """Say which unknowns belong to an upper harmonic that aliases onto a low one."""
    seen_hz = aliased_hz(ODD.astype(float) * reference_hz)
    near = np.abs(seen_hz[:, None] - seen_hz[:LOW]).min(axis=1) < _OVERLAP_HZ
    near[:LOW] = False
    return np.repeat(np.concatenate([near, np.zeros(TONE_COUNT - len(ODD), bool), near]), 2)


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


def _shapes_and_bursts(frequency_hz: Floats) -> tuple[Floats, Floats]:
    column_hz = frequency_hz[:, None]
    return 1 + (_CORNERS_HZ / column_hz) ** _POWERS, (_BURST_LOWEST_HZ / column_hz) ** _BURST_POWERS


class Spectra:
    """Matrices that turn the probes' squares and freedom into sums for each shape of the noise's spectrum, and burst.

    A probe is the residual near one frequency. Its square has a sample's variance there, times its freedom.
    """

    def __init__(self, probes_hz: Floats, outputs_hz: Floats) -> None:
        parts_hz, outputs_hz = np.repeat(probes_hz, 2).clip(BIN_HZ), outputs_hz.clip(BIN_HZ)
        shapes, bursts = _shapes_and_bursts(parts_hz)
        # A probe counts as much as the burst shows in it, and no probe's part in the sum passes 1.
        weights = np.minimum(bursts, 1 / bursts)
        self.from_squares = np.hstack([1 / shapes, weights])
        self.from_freedom = np.hstack([np.log(shapes), np.ones((len(parts_hz), 1)), weights * bursts])
        # Under 1/f noise the low probes rule the sums, which then scatter more and must not pass for bursts.
        parts = weights * (1 + _USUAL_CORNER_HZ / parts_hz[:, None])
        self.burst_freedom_share = parts.sum(axis=0) ** 2 / np.sum(parts**2, axis=0) / len(parts_hz)
        self.at_outputs = np.vstack([each.T for each in _shapes_and_bursts(outputs_hz)])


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
        pairs = np.concatenate([measured // 2, TONE_COUNT + measured // 2, [CALIBRATION_TONE]])
        self._outputs = (2 * pairs[:, None] + [0, 1]).ravel()  # where `Solution.outputs` lie among the unknowns
        self.variance = per_pair(np.diag(self._covariance)[self._outputs])
        # The part of that which is other tones leaking in. It scales with the signal, not with the noise.
        self.leak_variance = per_pair(self._covariance[self._outputs] ** 2 @ self.sizes**-2.0)
        self.merged = self._merged(design)
        self.expected_power = 2 * (self.sizes[2 * (measured // 2)] / _MEASURED_MARGIN) ** 2
        harmonics_hz = aliased_hz(measured.astype(float) * reference_hz)
        self.outputs_hz = np.concatenate([harmonics_hz, harmonics_hz, [CALIBRATION_HZ]])

    def _merged(self, design: Floats) -> Merged:
        """Solve for the low harmonics in a model that lacks their partners."""
        partners = overlapping(self.reference_hz)
        covariance = _posterior_covariance(design, self.sizes * ~partners) if partners.any() else self._covariance
        from_projection = covariance[: 2 * LOW].copy()
        from_data = from_projection @ design.T
        return Merged(from_projection, from_data @ design, per_pair(np.sum(from_data**2, axis=1)))

    @cached_property
    def line_leak_power(self) -> Floats:
        """The variance that unit variance along each line axis, a row, adds to each output."""
        return per_pair(self.line_leak.T**2)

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
