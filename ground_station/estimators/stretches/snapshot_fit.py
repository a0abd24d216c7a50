"""Stage 3: the frequency and the harmonics of one snapshot. Its peaks give the start for the fits of `model`.

The first harmonic can fade below the others, the upper ones alias, and the calibration tone, the lines and 1/f noise
can all stand taller than a weak signal. Frequencies with no unit are in bins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft

from ground_station.estimators.assumptions import MOST_CALIBRATION_V, SPIN_BAND_HZ
from ground_station.estimators.numerics import TINY
from ground_station.estimators.stretches.model import ALL_LINES, CELL_HZ, ODD, SNAPSHOT_MEASURED
from ground_station.estimators.stretches.readings import (
    SNAPSHOT_ROW,
    NoTone,
    Readings,
    blank_readings,
    cells_near,
    fit_frequency,
)
from protocol.instrument import (
    BIN_HZ,
    CALIBRATION_HZ,
    COUNTS_PER_VOLT,
    LINE_SPACING_HZ,
    STRETCH_SAMPLES,
    Bools,
    Floats,
    Ints,
    window_weights,
)
from protocol.packets import Snapshot

_CHUNK = 32  # snapshots at a time, which stay in cache
# Snapshots with no peak share this cell's model, whose harmonics are all clear of the calibration tone.
_EMPTY_CELL = round(71.3 / CELL_HZ)
_RAILS = np.iinfo(np.int16)
_Singles = NDArray[np.float32]

_NYQUIST = STRETCH_SAMPLES // 2
_HANN = (window_weights("hann") * 4 / STRETCH_SAMPLES).astype(np.float32)  # so that a peak's height is in volts
_LOWEST = round(10 / BIN_HZ)  # keeps the search clear of the offset's skirt
_BAND = (SPIN_BAND_HZ[0] / BIN_HZ, SPIN_BAND_HZ[1] / BIN_HZ)
_GAIN_MARGIN = 1.5  # a safety factor on the sizes of the lines and the calibration tone, before they are subtracted

_FLOOR_BINS = np.arange(-32, 33)  # lines and tones take up less than half of these, so their median is the noise
_LEAST_PEAK = 6  # the detection threshold, over that median; a signal that is worth a fit has 7
_NOISE_PEAK = 4  # the height that noise alone reaches, over that median
_LEAST_V = 1e-12  # keeps silence from dividing by zero
_START_SIGMA_HZ = 0.4  # of the two-point interpolation, for a peak as tall as the median

_DIVISORS = np.arange(1, 14, 2)  # which harmonic the tallest peak may be
# Of two combs that hold the same peaks, as they do where harmonics alias together, the one with lower numbers wins.
_TOOTH_WEIGHTS = 1 - (SNAPSHOT_MEASURED / 40) ** 2
_EARLIER = np.tri(len(SNAPSHOT_MEASURED), k=-1, dtype=bool)
_LOBE = 2  # half the width of Hann's main lobe
# A peak this far above the noise's peaks and the lines is no third harmonic of a hidden fundamental: the first, fifth
# and seventh are very rarely all under a sixth of the third.
_SURE_PEAK = 6
_SPURIOUS_SHARE = 0.02  # of the tallest peak; Hann's side lobes and the even harmonics stay under it
_TOOTH_BINS = np.arange(-_LOBE - 1, _LOBE + 2)


def read_snapshots(snapshots: Sequence[Snapshot], near_hz: float | None = None) -> Readings:
    readings = blank_readings(snapshots, SNAPSHOT_ROW)
    for first in range(0, len(snapshots), _CHUNK):
        counts = np.array([snapshot.counts for snapshot in snapshots[first : first + _CHUNK]])
        _read_chunk(readings[first : first + _CHUNK], counts, near_hz)
    return readings


def _read_chunk(readings: Readings, counts: NDArray[np.int16], near_hz: float | None) -> None:
    readings["clipped_samples"] = 0
    if counts.min() == _RAILS.min or counts.max() == _RAILS.max:
        readings["clipped_samples"] = np.count_nonzero((counts == _RAILS.min) | (counts == _RAILS.max), axis=1)
    volts = counts / COUNTS_PER_VOLT
    comb = find_comb(volts, near_hz)
    readings["model"][:, 0] = np.where(comb.has_peak, cells_near(comb.fundamental_hz, comb.sigma_hz), _EMPTY_CELL)
    fit_frequency(readings, lambda model, rows: model.solve(volts[rows]), lambda rows, _: comb.has_peak[rows])

    has_tone = (readings["has_tone"] > 0) & comb.has_peak
    in_doubt = has_tone & (~comb.is_sure | _has_spurious_peak(comb, readings["model"][:, 0] * CELL_HZ))
    readings["has_tone"] = has_tone & ~in_doubt
    readings["no_tone"][in_doubt] = NoTone.WHICH_HARMONIC


def _hann_envelope(centres: Floats) -> _Singles:
    """Return the most that unit tones at these places put in each bin."""
    distance = np.abs(np.arange(_NYQUIST + 1) - centres[:, None]).min(axis=0)
    return np.asarray(1 / np.maximum(np.pi * distance * (distance**2 - 1), 1), np.float32)


_LINES = ALL_LINES * LINE_SPACING_HZ / BIN_HZ
_LINE_BINS, _LINE_ENVELOPE = np.rint(_LINES).astype(int), _hann_envelope(_LINES)
_CALIBRATION = CALIBRATION_HZ / BIN_HZ
_CALIBRATION_ENVELOPE = _hann_envelope(np.array([_CALIBRATION]))
_FIXED_ENVELOPES = np.stack([_LINE_ENVELOPE, _CALIBRATION_ENVELOPE])
_BETWEEN_LINES = _LINE_ENVELOPE < _SPURIOUS_SHARE


class Comb(NamedTuple):
    """The fundamental that each snapshot's peaks imply, with a row for each snapshot."""

    fundamental_hz: Floats
    sigma_hz: Floats
    has_peak: Bools
    is_sure: Bools  # that no lower fundamental hides in the noise
    spectrum_v: _Singles
    peak_v: _Singles


