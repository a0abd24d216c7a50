"""What an archive holds of each run."""

import math
from collections.abc import Sequence

from gpb.history.query import PrunedSpan, RunInfo
from ground_station.archive.database import Archive
from ground_station.archive.pruned_ranges import PrunedRange, pruned_ranges
from ground_station.archive.rows import RunKey
from protocol.instrument import GYROS, middle_time_s
from protocol.messages import KINDS, Kind
from protocol.streams import streams_of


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
