"""Working out how a CSV file is laid out, from its first lines."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

from protocol.errors import GpbError

_NO_TABLE = "no table of numbers; expected WAV, NPY, CSV or an .npz recording"
_DELIMITERS = (";", "\t", ",", "|", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# The typographic minus, the spaces that group digits, and full-width forms.
_LOOKALIKES = {0x2212: "-", 0xA0: "", 0x202F: ""} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*|\d\d?:\d\d:\d\d([.,]\d+)?")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    first_line: int  # of data, counting from 1
    names: list[str]  # empty strings where there is no header

    def split(self, line: str) -> list[str]:
        return _split(line, self.delimiter)

    def number(self, cell: str) -> float:
        """A missing value is NaN, and a time stamp is seconds. Raises ValueError."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if cell.casefold() in _MISSING:
            return math.nan
        if _STAMP.fullmatch(cell):
            stamp = datetime.fromisoformat(cell if "-" in cell[:5] else f"2000-01-01T{'0' * (cell[1] == ':')}{cell}")
            return (stamp.replace(tzinfo=stamp.tzinfo or UTC) - datetime(2000, 1, 1, tzinfo=UTC)).total_seconds()
        text, grouping = cell.replace(" ", ""), "," if self.decimal == "." else "."
        if _GROUPED[self.decimal].fullmatch(text):
            text = text.replace(grouping, "")
        if grouping in text or "_" in text:
            raise ValueError(cell)
        return float(text.replace(",", "."))


def _split(line: str, delimiter: str) -> list[str]:
    """No cells for a blank line, a row of empty cells or a comment."""
    line = line.rstrip("\r\n\x1a")
    if not line.isascii():
        line = line.translate(_LOOKALIKES)
    if line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip()):
        return []
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    return cells if any(cells) else []


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _STAMP.fullmatch(cell))


def _looks_like_data(cells: list[str]) -> bool:
    values = sum(_is_value(cell) or cell.casefold() in ("nan", "#n/a") for cell in cells)
    return values > 0 and values >= sum(cell.casefold() not in _MISSING for cell in cells) / 2


def detect(lines: list[str]) -> Layout:
    """The delimiter that makes the last lines a table of numbers; then the header and the decimal mark."""
    tail = [line for line in lines if line.strip()][-200:]
    if not tail:
        raise GpbError("the file is empty")
    for delimiter in (*_DELIMITERS, "\0"):
        rows = [cells for line in tail if _looks_like_data(cells := _split(line, delimiter))]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        wanted = width > 1 or delimiter == "\0"
        if wanted and count > sum(bool(_split(line, delimiter)) for line in tail) / 2:
            break
    else:
        raise GpbError(_NO_TABLE)

    layout = _with_delimiter(lines, delimiter, width)
    if delimiter == "," and width == 2 and _is_one_column(lines, layout):
        return _with_delimiter(lines, "\0", 1)
    return layout


def _with_delimiter(lines: list[str], delimiter: str, width: int) -> Layout:
    numbered = [(number, cells) for number, line in enumerate(lines, 1) if (cells := _split(line, delimiter))]
    rows = [cells for _, cells in numbered]
    last = next(cells for cells in reversed(rows) if len(cells) == width and _looks_like_data(cells))
    numeric = [k for k, cell in enumerate(last) if _is_value(cell)]

    def is_data(cells: list[str]) -> bool:
        # "Rate,400" has a number too, but not in every place where the table has one.
        fits = all(_is_value(cells[k]) or cells[k].casefold() in _MISSING for k in numeric if k < len(cells))
        numbered_header = cells == ["", *map(str, range(width - 1))]  # as pandas writes unnamed columns
        return fits and _looks_like_data(cells) and not numbered_header

    # The table begins with three rows of data together, since a title may be a number too.
    first = next((i for i in range(len(rows)) if all(map(is_data, rows[i : i + 3]))), None)
    if first is None:
        raise GpbError(_NO_TABLE)
    above = [cells for cells in rows[max(first - 2, 0) : first] if max(numeric) < len(cells) <= width]
    # Numbers between a header or data and the table are a damaged row, which must not pass for a title.
    if len(above) == 2 and (
        (width > 1 and any(map(_is_value, above[1])) and all(above[0][k] for k in numeric)) or is_data(above[0])
    ):
        raise GpbError(f"line {numbered[first - 1][0]}: {' '.join(above[1])!r:.60} is not a row of numbers")
    marked = [cell for cells in rows[first:] for cell in cells]
    return Layout(delimiter, _decimal_mark(marked), numbered[first][0], _names(above, width))


def _names(above: list[list[str]], width: int) -> list[str]:
    """From the row above the table, and the one above that too if the nearer holds only units."""
    headers = [cells for cells in above if not any(map(_is_value, cells))]
    has_units = len(headers) == 2 and sum(map(bool, headers[0])) > 1 and all(len(cell) <= 8 for cell in headers[1])
    used = headers if has_units else headers[-1:]
    return [" ".join(cells[k] for cells in used if k < len(cells)).strip() for k in range(width)]


def _decimal_mark(cells: list[str]) -> str:
    """1,234 and 1.234 could each be either, so the other cells decide."""
    texts = [cell for cell in cells if _is_value(cell) and not _STAMP.fullmatch(cell)]
    commas = sum("," in text and not _GROUPED["."].fullmatch(text) for text in texts)
    points = sum("." in text and not _GROUPED[","].fullmatch(text) for text in texts)
    if commas or points:
        return "," if commas > points else "."
    # Whole numbers with thousands marks only differ in scale from decimals, if every one has the mark.
    marked = [text for text in texts if "," in text or "." in text]
    if marked and any(text.lstrip("+-").isdigit() and len(text.lstrip("+-")) == 3 for text in texts):
        return "," if "." in marked[0] else "."
    return "," if marked and "," in marked[0] else "."


def _is_one_column(lines: list[str], layout: Layout) -> bool:
    """Whether lines such as 0,125 are one number with a decimal comma, and not two whole numbers."""
    rows = [cells for line in lines[layout.first_line - 1 :] if (cells := layout.split(line))]
    if all(layout.names) or any('"' in line for line in lines[layout.first_line - 1 :]):
        return False
    pairs = [cells for cells in rows if len(cells) == 2]
    if not all(re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", ",".join(cells), re.IGNORECASE) for cells in pairs):
        return False
    if any(whole == "-0" or re.match(r"0\d|\d+e", part, re.IGNORECASE) for whole, part in pairs):
        return True
    counts = [int(whole) for whole, _ in pairs]
    if all(a < b for a, b in pairwise(counts)):
        return False
    raise GpbError(
        f"line {layout.first_line}: {','.join(pairs[0])!r} could be two columns or one number with a decimal comma;"
        " add a header that names both columns, or save with decimal points"
    )
