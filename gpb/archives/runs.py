"""Choosing the run that the user means, and warning of what is damaged or pruned in it."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.pruned_ranges import pruned_ranges
from ground_station.archive.pruning_log import gyros_in_words
from ground_station.archive.rows import RunKey
from protocol.errors import GpbError
from protocol.instrument import GYROS


def choose_run(archive: Archive, craft: str | None, run: str | None) -> RunKey:
    """Return the latest run that matches. Raises `GpbError` if none does, or if those of several spacecraft do."""
    runs = archive.runs()
    matching = [key for key in runs if craft in (None, key.craft) and run in (None, key.run)]
    held = ", ".join(f"{key.craft} {key.run}" for key in runs) or "nothing"
    if not matching:
        raise GpbError(f"archive {archive.path} has no such run; it holds {held}")
    if len({key.craft for key in matching}) > 1:
        raise GpbError(f"archive {archive.path} holds several spacecraft, so choose with --craft: {held}")
    return matching[-1]


def warn_of_damage(archive: Archive) -> None:
    for damage in archive.take_damage():
        print(f"warning: {damage}; it is left out", file=sys.stderr)


def what_was_pruned(archive: Archive, key: RunKey, gyros: Sequence[int] = GYROS, from_s: float = 0) -> str | None:
    """Describe what pruning has taken from these gyroscopes, if any of it may lie at or after `from_s`."""
    gyros_by_loss: dict[str, list[int]] = defaultdict(list)
    for (gyro, kind), before_s in pruned_ranges(archive, key):
        if gyro in gyros and before_s > from_s:
            gyros_by_loss[_loss(kind, before_s)].append(gyro)
    losses = [f"{loss} of {gyros_in_words(whose)}" for loss, whose in gyros_by_loss.items()]
    causes = [f"pruning removed {' and '.join(losses)}, with their estimates and most fits"] if losses else []
    if (before_s := archive.results_pruned_before_s(key)) > from_s:
        causes.append(f"pruning to the size limit removed {_loss('result', before_s)}")
    return "; ".join(causes) or None


def warn_of_pruning(archive: Archive, key: RunKey, gyros: Sequence[int] = GYROS, from_s: float = 0) -> None:
    if pruned := what_was_pruned(archive, key, gyros, from_s):
        print(f"warning: run {key.run} is not whole: {pruned}", file=sys.stderr)


def _loss(kind: str, before_s: float) -> str:
    if before_s == math.inf:
        return f"all {kind}s"
    # Rounded up, so that an export from that hour on is whole.
    return f"the {kind}s before hour {math.ceil(before_s / 3600 * 100) / 100:.2f}"