def find_comb(volts: Floats, near_hz: float | None) -> Comb:
    """Find each fundamental: the tallest peak that is not the instrument's own, over its harmonic number."""
    spectrum_v = np.abs(rfft(np.multiply(volts, _HANN, dtype=np.float32), overwrite_x=True))
    rows = np.arange(len(volts))
    line_v = _GAIN_MARGIN * _median(spectrum_v[:, _LINE_BINS])
    searched_v = _without_fixed_tones_v(spectrum_v, line_v)
    first = _LOWEST if near_hz else int(_BAND[0])
    peak = first + searched_v[:, first:-_LOBE].argmax(axis=1)
    peak_v, floor_v = searched_v[rows, peak], _floor_v(spectrum_v, peak)

    candidates = _interpolated(spectrum_v, peak)[:, None] / _DIVISORS
    if near_hz:
        choice = np.abs(candidates * BIN_HZ - near_hz).argmin(axis=1)
    else:
        choice = _scores_v2(searched_v, candidates, _NOISE_PEAK * floor_v).argmax(axis=1)
    fundamental = candidates[rows, choice]
    stands_out = peak_v > _SURE_PEAK * np.maximum(_NOISE_PEAK * floor_v, line_v)
    is_sure = (fundamental > _BAND[0]) & (fundamental < _BAND[1]) & (stands_out | (fundamental < 3 * _BAND[0]))
    sigma_hz = _START_SIGMA_HZ * floor_v / (np.abs(peak_v) * _DIVISORS[choice] + _LEAST_V)
    has_peak = peak_v > _LEAST_PEAK * floor_v
    return Comb(fundamental * BIN_HZ, sigma_hz, has_peak, is_sure | bool(near_hz), spectrum_v, peak_v)


