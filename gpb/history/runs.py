"""An archive's runs: which one the user means, what it holds, and what it has lost."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence

from gpb.history.query import PrunedSpan, RunInfo
from ground_station.archive.database import Archive
from ground_station.archive.pruned_ranges import PrunedRange, pruned_ranges
from ground_station.archive.pruning_log import gyros_in_words
from ground_station.archive.rows import RunKey
from protocol.errors import GpbError
from protocol.instrument import GYROS, middle_time_s
from protocol.messages import KINDS, Kind
from protocol.streams import streams_of


def matching_runs(archive: Archive, craft: str | None, run: str | None) -> list[RunKey]:
    """Return the runs that match, the latest last. Raises `GpbError` if none does."""
    if matching := [key for key in archive.runs() if craft in (None, key.craft) and run in (None, key.run)]:
        return matching
    raise GpbError(f"the archive has no such craft and run; it holds {_listed(archive.runs())}")


def choose_run(archive: Archive, craft: str | None, run: str | None) -> RunKey:
    """Return the latest run that matches a command's options, which must leave only one spacecraft."""
    matching = matching_runs(archive, craft, run)
    if len({key.craft for key in matching}) > 1:
        raise GpbError(f"archive {archive.path} holds several spacecraft, so choose with --craft: {_listed(matching)}")
    return matching[-1]


def _listed(runs: Sequence[RunKey]) -> str:
    return ", ".join(f"{key.craft} {key.run}" for key in runs) or "nothing"


def describe_runs(archive: Archive) -> list[RunInfo]:
    return [describe_run(archive, key, pruned_ranges(archive, key)) for key in archive.runs()]


def describe_run(archive: Archive, key: RunKey, ranges: Sequence[PrunedRange]) -> RunInfo:
    pruned = pruned_spans(ranges, KINDS)
    extents = {stream: archive.extent(key, stream) for stream in streams_of(GYROS) if stream.is_packet}
    times_s = [middle_time_s(sample) for extent in extents.values() for sample in extent or ()]
    gyros = {stream.gyro for stream, extent in extents.items() if extent} | {span.gyro for span in pruned}
    first_s, last_s = min(times_s, default=None), max(times_s, default=None)
    return RunInfo(craft=key.craft, run=key.run, gyros=sorted(gyros), first_s=first_s, last_s=last_s, pruned=pruned)


def pruned_spans(ranges: Sequence[PrunedRange], kinds: Sequence[Kind]) -> list[PrunedSpan]:
    """Give each gyroscope's time before which packets of these kinds have gone."""
    ends_s = {
        gyro: max((one.before_s for one in ranges if one.stream.gyro == gyro and one.stream.kind in kinds), default=0)
        for gyro in GYROS
    }
    return [PrunedSpan(gyro=gyro, to_s=end_s if end_s < math.inf else None) for gyro, end_s in ends_s.items() if end_s]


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
