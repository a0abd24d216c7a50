"""Spikes, which spoil one sample, and flux jumps, which move the offset."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Floats
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Readout

_SPIKE_V = (0.2, 2.0)  # far above the noise, and too small to clip a signal of ordinary size
# A jump lands on a fresh level within ± this, since steps that added up would leave the converter's range.
_FLUX_LEVEL_V = 0.05
_MEAN_PER_BLOCK = 32  # enough that the latest arrival is hardly ever more than one block back


class _Arrivals:
    """A Poisson process over the samples, drawn a block at a time. Each arrival has a mark, uniform in ±1."""

    def __init__(self, per_hour: float, stream: Callable[[int], np.random.Generator]) -> None:
        self._per_sample, self._stream = per_hour / 3600 / SAMPLE_RATE_HZ, stream
        self._block_samples = int(_MEAN_PER_BLOCK / max(self._per_sample, 1 / MAX_SAMPLE))
        self._block = lru_cache(maxsize=4)(self._make_block)

    def in_stretch(self, start_sample: int) -> list[tuple[int, float]]:
        """Return the place in the stretch and the mark of each arrival in it."""
        found, end = [], start_sample + STRETCH_SAMPLES
        for number in range(start_sample // self._block_samples, (end - 1) // self._block_samples + 1):
            samples, marks = self._block(number)
            for index in range(bisect_left(samples, start_sample), bisect_left(samples, end)):
                found.append((samples[index] - start_sample, marks[index]))
        return found

    def mark_before(self, sample: int) -> float:
        """Return the mark of the latest arrival before this sample, or zero if there has been none."""
        for number in range(sample // self._block_samples, -1, -1):
            samples, marks = self._block(number)
            if earlier := bisect_left(samples, sample):
                return marks[earlier - 1]
        return 0.0

    def _make_block(self, number: int) -> tuple[list[int], list[float]]:
        random = self._stream(number)
        count = random.poisson(self._per_sample * self._block_samples)
        samples = number * self._block_samples + np.sort(random.integers(self._block_samples, size=count))
        return samples.tolist(), random.uniform(-1, 1, count).tolist()


class Glitches:
    def __init__(self, settings: Readout, seed: int, gyro: int) -> None:
        self._spikes = _Arrivals(settings.spikes_per_hour, partial(generator, seed, "spikes", gyro))
        self._jumps = _Arrivals(settings.flux_jumps_per_hour, partial(generator, seed, "flux_jumps", gyro))

    def volts(self, start_sample: int) -> Floats | float:
        """Return what spikes and jumps add to a stretch. Most stretches hold none, and then it is one number."""
        level_v = _FLUX_LEVEL_V * self._jumps.mark_before(start_sample)
        jumps, spikes = self._jumps.in_stretch(start_sample), self._spikes.in_stretch(start_sample)
        if not jumps and not spikes:
            return level_v
        added_v = np.full(STRETCH_SAMPLES, level_v)
        for place, mark in jumps:
            added_v[place:] = _FLUX_LEVEL_V * mark
        least_v, most_v = _SPIKE_V
        for place, mark in spikes:
            added_v[place] += math.copysign(least_v, mark) + (most_v - least_v) * mark
        return added_v
