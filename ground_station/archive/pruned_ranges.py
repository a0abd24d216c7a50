"""Which mission times of a run have been pruned.

Pruning always takes a stream's oldest packets, so the range ends at the oldest that is held. A run may also begin
late, so a stream counts as pruned only if earlier packets have left a trace.
"""

import math
from typing import NamedTuple

from ground_station.archive.database import IN_STREAM, Archive
from ground_station.archive.rows import RunKey
from protocol.instrument import GYROS, middle_time_s
from protocol.messages import Kind, Stage
from protocol.streams import Stream

# These stages give one estimate for every packet, and the history keeps the first of each for good.
_STAGE_OF: dict[Kind, Stage] = {"frame": "interpolation", "snapshot": "snapshot_fit"}


class PrunedRange(NamedTuple):
    """A stream's packets are gone from the start of the run until `before_s`, which is infinite if none is left."""

    stream: Stream
    before_s: float


def pruned_ranges(archive: Archive, key: RunKey) -> list[PrunedRange]:
    """Return one range for each stream that has been pruned. A packet counts as being at its middle instant."""
    ranges = []
    with archive.transaction(write=False) as db:
        for stream in (Stream(gyro, kind) for gyro in GYROS for kind in _STAGE_OF):
            query = f"SELECT number, start_sample FROM packets WHERE {IN_STREAM} ORDER BY start_sample LIMIT 1"
            oldest = db.execute(query, (*key, *stream)).fetchone()
            if oldest and oldest[0] == 0:
                continue
            before_s = middle_time_s(oldest[1]) if oldest else math.inf
            if archive.pruned(key, stream):
                is_pruned = True
            elif (first_s := _first_analysed_s(archive, key, stream)) is not None:
                # A packet that was set aside as damaged leaves its estimate behind, and a pruned one does not.
                estimates = archive.stage_estimates(key, stream.gyro, _STAGE_OF[stream.kind], first_s, first_s + 1)
                is_pruned = first_s < before_s and not list(estimates)
            else:
                is_pruned = bool(db.execute(f"SELECT 1 FROM pruned WHERE {IN_STREAM}", (*key, *stream)).fetchone())
            if is_pruned:
                ranges.append(PrunedRange(stream, before_s))
    return ranges


def _first_analysed_s(archive: Archive, key: RunKey, stream: Stream) -> float | None:
    history = archive.history(key, stream.gyro)
    track = history.stages.get(_STAGE_OF[stream.kind]) if history else None
    return track.time_s[0] if track and track.time_s else None
