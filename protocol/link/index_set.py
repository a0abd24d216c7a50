"""Sets of packet indices, kept as ranges so that a year without loss is one pair of numbers."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise


class IndexSet:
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
