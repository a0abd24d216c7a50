"""Working out how a CSV file is laid out, from its first lines."""

import csv
import json
import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

from protocol.errors import GpbError

_NO_TABLE = "no table of numbers; expected WAV, NPY, CSV or an .npz recording"
_LONGEST_SETTINGS = 30  # rows; a row with a name in it begins the table only if this many from there are all data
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
# What a row of units holds: anything in brackets, a symbol, or a short word such as Volt or Sequence.
_UNIT = re.compile(r"[(\[].*[)\]]|[^\s\d]{1,8}")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*|\d\d?:\d\d:\d\d([.,]\d+)?")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    first_line: int  # of data, counting from 1
    width: int  # the most cells that a row may have
    numeric: list[int]  # the columns of the table; others may hold text, such as an instrument's settings
    labels: dict[int, list[str]]  # of each of those, from the header's rows

    def split(self, line: str) -> list[str]:
        return _split(line, self.delimiter)

    def number(self, cell: str) -> float:
        """Parse a cell, or raise ValueError. A missing value is NaN, and a time stamp is seconds."""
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


def uncommented(line: str) -> str:
    return line.lstrip().lstrip("#%") if line.lstrip().startswith(("#", "%")) else line


def json_settings(lines: list[str]) -> dict[str, object]:
    """Return the entries, at any depth, of the first JSON object in these lines."""
    text, settings = "".join(map(uncommented, lines)), {}

    def keep(entries: dict[str, object]) -> dict[str, object]:
        settings.update({name: value for name, value in entries.items() if name not in settings})
        return entries

    with suppress(ValueError, RecursionError):
        json.JSONDecoder(object_hook=keep).raw_decode(text, text.index("{"))
    return settings


def _names_in_json(settings: dict[str, object], width: int) -> list[list[str]]:
    """Return, as a header, the list of one text for each column. One that is called columns or names comes first."""
    lists = {name: value for name, value in settings.items() if isinstance(value, list) and len(value) == width}
    named = [name for name, value in lists.items() if all(isinstance(item, str) for item in value)]
    return [lists[name] for name in sorted(named, key=lambda name: not re.search("(?i)col|name", name))[:1]]


def _split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. A blank line, a row of empty cells or a comment gives none."""
    line = line.rstrip("\r\n\x1a")
    if not line.isascii():
        line = line.translate(_LOOKALIKES)
    if line.lstrip().startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line.lstrip()):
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
    """Find the delimiter that makes the last lines a table of numbers, and then the header and the decimal mark."""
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
    table = [cells for cells in rows if len(cells) == width and _looks_like_data(cells)]
    later = table[len(table) * 3 // 4 :]  # settings that are printed beside the data end sooner
    numeric = [k for k in range(width) if sum(_is_value(cells[k]) for cells in later) > len(later) / 10]
    numeric = numeric or [k for k, cell in enumerate(later[-1]) if cell]

    def is_data(cells: list[str]) -> bool:
        # "Rate,400" has a number too, but not in every place where the table has one.
        own = [cells[k] for k in numeric if k < len(cells)]
        fits = all(_is_value(cell) or cell.casefold() in _MISSING for cell in own)
        numbered_header = cells == ["", *map(str, range(width - 1))]  # as pandas writes unnamed columns
        return fits and _looks_like_data(own) and not numbered_header

    def begins_the_table(place: int) -> bool:
        """Say whether the data begin here. A title or a row of settings may hold numbers too, so later rows count."""
        has_a_name = any(cell and not later[-1][k] for k, cell in enumerate(rows[place][:width]))
        return all(map(is_data, rows[place : place + (_LONGEST_SETTINGS if has_a_name else 3)]))

    first = next(filter(begins_the_table, range(len(rows))), None)
    if first is None:
        raise GpbError(_NO_TABLE)
    above = [[cells[k] for k in numeric] for cells in rows[max(first - 2, 0) : first] if max(numeric) < len(cells)]
    # Numbers between a header or data and the table are a damaged row, which must not pass for a title.
    if len(above) == 2 and (all(map(_is_value, above[0])) or _is_a_damaged_row(*above)):
        raise GpbError(f"line {numbered[first - 1][0]}: {' '.join(rows[first - 1])!r:.60} is not a row of numbers")
    first_line, marked = numbered[first][0], [cells[k] for cells in rows[first:] for k in numeric if k < len(cells)]
    header = _header(lines[: first_line - 1], delimiter, width, numeric)
    labels = {k: [cells[k] for cells in header if cells[k]] for k in numeric}
    return Layout(delimiter, _decimal_mark(marked), first_line, max([width, *map(len, header)]), numeric, labels)


def _is_a_damaged_row(upper: list[str], lower: list[str]) -> bool:
    """Say whether `lower` is a damaged row under a header, and not a last setting, which has another above it."""
    return len(lower) > 1 and any(map(_is_value, lower)) and all(upper) and not any(map(_is_value, upper))


def _header(lines: list[str], delimiter: str, width: int, numeric: list[int]) -> list[list[str]]:
    """Return the row above the table, even in a comment, and the one above that too if the nearer holds only units."""

    def cells_of(line: str) -> list[str]:
        # A comment may have a delimiter of its own. Between spaces, a unit in brackets stays with its name.
        text = uncommented(line)
        cells = _split(text, delimiter)
        if delimiter == " " or text != line:
            words = re.findall(r"[^\s,;]+(?:\s+[(\[][^)\]]*[)\]])?", text)
            tried = (words, cells, *(_split(text, one) for one in _DELIMITERS[:-1]))
            cells = next((one for one in tried if len(one) == width), cells)
        return cells if max(numeric) < len(cells) else []

    worded = [line for line in lines if re.search(r"\w", line)]
    rows = [cells_of(line) for line in worded[-2:]]
    in_json = _names_in_json(json_settings(lines), max(numeric) + 1)
    if not rows or not rows[-1] or any(_is_value(rows[-1][k]) for k in numeric):
        return in_json
    # Above bare numbers, a comment that closes the header or holds JSON could pass for their names.
    if in_json and worded[-1] != uncommented(worded[-1]):
        return in_json
    has_units = all(_UNIT.fullmatch(rows[-1][k]) for k in numeric if rows[-1][k])
    # Channels may be named by number, but a setting's value is no name.
    has_names = rows[0] and all(rows[0][k] and (len(rows[0][k]) == 1 or not _is_value(rows[0][k])) for k in numeric)
    return rows if has_units and has_names else rows[-1:]


def _decimal_mark(cells: list[str]) -> str:
    """Choose the decimal mark. 1,234 and 1.234 could each be either, so the other cells decide."""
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
    """Say whether lines such as 0,125 are one number with a decimal comma, and not two whole numbers."""
    rows = [cells for line in lines[layout.first_line - 1 :] if (cells := layout.split(line))]
    if all(layout.labels.values()) or any('"' in line for line in lines[layout.first_line - 1 :]):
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
