"""A reader for CSV as spreadsheets, loggers and oscilloscopes save it."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path

import chardet
import numpy as np

from gpb.signals.csv_layout import Layout, detect
from gpb.signals.csv_units import Stated, hints_at_a_unit, names_time, stated_rate, unit_s, unix_unit
from gpb.signals.signal import PIECE_SAMPLES, Signal, choose_channel
from gpb.signals.spacing import Missing, Piece, Uneven, spacing_of
from protocol.errors import GpbError
from protocol.instrument import Floats

_SAMPLE_LINES = 2000  # that the layout is judged on; more would get past a longer header, and take longer
_SIDE_LINES = 50  # settings that are printed beside the data end within this many rows
_MAX_LINE = 1 << 16  # characters; it bounds the memory that a file with no line breaks can take
# A table of numbers has too few letters to tell code pages apart, and a wrong guess would turn µs into something else.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_INDEX_NAME = re.compile(r"(|#|n|i|k|no\.?|nr\.?|id|idx|index|row|samples?([ _](no|number|index))?|unnamed: 0)")


def read_csv(path: Path, channel: str | None, *, rate_is_given: bool, channel_is_given: bool) -> Signal:
    head = list(islice(_lines(path), _SAMPLE_LINES))
    layout = detect(head)
    rows = [cells for line in head[layout.first_line - 1 :] if len(cells := layout.split(line)) > max(layout.numeric)]
    columns = {k: _numbers(layout, [row[k] for row in rows]) for k in layout.numeric}
    names = {k: " ".join(labels) for k, labels in layout.labels.items()}
    rising = [k for k, values in columns.items() if _is_rising(names[k], values)]
    others = [k for k in columns if k not in rising]
    if not others:
        raise GpbError("no column of samples; there are only times, or values that never fall")
    channels = [k for k in others if not _is_a_counter(names[k], columns[k])] or others  # alone, it is a sawtooth
    notes: list[str] = []
    usual = next((place for place, k in enumerate(channels) if len(np.unique(columns[k])) > 1), 0)
    column = channels[choose_channel(channel, [layout.labels[k] for k in channels], notes, usual)]
    if not channel_is_given and len(channels) > 1 and _ramp_steps(columns[column]).size:
        advice = "choose with --channel" if channel is None else "remove it, or save I and Q as NPY"
        raise GpbError(f"column {column + 1} could be a counter that wraps, or a sawtooth; {advice}")

    def pieces() -> Iterator[Floats]:
        return (piece.values for piece in _pieces(path, layout, [column]))

    times = [k for k in rising if ":" in rows[0][k] or _is_time(names[k], columns[k])]
    for k in [k for k in columns if k not in times and k not in channels][:1]:
        forward = (steps := np.diff(columns[k]))[steps >= 0]
        if len(forward) > max(len(steps) / 2, 1) and np.mean(forward == 1) > 0.9:
            _check_count(_rows(path, layout, [k]), columns[k].max())
    stated = None if rate_is_given else stated_rate(head[: layout.first_line + _SIDE_LINES], layout)
    rate_hz, sigma = (stated.rate_hz if stated else None), 0.0
    source = stated and f"the header's {stated.source!r} gives a sample rate of {stated.rate_hz:.12g} Hz"
    for k in times[:1]:
        try:
            spacing = spacing_of(_pieces(path, layout, [k, column]))
        except Uneven as error:
            if isinstance(error, Missing) or not rate_is_given:
                raise
            notes.append(f"--rate overrides the time column, in which {error}")
            continue
        seconds, assumed = (1.0, None) if ":" in rows[0][k] else _unit(names[k], columns[k], spacing.rate, stated)
        if assumed == "seconds" and not rate_is_given and not unix_unit(columns[k][0]) and hints_at_a_unit(names[k]):
            raise GpbError(f"the unit of {names[k]!r:.60} is not clear; name it as in 'Time (ms)', or give --rate")
        rate_hz, sigma = spacing.rate / seconds, spacing.relative_sigma
        if stated and abs(stated.rate_hz / rate_hz - 1) < 4 * sigma:
            rate_hz, sigma = stated.rate_hz, 0.0
        source = f"the time column gives a sample rate of {rate_hz:.12g} Hz"
        source += f", assuming that it is in {assumed}" if assumed else ""
        source += "; its stamps are rough, and the rows are taken to be evenly spaced" if spacing.is_rough else ""
    if source and not rate_is_given:
        notes.append(f"{source}; --rate overrides that")
    return Signal(rate_hz, sum(1 for _ in _lines(path)) - layout.first_line + 1, pieces, notes, sigma)


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = chardet.detect(file.read(_MAX_LINE), include_encodings=_ENCODINGS)["encoding"]
    # Numbers are ASCII in every code page, so an unknown one can only garble a title.
    with path.open(encoding=encoding, errors="replace") as text:
        while line := text.readline(_MAX_LINE):
            if len(line) == _MAX_LINE or "\0" in line:
                raise GpbError("not a text table with one sample on each line; expected WAV, NPY, CSV or .npz")
            yield line


def _numbers(layout: Layout, cells: list[str]) -> Floats:
    """Parse the cells, and return those that are finite numbers."""
    values = []
    for cell in cells:
        with suppress(ValueError):
            values.append(layout.number(cell))
    return np.array([value for value in values if math.isfinite(value)])


def _is_rising(name: str, values: Floats) -> bool:
    """Say whether a column is time or a row number: it is named as time, or it only ever rises."""
    rising = len(values) > 2 and (np.diff(values) >= 0).all() and values[-1] > values[0]
    return bool(rising or re.match(r"(?i:time|timestamp|zeit)([\W_A-Z]|$)", name))


def _ramp_steps(values: Floats) -> Floats:
    """Return the sizes of a column's steps if it runs one way, but for jumps back over most of its range. Else none."""
    steps = np.diff(values)
    is_a_jump = np.abs(steps) > (np.ptp(values) / 2 if len(values) else 0)
    ways = set(np.sign(np.where(is_a_jump, -steps, steps))) - {0}
    return np.abs(steps[~is_a_jump]) if len(ways) == 1 and steps[~is_a_jump].any() else np.zeros(0)


