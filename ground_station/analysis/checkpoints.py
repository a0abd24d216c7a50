"""How far the analysis may go before a fit. Data that slid out of the day unfitted could hide a step for ever."""

import math

from ground_station.analysis.timeline import DAY_SAMPLES
from protocol.instrument import SAMPLE_RATE_HZ

_HOUR_SAMPLES = 3600 * SAMPLE_RATE_HZ
# Checkpoints fall on whole multiples of this, so a run at full speed has the same fits however often it is killed.
# It is longer than the wait between two runs of frames.
_GRID_SAMPLES = 2 * _HOUR_SAMPLES
_INTERVAL_SAMPLES = 16 * _HOUR_SAMPLES  # leaves each step some hours on both sides in one of the fits
_RECALLED_BEFORE_A_FIT = DAY_SAMPLES // 2  # the next checkpoint's day begins less than this before it


def next_checkpoint(first_unfitted_sample: int, fitted_sample: int | None) -> int:
    """The first comes early, for a first result. Nothing then slides out until the mission's first day is over.

    One that would fall before any new data, in a long gap, comes just after the gap.
    """
    earliest = first_unfitted_sample // _GRID_SAMPLES * _GRID_SAMPLES + _GRID_SAMPLES
    if fitted_sample is None:
        return earliest
    return max(math.ceil(fitted_sample / _GRID_SAMPLES) * _GRID_SAMPLES + _INTERVAL_SAMPLES, DAY_SAMPLES, earliest)


def recall_after(newest_sample: int, fitted_sample: int | None, *, fits_run: bool) -> float:
    """Where a restart begins to read. A kill may have cost a checkpoint's fit after the analysis had moved on."""
    if not fits_run:
        return newest_sample - DAY_SAMPLES
    for_the_checkpoint = -math.inf if fitted_sample is None else fitted_sample - _RECALLED_BEFORE_A_FIT
    return max(min(for_the_checkpoint, newest_sample - DAY_SAMPLES), newest_sample - 2 * DAY_SAMPLES)
