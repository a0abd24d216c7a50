"""What a row of readings takes from outside itself: sums over the rows before it, and its model's constants."""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.stretches.model import StretchModel
from ground_station.estimators.stretches.readings import Readings, by_model
from protocol.instrument import Bools, Floats, Ints


class Pool:
    """Each row's pool is the `memory` rows that end with it, or all rows. Only `sound` rows are learnt from."""

    def __init__(self, sound: Bools, memory: int | None) -> None:
        self.sound, self._memory = sound, memory
        self.count = self.sum(sound.astype(float))

    def sum(self, values: Floats) -> Floats:
        """Over every row of each pool, sound or not."""
        if self._memory is None:
            return np.broadcast_to(values.sum(axis=0), values.shape)
        sums = np.cumsum(values, axis=0)
        sums[self._memory :] -= sums[: -self._memory].copy()
        return sums

    def mean(self, values: Floats) -> Floats:
        """Over the sound rows of each pool; 0 if it has none."""
        return self.sum(values * self.sound) / np.maximum(self.count, 1)


class RowModels(NamedTuple):
    """Each model with its rows, and then the attributes of `StretchModel` with a row for each reading."""

    groups: list[tuple[StretchModel, Ints | slice]]
    reference_hz: Floats
    freedom: Floats
    mean_square_s2: Floats
    line_floor: Floats
    lines: Ints
    variance: Floats
    leak_variance: Floats
    expected_power: Floats


def models_of(readings: Readings) -> RowModels:
    count, outputs = readings["outputs"].shape
    models = RowModels(
        groups=list(by_model(readings["model"])),
        reference_hz=np.empty(count),
        freedom=np.empty(count),
        mean_square_s2=np.empty(count),
        line_floor=np.empty(count),
        lines=np.empty(readings["line_evidence"].shape, np.int64),
        variance=np.empty((count, outputs)),
        leak_variance=np.empty((count, outputs)),
        expected_power=np.empty((count, outputs // 2)),
    )
    for model, rows in models.groups:
        for name, column in zip(RowModels._fields[1:], models[1:], strict=True):
            column[rows] = getattr(model, name)
    return models
