"""The paper's methods for one or two stretches. Their frequencies are as the loop sees them, less any roll."""

from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import diric

from ground_station.estimators.stretches.interpolation import three_bin_frequency_hz
from ground_station.estimators.stretches.phase_difference import counted_frequency_hz, pair_starts
from ground_station.estimators.stretches.snapshot_fit import find_comb
from protocol.errors import GpbError
from protocol.instrument import (
    CALIBRATION_HZ,
    COUNTS_PER_VOLT,
    FRAME_BINS,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Complexes,
    Floats,
    Window,
)

_N = np.arange(1, 52)  # the harmonics of a snapshot's fit
_SAMPLES = np.arange(STRETCH_SAMPLES) - MIDDLE_SAMPLE
_STEPS = 2  # of Gauss–Newton; the second is already far below the noise
_RIDGE = 1e-7  # of a tone's own power; it shares out what two tones that alias together cannot tell apart


def interpolate(bins: ArrayLike, values: ArrayLike, window: Window = "hann") -> Floats:
    """Return each frame's frequency in Hz, from the sizes of three bins about a harmonic (eqs. 6, 9 and 12)."""
    if window not in get_args(Window):
        raise GpbError(f"window must be 'hann' or 'none', and not {window!r}")
    rows = _checked("values", values, FRAME_BINS)
    numbers = np.broadcast_to(_checked("bins", bins, FRAME_BINS), rows.shape)
    return three_bin_frequency_hz(numbers, rows.astype(complex), np.full(len(rows), window == "hann"))


def phase_difference(start_samples: ArrayLike, values: ArrayLike, start_hz: ArrayLike) -> tuple[Floats, Floats]:
    """Return the times and the frequencies of the pairs of frames 10 s apart (eqs. 13 and 14).

    `start_hz` is one frequency or each frame's, right to 1/20 Hz. The phase is that of the first harmonic's middle bin.
    """
    peaks, starts = _checked("values", values, FRAME_BINS)[:, 2].astype(complex), np.asarray(start_samples, np.int64)
    if starts.shape != peaks.shape or np.shape(start_hz) not in ((), peaks.shape):
        raise GpbError(f"there are {len(peaks)} frames, so start_samples and start_hz need a number for each")
    pairs = pair_starts(starts) + np.array([[0], [1]])
    before_s, after_s = (starts[pairs] + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ
    expected_hz = np.broadcast_to(start_hz, peaks.shape)[pairs].mean(axis=0)
    interval_s = (starts[pairs[1]] - starts[pairs[0]]) / SAMPLE_RATE_HZ
    return (before_s + after_s) / 2, counted_frequency_hz(peaks[pairs[0]], peaks[pairs[1]], interval_s, expected_hz)


def fit_snapshot(counts: ArrayLike) -> tuple[float, Complexes]:
    """Return a snapshot's frequency in Hz, and its harmonics 1 to 51 in volts, with their phases at its middle.

    As in the paper's section V, two-point interpolation gives the start. Linear fits of the harmonics then alternate
    with steps in the frequency.
    """
    volts = _checked("counts", counts, STRETCH_SAMPLES) / COUNTS_PER_VOLT
    if len(volts) != 1 or not (comb := find_comb(volts, None)).has_peak[0]:
        raise GpbError("counts must be one snapshot, with a clear tone in it")
    frequency_hz = float(comb.fundamental_hz[0])
    for _ in range(_STEPS):
        rad_per_sample = 2 * np.pi * np.array([*_N * frequency_hz, CALIBRATION_HZ, 0]) / SAMPLE_RATE_HZ
        waves = _waves(rad_per_sample)
        tones_v = _least_squares_v(rad_per_sample, volts[0] @ waves)
        per_hz = 2j * np.pi / SAMPLE_RATE_HZ * np.array([*_N, 0, 0]) * tones_v
        residual_v, slope_v_per_hz = volts[0] - (waves @ tones_v).real, _SAMPLES * (waves @ per_hz).real
        frequency_hz += float(slope_v_per_hz @ residual_v / (slope_v_per_hz @ slope_v_per_hz))
    return frequency_hz, tones_v[: len(_N)]


def _waves(rad_per_sample: Floats) -> Complexes:
    """Return e^{iωk} for each sample and tone. With k = 64a + b, that takes far fewer exponentials."""
    coarse, fine = (np.exp(1j * np.outer(k, rad_per_sample)) for k in (_SAMPLES[::64], np.arange(64)))
    return np.asarray((coarse[:, None] * fine).reshape(STRETCH_SAMPLES, -1))


def _least_squares_v(rad_per_sample: Floats, projections: Complexes) -> Complexes:
    """Solve for the tones' amplitudes. About the middle sample the cosines and sines part, and eq. 4 has their sums."""
    minus, plus = (diric(rad_per_sample[:, None] + sign * rad_per_sample, STRETCH_SAMPLES) for sign in (-1, 1))
    ridge, scaled = _RIDGE * np.eye(len(minus)), 2 * projections / STRETCH_SAMPLES
    cosines, sines = (
        np.linalg.solve(minus + plus + ridge, scaled.real),
        np.linalg.solve(minus - plus + ridge, scaled.imag),
    )
    return np.asarray(cosines - 1j * sines)


def _checked(name: str, given: ArrayLike, columns: int) -> NDArray[Any]:
    rows = np.atleast_2d(given)
    if rows.shape[1:] != (columns,) or rows.dtype.kind not in "iufc" or not np.isfinite(rows).all():
        raise GpbError(f"{name} must be rows of {columns} finite numbers; it has the shape {np.shape(given)}")
    return rows
