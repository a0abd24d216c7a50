"""What can be asked of a series, and the shapes of the answers."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationError, model_validator

from ground_station.archive.series import SERIES, Series
from protocol.errors import GpbError, first_problem
from protocol.messages import Gyro, Model, Quality, Run

PAGE_ROWS = 10_000  # trades the number of requests against the memory and time that each takes


class Query(Model):
    model_config = ConfigDict(extra="forbid")

    gyro: Gyro | None = None
    """One gyroscope. By default, all of the run's."""
    from_s: float = Field(0, ge=0)
    """Leave out what is before this mission time."""
    to_s: float | None = Field(None, ge=0)
    """Leave out what is at or after this mission time."""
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

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.to_s is not None and self.from_s >= self.to_s:
            raise ValueError(f"from_s {self.from_s:g} is not before to_s {self.to_s:g}")
        return self

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Build a query, or raise `GpbError`. A value that is None or empty counts as not given."""
        try:
            return cls.model_validate({name: value for name, value in given.items() if value not in (None, "")})
        except ValidationError as error:
            raise GpbError(first_problem(error)) from None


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
    """What the rows lack, through pruning or damage."""


class Refusal(Model):
    error: str
    """The cause."""


def series_named(name: str) -> Series:
    if name not in SERIES:
        raise GpbError(f"no series {name!r:.60}; choose {', '.join(SERIES)}")
    return SERIES[name]
