"""What a CSV file's words say of time: the rate that its header states, and the unit of its time column."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from gpb.signals.csv_layout import Layout, json_settings, uncommented

_SECONDS = {
    r"ps|psec|picosec(ond)?s?": 1e-12,
    r"ns|nsec|nanos|nanosec(ond)?s?": 1e-9,
    r"(u|[^ -~]{1,2})(s|secs?)|micros|microsec(ond)?s?": 1e-6,  # µ, in whichever code page
    r"ms|msecs?|millis|millisec(ond)?s?": 1e-3,
    r"min|mins|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86_400.0,
    r"s|secs?|seconds?": 1.0,
}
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
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W_]+|\ufffds", re.sub(r"\b(time(?:stamp)?)(?=[mun]s\b)", r"\1 ", spaced))


def names_time(name: str) -> bool:
    return any(re.fullmatch(_TIME_WORDS, word) for word in _words(name)) or unit_s(name) is not None


def unit_s(name: str) -> float | None:
    return next((s for unit, s in _SECONDS.items() if any(re.fullmatch(unit, word) for word in _words(name))), None)


def unix_unit(value: float) -> tuple[float, str] | None:
    """Return the value's unit, in seconds and by name, if it is a recent date counted from 1970."""
    units = ((1.0, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds"))
    return next((unit for unit in units if _UNIX_TIME_S[0] <= value * unit[0] <= _UNIX_TIME_S[1]), None)
