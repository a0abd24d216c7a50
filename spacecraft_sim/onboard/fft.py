"""The onboard FFT, which turns a stretch's counts into the 19 bins of a frame."""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.instrument import BIN_HZ, CALIBRATION_HZ, COUNTS_PER_VOLT, FRAME_HARMONICS, Floats, Window, window_weights


def onboard_fft(counts: Floats, spin_hz: float, window: Window) -> tuple[NDArray[np.uint16], NDArray[np.complex64]]:
    """Return the bin numbers about the harmonics of `spin_hz` and the calibration tone, and their values in volts."""
    bins = _frame_bins(tuple([round(n * spin_hz / BIN_HZ) for n in range(1, FRAME_HARMONICS + 1)]))
    return bins, np.fft.rfft(counts * _volts_per_count(window)).take(bins).astype(np.complex64)


@cache
def _volts_per_count(window: Window) -> Floats:
    return window_weights(window) / COUNTS_PER_VOLT


@lru_cache(maxsize=64)
def _frame_bins(harmonic_bins: tuple[int, ...]) -> NDArray[np.uint16]:
    centres = (*harmonic_bins, round(CALIBRATION_HZ / BIN_HZ))
    bins = np.array([0, *(centre + step for centre in centres for step in (-1, 0, 1))], np.uint16)
    bins.flags.writeable = False  # frames share it
    return bins
