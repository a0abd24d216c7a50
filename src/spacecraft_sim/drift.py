"""Slow random drifts that are still a pure function of time."""

import numpy as np

from protocol.instrument import Floats

_TONES = 8


class Drift:
    """A sum of sines of the given rms, with periods drawn evenly in their logarithm."""

    def __init__(self, rms: float, periods_s: tuple[float, float], random: np.random.Generator) -> None:
        self._amplitude = rms * np.sqrt(2 / _TONES)
        self._rates_rad_per_s = 2 * np.pi / np.exp(random.uniform(np.log(periods_s[0]), np.log(periods_s[1]), _TONES))
        self._phases_rad = random.uniform(0, 2 * np.pi, _TONES)

    def __call__(self, time_s: Floats) -> Floats:
        phases = np.outer(time_s, self._rates_rad_per_s) + self._phases_rad
        return np.asarray(self._amplitude * np.sin(phases).sum(axis=1))
