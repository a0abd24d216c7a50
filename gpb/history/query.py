"""What can be asked of a series, and the shapes of the answers."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationError

from ground_station.archive.series import SERIES, Series
from protocol.errors import GpbError, first_problem
from protocol.instrument import EPOCH, MAX_SAMPLE, SAMPLE_RATE_HZ, utc
from protocol.messages import Gyro, Model, Quality, Run, Spin

PAGE_ROWS = 10_000  # trades the number of requests against the memory and time that each takes
_ROUNDING_S = 5e-7  # of `time_utc`, so that a row's own date is in a range that begins with it
_WHAT_TIMES_ARE = f"from_s and to_s are seconds since {utc(0)}; give dates in ISO 8601 as from_utc and to_utc"


class Query(Model):
    model_config = ConfigDict(extra="forbid")

    gyro: Gyro | None = None
    """One gyroscope. By default, all of the run's."""
    from_s: float = Field(0, ge=0)
    """Leave out what is before this mission time."""
    to_s: float | None = Field(None, ge=0)
    """Leave out what is at or after this mission time."""
    from_utc: datetime | None = None
    """In place of from_s, a mission date like time_utc."""
    to_utc: datetime | None = None
    last: int | None = Field(None, ge=1, le=PAGE_ROWS)
    """Give only the newest so many rows of the range, oldest first."""
    live: bool = False
    """Let spin go on past the last fit to the newest packet. Those rows have quick_look true."""
    craft: str | None = None
    run: Run | None = None
    """By default, the latest."""
    quality: Quality | None = None
    """Keep only the rows of this quality."""
    points: int | None = Field(None, ge=2, le=PAGE_ROWS)
    """Give at most this many rows, chosen so that each gyroscope's extremes survive."""
    format: Literal["json", "csv"] = "json"
    """JSON comes in pages, and CSV whole."""
    skip: int = Field(0, ge=0, le=2**32)
    """Leave out this many rows at the start. `next` uses it where a page ends among rows of the same time."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Build a query with its range in seconds, or raise `GpbError`. None or empty text counts as not given."""
        given = {name: value for name, value in given.items() if value not in (None, "")}
        try:
            query = cls.model_validate(given)
        except ValidationError as error:
            hint = f". {_WHAT_TIMES_ARE}" * (error.errors()[0]["loc"] in [("from_s",), ("to_s",)])
            raise GpbError(first_problem(error) + hint) from None
        for end, date in (("from", query.from_utc), ("to", query.to_utc)):
            if date and f"{end}_s" in given:
                raise GpbError(f"give {end}_s or {end}_utc, and not both")
            if date:
                time_s = (date.replace(tzinfo=date.tzinfo or UTC) - EPOCH).total_seconds() - _ROUNDING_S
                query = query.model_copy(update={f"{end}_s": max(time_s, 0), f"{end}_utc": None})
        if query.from_s > MAX_SAMPLE / SAMPLE_RATE_HZ:
            raise GpbError(f"the range begins after any mission has ended. {_WHAT_TIMES_ARE}")
        if query.to_s is not None and query.from_s >= query.to_s:
            raise GpbError(f"from_s {query.from_s:g} is not before to_s {query.to_s:g}. {_WHAT_TIMES_ARE}")
        return query


class LiveSpinRow(Spin):
    """A row of spin with live."""

    quick_look: bool
    """It is past the last fit, and the next will replace it."""


class PrunedSpan(Model):
    """A time from which pruning has removed rows."""

    gyro: Gyro
    from_s: float = 0
    to_s: float | None
    """Null if none of the gyroscope's packets is left."""


class RunInfo(Model):
    craft: str
    run: Run
    scenario: str | None = None
    """Null, since a ground station is never told the scenario."""
    gyros: list[Gyro]
    first_s: float | None
    """The time of the oldest packet that the archive holds."""
    last_s: float | None
    pruned: list[PrunedSpan]


class Runs(Model):
    runs: list[RunInfo]
    """The latest comes last."""


class Page(Model):
    craft: str
    run: Run
    rows: list[dict[str, Any]]
    """In order of time."""
    next: str | None
    """The URL of the next page, or null on the last."""
    pruned: list[PrunedSpan]
    """Those that reach into the range."""
    warnings: list[str]
    """What the rows lack, through pruning or damage, or why there are none."""


class Refusal(Model):
    error: str
    """The cause."""


def series_named(name: str, *, live: bool = False) -> Series:
    if name not in SERIES:
        raise GpbError(f"no series {name!r:.60}; choose {', '.join(SERIES)}")
    return replace(SERIES[name], model=LiveSpinRow) if live and name == "spin" else SERIES[name]
