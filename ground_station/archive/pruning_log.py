"""The log lines that say what pruning has removed."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ground_station.archive.rows import RunKey

log = logging.getLogger(__name__)

_INTERVAL_S = 60.0  # a fast mission is pruned every second, which must not become a flood of lines


class Removal(NamedTuple):
    key: RunKey
    gyro: int | None  # None for the results that had outlived their packets, which go for all gyroscopes at once
    first_s: float
    last_s: float
    packets: int


def gyros_in_words(gyros: Sequence[int]) -> str:
    """Name the gyroscopes, as "gyroscope 1" or "gyroscopes 1, 2"."""
    return f"gyroscope{'s' * (len(gyros) > 1)} {', '.join(map(str, gyros))}"


class PruningLog:
    """A log of removals. The first is written at once, and later ones are summed into a line a minute for each run."""

    def __init__(self, path: Path) -> None:
        self._path, self._written_s = path, -math.inf
        self._unwritten: dict[RunKey, list[Removal]] = defaultdict(list)

    def note(self, removals: Iterable[Removal]) -> None:
        for removal in removals:
            self._unwritten[removal.key].append(removal)
        if self._unwritten and time.monotonic() - self._written_s >= _INTERVAL_S:
            self.flush()

    def flush(self) -> None:
        for removals in self._unwritten.values():
            # Warnings, since the rows are gone for good, and `gpb demo` shows only its parts' warnings.
            if packets := [one for one in removals if one.gyro]:
                count, gyros = sum(one.packets for one in packets), sorted({one.gyro for one in packets if one.gyro})
                what = f"{count} packets of {gyros_in_words(gyros)}"
                log.warning("archive %s: pruned %s in %s, with their estimates", self._path, what, _where(packets))
            if results := [one for one in removals if not one.gyro]:
                log.warning("archive %s: pruned all results in %s, to keep to its size", self._path, _where(results))
        self._unwritten.clear()
        self._written_s = time.monotonic()


def _where(removals: Sequence[Removal]) -> str:
    key, first_s, last_s = removals[0].key, min(one.first_s for one in removals), max(one.last_s for one in removals)
    return f"{key.craft} run {key.run}, from mission hour {first_s / 3600:.2f} to {last_s / 3600:.2f}"
