"""What a CSV file's words say of time: the rate that its header states, and the unit of its time column."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from gpb.signals.csv_layout import Layout, json_settings, uncommented

_SECOND = r"(s|se[ck]s?|se[ckg][ou]nd[eons]*)"
_SECONDS = {
    rf"p{_SECOND}|pico{_SECOND}": 1e-12,
    rf"n{_SECOND}|nano{_SECOND}": 1e-9,
    rf"(u|[^ -~]{{1,2}}|micro|mikro){_SECOND}": 1e-6,  # µ, in whichever code page
    rf"m{_SECOND}|milli{_SECOND}": 1e-3,
    r"min|mins|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86_400.0,
    _SECOND: 1.0,
}
# What the time counts from, as in "seconds of day" or "ms since the hour", is not its unit.
_ORIGIN = re.compile(r"\b(of|since|past|after|from|into) ((the|start|of) )*\w+")
_MULTIPLE = re.compile(r"[(\[]\W*x?\d|[\W_]10+ ?[mnuµμ]?s(?![a-z])")  # as in Time (0.1 s) or time_100us
_TIME_WORDS = r"t|ts|times?|timestamps?|stamp|datetime|zeit|temps|tiempo|elapsed|epoch|uptime"
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_UNIX_TIME_S = (1e9, 4e9)  # from 2001 to 2096
_SETTING = re.compile(
    r"(?:(?P<rate>sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|^(?:rate|fs)\b)"
    r"|sampl(?:e|ing)[ _]?(?:interval|period)|time[ _]?(?:interval|step)"
    r"|^(?:x[ _]?)?increment|^delta[ _]?[xt]\b|^(?:dt|tinc)\b)"
    r"[ _]*[(\[]?(?P<unit>[^\W\d][\w/]*)?[)\]]?[\s:=]*(?P<value>.*)",
    re.IGNORECASE,
)
_VALUE = re.compile(
    r"(?:CH\d:\s*)?\+?(?P<number>\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)\s*(?P<unit>[^\W\d][\w/]*)?", re.IGNORECASE
)


class Stated(NamedTuple):
    rate_hz: float
    source: str


def stated_rate(lines: list[str], layout: Layout) -> Stated | None:
    """Find the rate in a setting whose value follows its name, in the same cell or the next, or lies under it."""
    rows = [layout.split(uncommented(line)) for line in lines]
    if layout.delimiter == " ":
        rows = [[" ".join(cells)] for cells in rows]
    rows += [[f"{name}: {value}"] for name, value in json_settings(lines[: layout.first_line - 1]).items()]
    for place, cells in enumerate(rows):
        for k, cell in enumerate(cells):
            if not (setting := _SETTING.search(cell)):
                continue
            # Under a column's name lie data, and not a value.
            below = rows[place + 1][k : k + 1] if place + 2 < layout.first_line else []
            for text in (setting["value"], *cells[k + 1 : k + 2], *below):
                if rate_hz := _rate_hz(setting, text, layout):
                    return Stated(rate_hz, setting[0].removesuffix(setting["value"]).strip(" :="))
    return None


def _rate_hz(setting: re.Match[str], text: str, layout: Layout) -> float | None:
    if not (value := _VALUE.match(text)):
        return None
    unit = value["unit"] or setting["unit"] or ""
    with suppress(ValueError, KeyError, ZeroDivisionError):
        number = layout.number(value["number"])
        if setting["rate"]:
            rate_hz = number * _PREFIXES[re.sub(r"(?i)(hz|sa?/s|sps|samples.*|s)$", "", unit)]
        else:
            rate_hz = float(f"{1 / (number * (unit_s(unit) or 1)):.15g}")
        return rate_hz if 0 < rate_hz < math.inf else None
    return None


def _words(name: str) -> list[str]:
    """Split a name into words, so that timeMs, time_ms, TIMEMS and Time (ms) all give time and ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Of)(?=[A-Z])", " ", name).lower()
    joined = re.sub(r"(milli|micro|nano|pico)[ _-](?=sec)", r"\1", spaced)
    return re.findall(r"[^\W_]+|\ufffds", re.sub(r"\b(time(?:stamp)?)(?=[mun]s\b)", r"\1 ", joined))


def names_time(name: str) -> bool:
    return any(re.fullmatch(_TIME_WORDS, word) for word in _words(name)) or bool(_units_s(name))


def unit_s(name: str) -> float | None:
    """Return the unit that a name states, in seconds, if it states exactly one."""
    return found.pop() if len(found := _units_s(name)) == 1 and not _MULTIPLE.search(name) else None


def hints_at_a_unit(name: str) -> bool:
    return bool(_units_s(name) or _MULTIPLE.search(name) or re.search(r"[(\[]", name))


def _units_s(name: str) -> set[float]:
    """Return each unit of time in a name, in seconds. Those in brackets rule out the rest."""
    for text in (*re.findall(r"[(\[](.*?)[)\]]", name), name):
        words = _ORIGIN.sub("", " ".join(_words(text))).split()
        if found := {s for unit, s in _SECONDS.items() for word in words if re.fullmatch(unit, word)}:
            return found
    return set()


def unix_unit(value: float) -> tuple[float, str] | None:
    """Return the value's unit, in seconds and by name, if it is a recent date counted from 1970."""
    units = ((1.0, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds"))
    return next((unit for unit in units if _UNIX_TIME_S[0] <= value * unit[0] <= _UNIX_TIME_S[1]), None)
