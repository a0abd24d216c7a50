"""Rows as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from ground_station.archive.series import Row

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run text that begins with one of these
_PIECE_LINES = 1000  # trades the overhead of each piece against the memory that it takes


def csv_pieces(columns: Sequence[str], rows: Iterable[Row]) -> Iterator[str]:
    """Yield a table with a header, some lines at a time."""
    lines = chain([columns], ([_as_text(row[name]) for name in columns] for row in rows))
    while piece := list(islice(lines, _PIECE_LINES)):
        csv.writer(text := io.StringIO()).writerows(piece)
        yield text.getvalue()


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
