"""A stream is one gyroscope's packets of one kind, numbered from 0. Delivery is tracked for each."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from protocol.messages import Kind, StreamRanges
from protocol.packets.layout import STREAM_KINDS

MAX_RANGES = 200  # for each stream, so that a message that lists every stream stays within MAX_JSON_BYTES


class IndexSet:
    """A set of packet indices, kept as ranges so that a year without loss is one pair of numbers."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        # Alternating first and past-the-last: an index is inside when an odd number of edges are at or below it.
        self._edges: list[int] = []
        for first, stop in ranges:
            self.add_range(first, stop)

    @classmethod
    def of(cls, indices: Iterable[int]) -> "IndexSet":
        return cls((index, index + 1) for index in indices)

    def add_range(self, first: int, stop: int) -> None:
        if first < stop:
            low, high = bisect_left(self._edges, first), bisect_right(self._edges, stop)
            # An end that falls inside a range is swallowed by it.
            self._edges[low:high] = [edge for edge, place in ((first, low), (stop, high)) if place % 2 == 0]

    def add(self, index: int) -> None:
        self.add_range(index, index + 1)

    def ranges(self) -> list[tuple[int, int]]:
        return list(zip(self._edges[::2], self._edges[1::2], strict=True))

    def lowest(self, count: int) -> "IndexSet":
        """Return the set of the `count` lowest indices."""
        result = IndexSet()
        for first, stop in self.ranges():
            if count <= 0:
                break
            result.add_range(first, min(stop, first + count))
            count -= stop - first
        return result

    def copy(self) -> "IndexSet":
        return IndexSet(self.ranges())

    @property
    def stop(self) -> int:
        """One past the highest index."""
        return self._edges[-1] if self._edges else 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSet) and self._edges == other._edges

    def __contains__(self, index: int) -> bool:
        return bisect_right(self._edges, index) % 2 == 1

    def __len__(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def __iter__(self) -> Iterator[int]:
        for first, stop in self.ranges():
            yield from range(first, stop)

    def __sub__(self, other: "IndexSet") -> "IndexSet":
        edges = sorted({*self._edges, *other._edges})
        return IndexSet((a, b) for a, b in pairwise(edges) if a in self and a not in other)

    def __and__(self, other: "IndexSet") -> "IndexSet":
        return self - (self - other)

    def __or__(self, other: "IndexSet") -> "IndexSet":
        return IndexSet(self.ranges() + other.ranges())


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
