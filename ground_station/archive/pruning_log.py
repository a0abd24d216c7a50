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
    gyro: int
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
        for key, removals in self._unwritten.items():
            count, gyros = sum(one.packets for one in removals), sorted({one.gyro for one in removals})
            first_s, last_s = min(one.first_s for one in removals), max(one.last_s for one in removals)
            whose = f"{gyros_in_words(gyros)} in {key.craft} run {key.run}"
            when = f"from mission hour {first_s / 3600:.2f} to {last_s / 3600:.2f}"
            # A warning, since the packets are gone for good, and `gpb demo` shows only its parts' warnings.
            log.warning("archive %s: pruned %d packets of %s, %s, with their estimates", self._path, count, whose, when)
        self._unwritten.clear()
        self._written_s = time.monotonic()
