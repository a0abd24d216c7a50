"""Stage 3: the frequency and the harmonics of one snapshot.

Two-point interpolation gives the start; the linear and nonlinear fits are those of `model`.
"""

from collections.abc import Sequence

import numpy as np

from ground_station.estimators.stretches.causes import NoTone
from ground_station.estimators.stretches.comb import find_comb, has_stray_peak
from ground_station.estimators.stretches.model import CELL_HZ
from ground_station.estimators.stretches.readings import (
    SNAPSHOT_ROW,
    Readings,
    blank_readings,
    cells_near,
    fit_frequency,
)
from protocol.instrument import COUNTS_PER_VOLT
from protocol.packets import Snapshot

_CHUNK = 32  # snapshots at a time, which stay in cache
# Snapshots with no peak share this cell's model, whose harmonics are all clear of the calibration tone.
_EMPTY_CELL = round(71.3 / CELL_HZ)
_RAILS = np.iinfo(np.int16)


def read_snapshots(snapshots: Sequence[Snapshot], near_hz: float | None = None) -> Readings:
    readings = blank_readings(snapshots, SNAPSHOT_ROW)
    for first in range(0, len(snapshots), _CHUNK):
        counts = np.array([snapshot.counts for snapshot in snapshots[first : first + _CHUNK]])
        _read_chunk(readings[first : first + _CHUNK], counts, near_hz)
    return readings


def _read_chunk(readings: Readings, counts: np.typing.NDArray[np.int16], near_hz: float | None) -> None:
    if counts.min() == _RAILS.min or counts.max() == _RAILS.max:
        readings["clipped_samples"] = np.count_nonzero((counts == _RAILS.min) | (counts == _RAILS.max), axis=1)
    else:
        readings["clipped_samples"] = 0
    volts = counts / COUNTS_PER_VOLT
    comb = find_comb(volts, near_hz)
    readings["model"][:, 0] = np.where(comb.has_peak, cells_near(comb.fundamental_hz, comb.sigma_hz), _EMPTY_CELL)
    fit_frequency(readings, lambda model, rows: model.solve(volts[rows]), lambda rows, _: comb.has_peak[rows])

    has_tone = (readings["has_tone"] > 0) & comb.has_peak
    in_doubt = has_tone & (~comb.is_sure | has_stray_peak(comb, readings["model"][:, 0] * CELL_HZ))
    readings["has_tone"] = has_tone & ~in_doubt
    readings["no_tone"][in_doubt] = NoTone.WHICH_HARMONIC
