"""A random walk that can be read at any instant without drawing every step before it."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from protocol.instrument import DAY_S, Floats

# The walk takes one step a second, so a count of steps is also a time in seconds.
_BLOCK_S = 4096  # a reading draws every step of its own block, and two numbers for each earlier block
# How much each step adds to the integral at its block's end, less the mean of that over the block.
_LEVER_S = (_BLOCK_S - 1) / 2 - np.arange(_BLOCK_S)
_LEVER_NORM_S = float(np.linalg.norm(_LEVER_S))


class Walk:
    """A walk that starts at zero, takes an independent normal step every second, and runs straight in between.

    Later times depend on a block's steps only through their sum and their moment. Those two are drawn first, from
    stream 0, and the steps of a block that is read are drawn to match, from a stream of its own.
    """

    def __init__(self, rms_after_a_day: float, stream: Callable[[int], np.random.Generator]) -> None:
        self._step_rms, self._stream = rms_after_a_day / math.sqrt(DAY_S), stream
        self._block = lru_cache(maxsize=4)(self._make_block)

    def at(self, time_s: float) -> float:
        return self.with_integral(time_s)[0]

    def with_integral(self, time_s: float) -> tuple[float, float]:
        """Return the value, and its exact integral over time from zero."""
        if not self._step_rms or time_s <= 0:
            return 0.0, 0.0
        second = int(time_s)
        values, integrals = self._block(second // _BLOCK_S)
        knot, past_s = second % _BLOCK_S, time_s - second
        before = values.item(knot)
        value = before + (values.item(knot + 1) - before) * past_s
        return value, integrals.item(knot) + (before + value) / 2 * past_s

    def _make_block(self, number: int) -> tuple[Floats, Floats]:
        """Return the value and the integral at each second of a block, both ends included."""
        draws = self._step_rms * self._stream(0).standard_normal((number + 1, 2))
        sums, moments = draws[:, 0] * math.sqrt(_BLOCK_S), draws[:, 1] * _LEVER_NORM_S
        starts = _running_sum(sums[:-1])
        first_integral = np.sum((starts[:-1] + sums[:-1] / 2) * _BLOCK_S + moments[:-1])

        steps = self._step_rms * self._stream(1 + number).standard_normal(_BLOCK_S)
        steps += (sums[-1] - steps.sum()) / _BLOCK_S
        steps += (moments[-1] - np.sum(steps * _LEVER_S)) / _LEVER_NORM_S**2 * _LEVER_S
        values = starts[-1] + _running_sum(steps)
        return values, first_integral + _running_sum((values[:-1] + values[1:]) / 2)


def _running_sum(terms: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(terms)])
