"""A stream is one gyroscope's packets of one kind, numbered from 0. Delivery is tracked for each."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from protocol.link.index_set import IndexSet
from protocol.messages import Kind, StreamRanges
from protocol.packets.layout import STREAM_KINDS

MAX_RANGES = 200  # for each stream, so that a message that lists every stream stays within MAX_JSON_BYTES


class Stream(NamedTuple):
    gyro: int
    kind: Kind

    @property
    def is_packet(self) -> bool:
        return STREAM_KINDS[self.kind].is_packet

    @property
    def duration_samples(self) -> int:
        return STREAM_KINDS[self.kind].duration_samples


def streams_of(gyros: Iterable[int]) -> list[Stream]:
    return [Stream(gyro, kind) for gyro in gyros for kind in STREAM_KINDS]


def count_packets(sets: Mapping[Stream, IndexSet]) -> int:
    return sum(len(indices) for stream, indices in sets.items() if stream.is_packet)


def to_ranges(sets: Mapping[Stream, IndexSet]) -> list[StreamRanges]:
    """Return the sets as a message lists them.

    A long list keeps its oldest ranges, where resending starts, and its newest, which let the sender go on.
    """
    lists = {stream: indices.ranges() for stream, indices in sets.items()}
    half = MAX_RANGES // 2
    return [
        StreamRanges(gyro=gyro, kind=kind, ranges=r if len(r) <= MAX_RANGES else r[:half] + r[-half:])
        for (gyro, kind), r in lists.items()
    ]


def from_ranges(streams: Iterable[StreamRanges]) -> dict[Stream, IndexSet]:
    return {Stream(stream.gyro, stream.kind): IndexSet(stream.ranges) for stream in streams}