def _is_a_counter(name: str, values: Floats) -> bool:
    """Say whether a column is a counter or a clock: a ramp that is named as time, or has whole and even steps."""
    if not (steps := _ramp_steps(values)).size:
        return False
    return names_time(name) or bool(not (values % 1).any() and np.mean(np.abs(steps - np.median(steps)) <= 1) > 0.9)


def _is_time(name: str, values: Floats) -> bool:
    """Say whether a rising column is time. Whole numbers count rows, unless they are dates or are named as time."""
    if names_time(name) or (len(values) and unix_unit(values[0])):
        return True
    return not _INDEX_NAME.fullmatch(name.casefold() or "?") and bool((values % 1).any())


def _unit(name: str, values: Floats, rate: float, stated: Stated | None) -> tuple[float, str | None]:
    """Return the time column's unit in seconds, and its name if it is a guess."""
    if seconds := unit_s(name):
        return seconds, None
    for seconds in (1.0, 1e-3, 1e-6, 1e-9) if stated else ():
        if stated and abs(rate / seconds / stated.rate_hz - 1) < 0.1:
            return seconds, None
    return unix_unit(values[0]) or (1.0, "seconds")


def _check_count(rows: Iterator[list[float]], highest: float) -> None:
    for (_, before), (line, count) in pairwise(rows):
        highest = max(highest, count)
        if count - before != 1 and not (before == highest and count <= 1):
            raise GpbError(f"line {line}: the count goes from {before:.0f} to {count:.0f}; a row is missing")


def _pieces(path: Path, layout: Layout, columns: list[int]) -> Iterator[Piece]:
    """Yield the first of these columns as times, and the last as values."""
    rows = _rows(path, layout, columns)
    while len(table := np.fromiter(islice(rows, PIECE_SAMPLES), (float, 1 + len(columns)))):
        yield Piece(table[:, 0].astype(int).tolist(), table[:, 1], table[:, -1])


def _rows(path: Path, layout: Layout, columns: list[int]) -> Iterator[list[float]]:
    """Yield each row's line number, followed by its numbers in these columns."""
    for number, line in islice(enumerate(_lines(path), 1), layout.first_line - 1, None):
        if not (cells := layout.split(line)):
            continue
        if len(cells) <= max(columns) or any(cells[layout.width :]):
            raise GpbError(f"line {number} has {len(cells)} values, and the table has {layout.width}")
        row: list[float] = [number]
        for k in columns:
            try:
                row.append(layout.number(cells[k]))
            except ValueError:
                mark = "comma" if layout.decimal == "," else "point"
                raise GpbError(f"line {number}: {cells[k]!r:.40} is not a number with a decimal {mark}") from None
        yield row
