"""Thinning a series for a chart, in one pass and in flat memory."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice

from ground_station.archive.series import Row, Series
from protocol.errors import GpbError

_Entry = tuple[float, int, Row]  # a value, its row's place in the series, and the row


class _Buckets:
    """The lowest and the highest of each group of successive rows. The groups double when they are too many."""

    def __init__(self, most: int) -> None:
        self._most, self._width, self._count = most, 1, 0
        self.extremes: list[tuple[_Entry, _Entry]] = []

    def add(self, entry: _Entry) -> None:
        if self._count == self._most * self._width:
            pairs = (self.extremes[first : first + 2] for first in range(0, self._most, 2))
            self.extremes, self._width = [(min(chain(*pair)), max(chain(*pair))) for pair in pairs], 2 * self._width
        if self._count % self._width:
            lowest, highest = self.extremes[-1]
            self.extremes[-1] = min(lowest, entry), max(highest, entry)
        else:
            self.extremes.append((entry, entry))
        self._count += 1


def with_extremes(series: Series, rows: Iterator[Row], points: int, gyro_count: int) -> list[Row]:
    """Thin the rows to at most `points`, keeping each gyroscope's lowest and highest in each group of rows."""
    if len(first := list(islice(rows, points + 1))) <= points:
        return first
    shares = gyro_count + ("alarm" in series.columns)  # the station's own events have no gyroscope
    if points < 2 * shares:
        raise GpbError(f"points must be at least {2 * shares} for these gyroscopes, or choose one with gyro")
    buckets: dict[int | None, _Buckets] = defaultdict(lambda: _Buckets(points // shares // 2))
    for place, row in enumerate(chain(first, rows)):
        if (value := row[series.value]) is not None:
            buckets[row["gyro"]].add((value, place, row))
    kept = {place: row for own in buckets.values() for _, place, row in chain(*own.extremes)}
    return [kept[place] for place in sorted(kept)]
