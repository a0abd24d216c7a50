"""Slow random drifts that are still a pure function of time."""

import math

import numpy as np

from protocol.instrument import ORBIT_S

_TONES = 8  # our choice: more would look more like noise, and cost a sine each at every reading


class Drift:
    """A sum of sines of the given rms, with periods drawn evenly in their logarithm."""

    def __init__(self, rms: float, periods_s: tuple[float, float], random: np.random.Generator) -> None:
        self._amplitude = rms * math.sqrt(2 / _TONES)
        rates_rad_per_s = 2 * np.pi / np.exp(random.uniform(np.log(periods_s[0]), np.log(periods_s[1]), _TONES))
        self._tones = list(zip(rates_rad_per_s.tolist(), random.uniform(0, 2 * np.pi, _TONES).tolist(), strict=True))

    def at(self, time_s: float) -> float:
        return self._amplitude and self._amplitude * sum(
            [math.sin(rate * time_s + phase) for rate, phase in self._tones]
        )


class OrbitSwing:
    """A sine of the given amplitude, once an orbit, at a random phase."""

    def __init__(self, amplitude: float, random: np.random.Generator) -> None:
        self._amplitude, self._phase_rad = amplitude, random.uniform(0, 2 * math.pi)

    def at(self, time_s: float) -> float:
        return self._amplitude and self._amplitude * math.sin(2 * math.pi * time_s / ORBIT_S + self._phase_rad)
