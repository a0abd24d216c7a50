"""Acquisition: the search for the right minimum from a cold start.

The waveform repeats each polhode period, so data one period apart differ only by the spin that has passed:

1. the period is the lag at which the harmonics' sizes repeat (`period`);
2. the phase turned over that lag gives the decay rate, and f_z modulo f_p (`lock`);
3. the harmonics' mean frequency picks the multiple of f_p (`multiple`).

Each step says when the data leave it undecided.
"""

from ground_station.estimators.acquisition.fluxon_count import require_more_than_one_pair
from ground_station.estimators.acquisition.lock import lock_on
from ground_station.estimators.acquisition.multiple import (
    MeanOffset,
    mean_offset,
    phase_coverage,
    require_clear_multiple,
)
from ground_station.estimators.acquisition.outcomes import NO_REPEAT, Lock, Misfit, Undecided
from ground_station.estimators.acquisition.period import SHORTEST_PERIOD_S, find_period
from ground_station.estimators.acquisition.revisits import require_revisits, revisited_lags

__all__ = [
    "NO_REPEAT",
    "SHORTEST_PERIOD_S",
    "Lock",
    "MeanOffset",
    "Misfit",
    "Undecided",
    "find_period",
    "lock_on",
    "mean_offset",
    "phase_coverage",
    "require_clear_multiple",
    "require_more_than_one_pair",
    "require_revisits",
    "revisited_lags",
]
