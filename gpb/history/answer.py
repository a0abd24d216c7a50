"""One query against one archive: its rows, thinned or as CSV if it asks for that, and what they lack."""

import csv
import heapq
import io
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from operator import itemgetter

from gpb.history.query import LiveSpinRow, PrunedSpan, Query, series_named
from gpb.history.runs import describe_run, matching_runs, pruned_spans
from ground_station.archive.database import Archive
from ground_station.archive.pruned_ranges import pruned_ranges
from ground_station.archive.rows import Damage
from ground_station.archive.series import Row, Series
from protocol.errors import GpbError
from protocol.instrument import ORBIT_S, YEAR_S, utc

_SINCE_FORMAT_3 = ("spin", "polhode", "scale_factor")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run text that begins with one of these
_PIECE_LINES = 1000  # trades the overhead of each piece against the memory that it takes
_whose_and_when = itemgetter("time_s", "gyro")
_Entry = tuple[float, int, Row]  # a value, its row's place in the series, and the row


class Pruned(GpbError):
    """No row is left in a range that pruning has reached."""


class Answer:
    """The rows that a query selects. Making one raises `GpbError` if the archive cannot answer the query."""

    def __init__(self, archive: Archive, name: str, query: Query) -> None:
        self._archive, self._name, self._query, self.series = archive, name, query, series_named(name, live=query.live)
        self.key = matching_runs(archive, query.craft, query.run)[-1]
        if name in _SINCE_FORMAT_3 and archive.version < 3:
            raise GpbError(f"an archive of format {archive.version} has no {name}; run gpb ground or gpb analyze on it")
        if query.quality and "quality" not in self.series.columns:
            raise GpbError(f"{name} have no quality")
        ranges = pruned_ranges(archive, self.key)
        run = describe_run(archive, self.key, ranges)
        held, self._newest_s = run.gyros, run.last_s or 0.0
        if query.gyro and held and query.gyro not in held:
            raise GpbError(f"run {self.key.run} has no gyroscope {query.gyro}, only {', '.join(map(str, held))}")
        self._gyros = [query.gyro] if query.gyro else held
        self._from_s, self._to_s = query.from_s, query.to_s or math.inf
        self._damage: dict[tuple[str, int], Damage] = {}
        self._unrecorded = self._quick_look() if self.series.model is LiveSpinRow else None
        self._last = self._newest_rows(query.last) if query.last else None
        if self._last and len(self._last) == query.last:  # what was pruned before these is not missed
            self._from_s = self.series.time_s(self._last[0])
        spans = pruned_spans(ranges, self.series.pruned_with)
        if not self.series.pruned_with and (before_s := archive.results_pruned_before_s(self.key)):
            spans = [PrunedSpan(gyro=gyro, to_s=before_s) for gyro in self._gyros]
        own = (self._narrowed(span) for span in spans if span.gyro in self._gyros)
        self.pruned = [span for span in own if span.to_s is None or span.to_s > self._from_s]

    def rows(self) -> Iterator[Row]:
        """Return the rows. If there are none and pruning is the reason, raise `Pruned` at once."""
        query = self._query
        rows = iter(self._last) if self._last else self._rows_from(self._from_s)
        if not (first := list(islice(rows, 1))) and self.pruned:
            raise Pruned(self._what_was_pruned())
        rows = (row for row in chain(first, rows) if query.quality in (None, row.get("quality")))
        if query.points:
            rows = iter(with_extremes(self.series, rows, query.points, len(self._gyros)))
        return islice(rows, query.skip, None)

    def look_for_damage(self) -> None:
        """Read the whole range without making its rows, so that `warnings` is complete before they are sent."""
        for _ in chain(*self.series.sources(self._archive, self.key, self._gyros, self._from_s, self._to_s)):
            pass

    def warnings(self) -> list[str]:
        """Say what all that has been read so far lacks. The list only ever grows, at its end."""
        self._damage |= {(one.table, one.row_id): one for one in self._archive.take_damage()}
        damage = [f"{one}; it is left out" for one in self._damage.values()]
        if self._from_s > self._newest_s + YEAR_S:  # as with the wall clock's date, or seconds since 1970
            return [f"the range begins at {utc(self._from_s)}, but the newest packet is of {utc(self._newest_s)}"]
        return [self._what_was_pruned(), *damage] if self.pruned else damage

    def _quick_look(self) -> list[Row]:
        from gpb.history.quick_look import unrecorded_spins  # only now, since it loads the estimators

        spins = (spin for gyro in self._gyros for spin in unrecorded_spins(self._archive, self.key, gyro, self._to_s))
        rows = (spin.model_dump(exclude={"version"}) | {"quick_look": True} for spin in spins)
        return sorted(rows, key=self.series.time_s)

    def _rows_from(self, from_s: float) -> Iterator[Row]:
        rows = self.series.rows(self._archive, self.key, self._gyros, from_s, self._to_s)
        if self._unrecorded is None:
            return rows
        live = [row for row in self._unrecorded if from_s <= row["time_s"] < self._to_s]
        both = heapq.merge((row | {"quick_look": False} for row in rows), live, key=_whose_and_when)
        # A fit may have recorded some of them meanwhile.
        return (next(same) for _, same in groupby(both, _whose_and_when))

    def _newest_rows(self, count: int) -> list[Row]:
        """Look back ever further from the end, so that the cost does not grow with the run."""
        span_s = ORBIT_S / 16
        while True:
            from_s = max(min(self._to_s, self._newest_s) - span_s, self._from_s)
            wanted = (row for row in self._rows_from(from_s) if self._query.quality in (None, row.get("quality")))
            if len(rows := deque(wanted, count)) == count or from_s == self._from_s:
                return list(rows)
            span_s *= 4

    def _narrowed(self, span: PrunedSpan) -> PrunedSpan:
        """End a span of pruned spins at the oldest spin left, which can be hours before the oldest snapshot left."""
        oldest = next(self._archive.spins(self.key, span.gyro), None) if self._name == "spin" else None
        return PrunedSpan(gyro=span.gyro, to_s=min(span.to_s or math.inf, oldest.time_s)) if oldest else span

    def _what_was_pruned(self) -> str:
        times = (
            f"gyroscope {span.gyro} " + (f"before {math.ceil(span.to_s)} s" if span.to_s else "throughout")
            for span in self.pruned
        )
        return f"{self._name} of run {self.key.run} was pruned for {', '.join(times)}"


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
            buckets[row.get("gyro")].add((value, place, row))
    kept = {place: row for own in buckets.values() for _, place, row in chain(*own.extremes)}
    return [kept[place] for place in sorted(kept)]


def csv_pieces(columns: Sequence[str], rows: Iterable[Row]) -> Iterator[str]:
    """Yield a table with a header, some lines at a time."""
    lines = chain([columns], ([_as_text(row[name]) for name in columns] for row in rows))
    while piece := list(islice(lines, _PIECE_LINES)):
        csv.writer(text := io.StringIO()).writerows(piece)
        yield text.getvalue()


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