def _has_spurious_peak(comb: Comb, fundamental_hz: Floats) -> Bools:
    """Say whether a tall peak is left that is no harmonic of this frequency, which shows that it is the wrong one."""
    rows = np.arange(len(fundamental_hz))
    left_v = comb.spectrum_v * _BETWEEN_LINES
    teeth = _folded(fundamental_hz[:, None] / BIN_HZ * ODD)
    left_v[rows[:, None, None], np.minimum(np.abs(teeth[:, :, None] + _TOOTH_BINS), _NYQUIST)] = 0
    tallest = _LOWEST + left_v[:, _LOWEST:].argmax(axis=1)
    tallest_v = left_v[rows, tallest]
    is_tall: Bools = tallest_v > _SPURIOUS_SHARE * comb.peak_v
    if is_tall.any():
        skirt_v = _GAIN_MARGIN * comb.spectrum_v[:, round(_CALIBRATION)] * _CALIBRATION_ENVELOPE[tallest]
        skirt_v += _GAIN_MARGIN * _median(comb.spectrum_v[:, _LINE_BINS]) * _LINE_ENVELOPE[tallest]
        is_tall &= tallest_v - skirt_v > _LEAST_PEAK * _floor_v(comb.spectrum_v, tallest)
    return is_tall


def _median(values: _Singles) -> _Singles:
    """Return the median of each row, which must have an odd length."""
    middle = values.shape[1] // 2
    return np.partition(values, middle, axis=1)[:, middle]


def _floor_v(spectrum_v: _Singles, centre: Ints) -> _Singles:
    """Return the noise floor about each row's `centre`. It is local, since 1/f noise raises the low end."""
    reach = _FLOOR_BINS[-1]
    inside = np.minimum(np.maximum(centre, reach), _NYQUIST - reach)
    return _median(spectrum_v[np.arange(len(centre))[:, None], inside[:, None] + _FLOOR_BINS])


def _without_fixed_tones_v(spectrum_v: _Singles, line_v: _Singles) -> _Singles:
    """Subtract the most that the lines and the calibration tone can put in each bin.

    A spin on the calibration tone still shows if it is taller than that tone can be.
    """
    calibration_v = _GAIN_MARGIN * np.minimum(spectrum_v[:, round(_CALIBRATION)], MOST_CALIBRATION_V)
    sizes_v = np.column_stack([line_v, calibration_v])
    return np.asarray(spectrum_v - sizes_v @ _FIXED_ENVELOPES)


def _interpolated(spectrum_v: _Singles, peak: Ints) -> Floats:
    """Interpolate each peak under Hann: with α the taller neighbour over the peak, it moves (2α − 1)/(α + 1) bins."""
    below, centre, above = spectrum_v[np.arange(len(peak)), peak + np.array([[-1], [0], [1]])].astype(float)
    taller = np.maximum(below, above)
    return np.asarray(peak + np.sign(above - below) * (2 * taller - centre) / (taller + centre + TINY))


def _folded(places: Floats) -> Ints:
    """Return the bins to which tones at these places alias."""
    return np.asarray(np.abs((np.rint(places).astype(np.int64) + _NYQUIST) % STRETCH_SAMPLES - _NYQUIST))


def _scores_v2(searched_v: _Singles, candidates: Floats, noise_v: _Singles) -> Floats:
    """Return the power above the noise on each candidate's harmonics, with each peak counted once."""
    teeth = _folded(candidates[:, :, None] * SNAPSHOT_MEASURED)
    # The noise was measured at the peak, and may rise as 1/f below it.
    rise = np.sqrt(np.maximum(candidates[:, :1, None] / (teeth + 1), 1))
    heights_v = searched_v[np.arange(len(teeth))[:, None, None], teeth] * (teeth >= _LOWEST)
    counts = heights_v > noise_v[:, None, None] * rise
    narrow = teeth.astype(np.int16)
    counts &= ~((np.abs(narrow[..., None] - narrow[..., None, :]) <= _LOBE) & _EARLIER).any(axis=3)
    return np.asarray((heights_v**2 * counts) @ _TOOTH_WEIGHTS)
