"""Slow random errors, each a pure function of time: drifts, swings, walks, and the sample clock's sum of them."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from protocol.instrument import DAY_S, ORBIT_S, Floats
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Readout

_TONES = 8  # our choice: more would look more like noise, and cost a sine each at every reading
# The walk takes one step a second, so a count of steps is also a time in seconds.
_BLOCK_S = 4096  # a reading draws every step of its own block, and at most two numbers for each earlier block
# How much each step adds to the integral at its block's end, less the mean of that over the block.
_LEVER_S = (_BLOCK_S - 1) / 2 - np.arange(_BLOCK_S)
_LEVER_NORM_S = float(np.linalg.norm(_LEVER_S))


class Drift:
    """A sum of sines of the given rms, with periods drawn evenly in their logarithm."""

    def __init__(self, rms: float, periods_s: tuple[float, float], random: np.random.Generator) -> None:
        self._amplitude = rms * math.sqrt(2 / _TONES)
        rates_rad_per_s = 2 * np.pi / np.exp(random.uniform(np.log(periods_s[0]), np.log(periods_s[1]), _TONES))
        self._tones = list(zip(rates_rad_per_s.tolist(), random.uniform(0, 2 * np.pi, _TONES).tolist(), strict=True))

    def at(self, time_s: float) -> float:
        sines = (math.sin(rate * time_s + phase) for rate, phase in self._tones)
        return self._amplitude and self._amplitude * sum(sines)


class OrbitSwing:
    """A sine of the given amplitude, once an orbit, at a random phase."""

    def __init__(self, amplitude: float, random: np.random.Generator) -> None:
        self._amplitude, self._phase_rad = amplitude, random.uniform(0, 2 * math.pi)

    def at(self, time_s: float) -> float:
        return self._amplitude and self._amplitude * math.sin(2 * math.pi * time_s / ORBIT_S + self._phase_rad)


class Walk:
    """A walk that starts at zero, takes an independent normal step every second, and runs straight in between.

    Later times depend on a block's steps only through their sum and their moment. Those two are drawn first, from
    stream 0, and the steps of a block that is read are drawn to match, from a stream of its own.
    """

    def __init__(self, rms_after_a_day: float, stream: Callable[[int], np.random.Generator]) -> None:
        self._step_rms, self._stream = rms_after_a_day / math.sqrt(DAY_S), stream
        self._values, self._integrals = lru_cache(maxsize=4)(self._make_values), lru_cache(maxsize=4)(self._integrate)
        self._rewind()

    def at(self, time_s: float) -> float:
        if not self._step_rms or time_s <= 0:
            return 0.0
        number, knot = divmod(int(time_s), _BLOCK_S)
        before, after = self._values(number)[knot : knot + 2].tolist()
        return float(before + (after - before) * (time_s % 1))

    def with_integral(self, time_s: float) -> tuple[float, float]:
        """Return the value, and its exact integral over time from zero."""
        if not self._step_rms or time_s <= 0:
            return 0.0, 0.0
        number, knot = divmod(int(time_s), _BLOCK_S)
        before, value = self._values(number).item(knot), self.at(time_s)
        return value, self._integrals(number).item(knot) + (before + value) / 2 * (time_s % 1)

    def _rewind(self) -> None:
        """Go back to the start of stream 0. Readings in order of time then draw each block's two numbers once."""
        self._random, self._next_block, self._next_start = self._stream(0), 0, 0.0

    def _sums_and_moments(self, random: np.random.Generator, blocks: int) -> tuple[Floats, Floats]:
        draws = self._step_rms * random.standard_normal((blocks, 2))
        return draws[:, 0] * math.sqrt(_BLOCK_S), draws[:, 1] * _LEVER_NORM_S

    def _make_values(self, number: int) -> Floats:
        """Return the value at each second of a block, both ends included."""
        if number < self._next_block:
            self._rewind()
        sums, moments = self._sums_and_moments(self._random, number + 1 - self._next_block)
        start, self._next_start = _running_sum(sums, self._next_start)[-2:].tolist()
        self._next_block = number + 1

        steps = self._step_rms * self._stream(1 + number).standard_normal(_BLOCK_S)
        steps += (sums[-1] - steps.sum()) / _BLOCK_S
        steps += (moments[-1] - (steps * _LEVER_S).sum()) / _LEVER_NORM_S**2 * _LEVER_S
        return float(start) + _running_sum(steps)

    def _integrate(self, number: int) -> Floats:
        """Return the integral at each second of a block, both ends included."""
        sums, moments = self._sums_and_moments(self._stream(0), number)
        first_integral = float(np.sum((_running_sum(sums)[:-1] + sums / 2) * _BLOCK_S + moments))
        values = self._values(number)
        return first_integral + _running_sum((values[:-1] + values[1:]) / 2)


def _running_sum(terms: Floats, first: float = 0.0) -> Floats:
    return np.concatenate([[first], terms]).cumsum()


class Clock:
    """The error of the sample clock, which all gyroscopes share. Positive when samples are taken late."""

    def __init__(self, settings: Readout, seed: int) -> None:
        self.wander_s = Drift(settings.clock_wander_s, (3 * 3600, 3 * DAY_S), generator(seed, "clock"))
        self._walk_s = Walk(settings.clock_walk_s, partial(generator, seed, "clock_walk"))
        self._swing_s = OrbitSwing(settings.clock_orbit_s, generator(seed, "clock_orbit"))

    def unstated_s(self, time_s: float) -> float:
        """Return the clock's walk and orbital swing. Packets state only the size of its wander."""
        return self._walk_s.at(time_s) + self._swing_s.at(time_s)

    def unstated_rate(self, time_s: float, span_s: float) -> float:
        """Return the mean rate of `unstated_s` over a span about this instant, since a walk has no derivative."""
        return (self.unstated_s(time_s + span_s / 2) - self.unstated_s(time_s - span_s / 2)) / span_s
