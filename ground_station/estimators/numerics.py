"""Guards that keep sums finite. The floors keep a silent input from giving 0/0, and no real signal is near them."""

import numpy as np

from protocol.instrument import Complexes, Floats

TINY = 1e-300  # for a denominator that is used as it is
_LEAST_POWER_V2 = 1e-30  # far larger, so that products and ratios of powers stay finite


def power_v2(amplitude_v: Complexes) -> Floats:
    """Return |A|², plus a floor so that it is never zero."""
    return np.asarray(np.abs(amplitude_v) ** 2 + _LEAST_POWER_V2)


def log_sum_exp(values: Floats) -> Floats:
    """Return ln Σ exp along the first axis. SciPy's own has a large overhead on arrays as small as the fits'."""
    largest = values.max(axis=0)
    return np.asarray(largest + np.log(np.exp(values - largest).sum(axis=0)))
