"""CSV as spreadsheets, loggers and oscilloscopes save it."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from gpb.signals.csv_layout import Layout, detect
from gpb.signals.signal import PIECE_SAMPLES, Signal, choose_channel
from protocol.errors import GpbError
from protocol.instrument import Floats
from spacecraft_sim.text import encoding_of

_SAMPLE_LINES = 2000
_MAX_LINE = 1 << 16
_TIME_NAME = re.compile(r"(^|[\W_])(t|time|times|timestamp|datetime|zeit|temps|tiempo|elapsed|seconds?|secs?)([\W_]|$)")
_INDEX_NAME = re.compile(r"(|#|n|i|k|no\.?|nr\.?|id|idx|index|row|samples?([ _](no|number|index))?|unnamed: 0)")
_UNITS_S = {
    r"ms|msec|milliseconds?": 1e-3,
    r"[uµμ\ufffd]s|usec|microseconds?": 1e-6,
    r"ns": 1e-9,
    r"min|minutes?": 60.0,
    r"h|hours?": 3600.0,
}


def read_csv(path: Path, channel: str | None, *, rate_is_given: bool) -> Signal:
    head = list(islice(_lines(path), _SAMPLE_LINES))
    layout = detect(head)
    rows = [cells for line in head[layout.first_line - 1 :] if len(cells := layout.split(line)) == len(layout.names)]
    columns = {
        k: values
        for k in range(len(layout.names))
        if (values := _numbers(layout, [row[k] for row in rows])) is not None
    }
    counters = [k for k, values in columns.items() if _is_counter(layout.names[k], values)]
    channels = [k for k in columns if k not in counters]
    if not channels:
        raise GpbError("no column of samples; there are only times, or values that never fall")
    notes: list[str] = []
    column = channels[choose_channel(channel, [layout.names[k] for k in channels], notes)]

    rate_hz = None
    for k in counters:
        name = layout.names[k].casefold()
        stamped = ":" in rows[0][k]
        # An unnamed column of whole numbers counts rows; it is not seconds.
        if stamped or _TIME_NAME.search(name) or (not _INDEX_NAME.fullmatch(name or "?") and (columns[k] % 1).any()):
            unit_s = next((s for unit, s in _UNITS_S.items() if re.search(rf"(^|[\W_])({unit})([\W_]|$)", name)), 1.0)
            rate_hz = _rate(path, layout, k, columns[k]) / (1.0 if stamped else unit_s)
            if not rate_is_given:
                notes.append(f"the time column gives a sample rate of {rate_hz:.12g} Hz")
            break
    else:
        if counters:
            _rate(path, layout, counters[0], columns[counters[0]])  # no rate, but it shows missing rows
    return Signal(rate_hz, sum(1 for _ in _lines(path)), (values for _, values in _pieces(path, layout, column)), notes)


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
    # Numbers are ASCII in every code page, so an unknown one can only garble a title.
    with path.open(encoding=encoding, errors="replace") as text:
        while line := text.readline(_MAX_LINE):
            if len(line) == _MAX_LINE or "\0" in line:
                raise GpbError("not a text table with one sample on each line; expected WAV, NPY, CSV or .npz")
            yield line


def _numbers(layout: Layout, cells: list[str]) -> Floats | None:
    """The values that parse, or None for a column of text or of nothing."""
    values = []
    for cell in cells:
        try:
            values.append(layout.number(cell))
        except ValueError:
            continue
    return np.array(values) if len(values) > len(cells) / 10 and any(cells) else None


def _is_counter(name: str, values: Floats) -> bool:
    """Time or a row number: it is named so, or it only ever rises."""
    values = values[np.isfinite(values)]
    rising = len(values) > 2 and (np.diff(values) >= 0).all() and values[-1] > values[0]
    return bool(rising or re.match(r"(time|timestamp|zeit)([\W_]|$)", name.casefold()))


def _pieces(path: Path, layout: Layout, column: int) -> Iterator[tuple[list[int], Floats]]:
    """Line numbers and values."""
    numbers: list[int] = []
    values: list[float] = []
    for number, line in islice(enumerate(_lines(path), 1), layout.first_line - 1, None):
        if not (cells := layout.split(line)):
            continue
        if len(cells) <= column or any(cells[len(layout.names) :]):
            raise GpbError(f"line {number} has {len(cells)} values, and the table has {len(layout.names)}")
        try:
            values.append(layout.number(cells[column]))
        except ValueError:
            mark = "comma" if layout.decimal == "," else "point"
            raise GpbError(f"line {number}: {cells[column]!r:.40} is not a number with a decimal {mark}") from None
        numbers.append(number)
        if len(values) == PIECE_SAMPLES:
            yield numbers, np.array(values)
            numbers, values = [], []
    if values:
        yield numbers, np.array(values)


def _rate(path: Path, layout: Layout, column: int, head: Floats) -> float:
    """Rows for each unit of the column, by least squares, after checking that they are evenly spaced."""
    steps = np.diff(head[np.isfinite(head)])
    if not (steps > 0).any():
        raise GpbError("the time column does not rise")
    # Times rounded more coarsely than the step repeat, and then jump by one unit of their last digit.
    coarse = np.mean(steps == 0) > 0.1
    usual = float(np.median(steps[steps > 0]))
    low, high = (0.0, 1.5 * usual) if coarse else (0.4 * usual, 1.6 * usual)
    if not coarse and np.mean((steps > high) | (steps < low)) > 0.1:
        low, high = 0.4 * usual, 2.1 * usual  # rounded to about the step itself
    count, last, sums = 0, head[0], np.zeros(3)
    guess = float(np.mean(steps))
    for numbers, times in _pieces(path, layout, column):
        if not np.isfinite(times).all():
            raise GpbError(f"line {numbers[int(np.argmin(np.isfinite(times)))]}: the time is missing or not finite")
        gaps = np.diff(times, prepend=last if count else times[0] - usual)
        if len(odd := np.flatnonzero(~((gaps >= low) & (gaps <= high)))):
            raise GpbError(
                f"line {numbers[odd[0]]}: time steps by {gaps[odd[0]]:.6g}, not {usual:.6g}; rows must be evenly spaced"
            )
        rows = count + np.arange(len(times))
        off = times - head[0] - guess * rows
        sums += [off.sum(), off @ rows, off @ off]
        count, last = count + len(times), times[-1]
    spread = count * (count**2 - 1) / 12
    slope = (sums[1] - sums[0] * (count - 1) / 2) / spread
    scatter = math.sqrt(max(sums[2] - sums[0] ** 2 / count - slope**2 * spread, 0) / count)
    rate = 1 / (guess + slope)
    # Rounded times blur the rate. The simplest rate that they allow is taken to be the one meant.
    tolerance = 4 * scatter / math.sqrt(spread) * rate + 1e-12
    candidates = (
        candidate
        for digits in range(1, 16)
        for candidate in (float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}"))
    )
    return next(candidate for candidate in candidates if abs(candidate / rate - 1) <= tolerance)
