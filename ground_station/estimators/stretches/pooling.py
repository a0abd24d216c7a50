"""What a row of readings takes from outside itself: sums over the rows before it, and its model's constants."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ground_station.estimators.stretches.model import StretchModel
from ground_station.estimators.stretches.readings import Readings, by_model
from protocol.instrument import Bools, Floats, Ints


class Pool:
    """The rows that each row learns from: the `sound` ones among the `memory` that end with it, or among all."""

    def __init__(self, sound: Bools, memory: int | None) -> None:
        self.sound, self._memory = sound, memory
        self.count = self.sum(sound.astype(float))

    def sum(self, values: Floats) -> Floats:
        """Sum over every row of each pool, sound or not."""
        if self._memory is None:
            return np.broadcast_to(values.sum(axis=0), values.shape)
        if values.ndim > 1 and values.shape[1] % 2 == 0 and values.flags.c_contiguous:
            sums: Floats = values.view(complex).cumsum(axis=0).view(float)  # sums two columns in one pass
        else:
            sums = values.cumsum(axis=0)
        sums[self._memory :] -= sums[: -self._memory].copy()
        return sums

    def mean(self, values: Floats) -> Floats:
        """Average over the sound rows of each pool. A pool with none gives 0."""
        return (self.sum((values.T * self.sound).T).T / np.maximum(self.count, 1)).T


class RowModels:
    """Each model with its rows, and then the attributes of `StretchModel` with a row for each reading."""

    def __init__(self, readings: Readings) -> None:
        self.groups = groups = list(by_model(readings["model"]))
        self._group = np.zeros(len(readings), np.intp)
        for number, (_, rows) in enumerate(groups):
            self._group[rows] = number
        self._place = np.argsort(np.argsort(self._group, kind="stable")) if len(groups) > 1 else None
        self.reference_hz: Floats = self._by_row("reference_hz")
        self.freedom: Floats = self._by_row("freedom")
        self.mean_square_s2: Floats = self._by_row("mean_square_s2")
        self.lines: Ints = self._by_row("lines")
        self.variance: Floats = self._by_row("variance")
        self.leak_variance: Floats = self._by_row("leak_variance")
        self.expected_power: Floats = self._by_row("expected_power")
        self.burst_freedom_share: Floats = self._by_row("spectra.burst_freedom_share")

    def by_group(self, values: Floats) -> Floats:
        """Put each row's value in its group's column, and zeros elsewhere."""
        return np.asarray(values[:, None] * (self._group[:, None] == np.arange(len(self.groups))))

    def in_order(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """Join the rows of each group, and put them in the order of the readings.

        The arrays are long and narrow, and NumPy is several times quicker on those if each column is contiguous.
        """
        return np.asfortranarray(parts[0] if self._place is None else np.concatenate(parts).take(self._place, axis=0))

    def each(self, function: Callable[[StretchModel, Ints | slice], Floats]) -> Floats:
        """Apply `function` to each model and its rows, and return the results in the order of the readings."""
        return self.in_order([function(model, rows) for model, rows in self.groups])

    def _by_row(self, name: str) -> NDArray[Any]:
        return np.array([attrgetter(name)(model) for model, _ in self.groups]).T.take(self._group, axis=-1).T
