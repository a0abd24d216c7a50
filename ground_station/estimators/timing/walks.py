"""The kinds of random walk, as covariances. Each has a variance of 1 after a day, in its own sense."""

from typing import NamedTuple

import numpy as np

from protocol.instrument import DAY_S, Floats

# An oscillator's smooth wander, with the temperature for instance, has periods in one of these bands.
_SLOW_PERIODS_S = (3 * 3600, 3 * DAY_S)
_FAST_PERIODS_S = (1800, 3 * 3600)
_TONES_IN_A_BAND = 24  # enough to stand for a continuous band over one day


class Walk(NamedTuple):
    """How much variance of each kind a quantity has."""

    value: float = 0.0  # the value walks; for the phase, a clock's white frequency noise
    rate: float = 0.0  # its rate walks, measured per day; for the phase, a torque
    slow_wander: float = 0.0
    fast_wander: float = 0.0

    def times(self, scale: float) -> "Walk":
        return Walk(*(scale * part for part in self))


def covariances(time_s: Floats) -> Floats:
    """Return a covariance matrix for each part of `Walk`. The two walks start at the end of the data, and go back."""
    ago = -time_s / DAY_S
    nearer, further = np.minimum.outer(ago, ago), np.maximum.outer(ago, ago)
    integrated = nearer**2 * (3 * further - nearer) / 6
    return np.stack([nearer, integrated, _band(time_s, _SLOW_PERIODS_S), _band(time_s, _FAST_PERIODS_S)])


def _band(time_s: Floats, periods_s: tuple[float, float]) -> Floats:
    """Return the covariance of a wander of variance 1, with equal power in each octave of this band."""
    waves = np.exp(2j * np.pi * time_s[:, None] / np.geomspace(*periods_s, _TONES_IN_A_BAND)).view(float)
    return np.asarray(waves @ waves.T / _TONES_IN_A_BAND)


def spectrum_at(walk: Walk, period_s: float) -> float:
    """Return the two-sided power density of the two walks, in variance times seconds."""
    radians_per_s = 2 * np.pi / period_s
    return walk.value / DAY_S / radians_per_s**2 + walk.rate / DAY_S**3 / radians_per_s**4


def wander_mean_square(walk: Walk, derivative: int) -> float:
    """Return the mean square of this derivative of the smooth wander, with time in seconds."""
    bands = ((walk.slow_wander, _SLOW_PERIODS_S), (walk.fast_wander, _FAST_PERIODS_S))
    rates = ((part, 2 * np.pi / np.geomspace(*band, _TONES_IN_A_BAND)) for part, band in bands)
    return sum(part * float(np.mean(radians_per_s ** (2 * derivative))) for part, radians_per_s in rates)


def _crossing_at(time_s: float) -> Walk:
    """Return a mixture of the two walks in which the value's is the larger over times shorter than this."""
    return Walk(value=1.0, rate=3 * (DAY_S / time_s) ** 2)


UNBOUNDED = Walk(1e30, 1e30, 1e30, 1e30)  # finite, since JSON has no infinity

# The mixtures that are tried, each at every scale. More of them would match the noise more closely, and cost time.
PLAIN = Walk(value=1.0)
FOR_GAIN = (PLAIN, Walk(rate=1.0), _crossing_at(1e4))
FOR_PHASE = (
    PLAIN,
    Walk(rate=1.0),
    *(_crossing_at(time_s) for time_s in (300, 1e3, 3e3, 1e4, 3e4)),
    Walk(slow_wander=1.0),
    Walk(slow_wander=1.0, value=0.03),
    Walk(slow_wander=1.0, rate=30.0),
    Walk(slow_wander=1.0, fast_wander=0.1),
)
