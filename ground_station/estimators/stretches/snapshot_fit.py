"""Stage 3: the frequency and the harmonics of one snapshot.

Two-point interpolation gives the start; the linear and nonlinear fits are those of `model`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import rfft

from ground_station.estimators.numerics import TINY
from ground_station.estimators.stretches.readings import SNAPSHOT_ROW, Readings, blank_readings, fit_frequency
from protocol.instrument import BIN_HZ, CALIBRATION_HZ, COUNTS_PER_VOLT, STRETCH_SAMPLES, Floats, window_weights
from protocol.packets import Snapshot

_HANN = window_weights("hann")
_CHUNK = 32  # snapshots at a time, which stay in cache
_DIVISORS = np.array([1, 3, 5, 7])  # which harmonic the tallest peak may be
_COMB = np.arange(1, 30, 2)  # enough harmonics for the largest divisor's reach
_COMB_REACH = 4  # in multiples of the tallest peak's frequency
# A lower fundamental must explain this much more power. An aliased harmonic that it meets by chance has less.
_COMB_GAIN = 1.01
_LOWEST_HZ = 10.0  # keeps the search clear of the offset's skirt
_CALIBRATION_BIN = round(CALIBRATION_HZ / BIN_HZ)
_CALIBRATION_BINS = slice(_CALIBRATION_BIN - 3, _CALIBRATION_BIN + 4)  # Hann's main lobe, and a bin on each side
# The calibration tone wins only if it is far the tallest, which means that the spin is on top of it.
_CALIBRATION_HANDICAP = 0.01
_RAILS = np.iinfo(np.int16)


def read_snapshots(snapshots: Sequence[Snapshot], near_hz: float | None = None) -> Readings:
    readings = blank_readings(snapshots, SNAPSHOT_ROW)
    for first in range(0, len(snapshots), _CHUNK):
        counts = np.array([snapshot.counts for snapshot in snapshots[first : first + _CHUNK]])
        _read_chunk(readings[first : first + _CHUNK], counts, near_hz)
    return readings


def _read_chunk(readings: Readings, counts: np.typing.NDArray[np.int16], near_hz: float | None) -> None:
    readings["clipped_samples"] = np.count_nonzero((counts == _RAILS.min) | (counts == _RAILS.max), axis=1)
    volts = counts / COUNTS_PER_VOLT
    fit_frequency(readings, _fundamental_hz(volts, near_hz), lambda model, rows: model.solve(volts[rows]))


def _fundamental_hz(volts: Floats, near_hz: float | None) -> Floats:
    """The tallest peak, divided by the harmonic that it is: the first can fade below the others."""
    spectrum = np.abs(rfft(volts * _HANN, overwrite_x=True))
    rows = np.arange(len(volts))
    searched = spectrum.copy()
    searched[:, : round(_LOWEST_HZ / BIN_HZ)] = searched[:, -2:] = 0
    searched[:, _CALIBRATION_BINS] *= _CALIBRATION_HANDICAP
    peak = np.maximum(searched.argmax(axis=1), 1)
    below, centre, above = (spectrum[rows, peak + step] for step in (-1, 0, 1))
    # Two-point interpolation under Hann: with α the taller neighbour over the peak, (2α − 1)/(α + 1) bins.
    taller = np.maximum(below, above)
    peak_bins = peak + np.sign(above - below) * (2 * taller - centre) / (taller + centre + TINY)

    candidates = peak_bins[:, None] / _DIVISORS
    if near_hz is not None:
        choice = np.abs(candidates * BIN_HZ - near_hz).argmin(axis=1)
    else:
        teeth = np.rint(candidates[:, :, None] * _COMB).astype(int).clip(0, STRETCH_SAMPLES // 2)
        reached = _COMB_REACH * _DIVISORS[:, None] >= _COMB
        power = np.sum(searched[rows[:, None, None], teeth] ** 2 * reached, axis=2)
        choice = (power * _COMB_GAIN >= power.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.asarray(candidates[rows, choice] * BIN_HZ)
