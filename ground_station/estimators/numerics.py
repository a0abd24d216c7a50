"""Floors that keep a silent input from dividing zero by zero. No real signal comes near them."""

import numpy as np

from protocol.instrument import Complexes, Floats

TINY = 1e-300  # for a denominator that is used as it is
_LEAST_POWER_V2 = 1e-30  # far larger, so that products and ratios of powers stay finite


def power_v2(amplitude_v: Complexes) -> Floats:
    """|A|², never quite zero."""
    return np.asarray(np.abs(amplitude_v) ** 2 + _LEAST_POWER_V2)
