"""The archive as series: rows of scalars in order of time.

No reader holds the file between two pieces of a series, so a slow one never keeps the write-ahead log from emptying.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.clock_steps import ClockStep, clock_steps
from protocol.instrument import DAY_S, GYROS
from protocol.messages import (
    STAGE_KINDS,
    STAGES,
    Anomaly,
    Estimate,
    Event,
    FluxMap,
    Gyro,
    Kind,
    MeasuredPolhode,
    Model,
    Quality,
    Run,
    Spin,
    Stage,
)
from protocol.streams import IndexSet

T = TypeVar("T", Spin, Estimate)
Row: TypeAlias = dict[str, Any]
# From an archive, a run, a gyroscope and a range of mission time that leaves out its end.
_Reader: TypeAlias = Callable[[Archive, RunKey, int, float, float], Iterator[Model]]

_PIECE_ROWS = 1000  # larger pieces need fewer queries, but hold the file for longer
_SURVEY_REACH_S = 2 * DAY_S  # more than a survey's points can lie from its own time


class ScaleFactorPoint(Model):
    """The trapped-flux scale factor at one instant, from the last `ok` survey that covers it, or else the last."""

    craft: str
    run: Run
    gyro: Gyro
    time_s: float
    volts_per_rad: float
    sigma_volts_per_rad: float
    quality: Quality
    reason: str | None
    survey_time_s: float
    """The `time_s` of that survey's flux message."""


@dataclass(frozen=True)
class Series:
    """One series: its row's model, how it is read, and which kinds of packet it is pruned with."""

    model: type[Model]
    read: _Reader
    value: str  # the column whose extremes matter
    pruned_with: Sequence[Kind] = ("frame", "snapshot")
    time: str = "time_s"

    @property
    def columns(self) -> list[str]:
        return [name for name in self.model.model_fields if name != "version"]

    def time_s(self, row: Row) -> float:
        return row[self.time] or 0.0  # an alarm before the first packet has none

    def sources(
        self, archive: Archive, key: RunKey, gyros: Sequence[int], from_s: float, to_s: float
    ) -> list[Iterator[Model]]:
        """Return each gyroscope's messages, in order of time."""
        if self.model is ClockStep:  # the clock is every gyroscope's, so it is read once
            gyros = gyros[:1]
        sources = [self.read(archive, key, gyro, from_s, to_s) for gyro in gyros]
        if self.model is Event:  # the station's own events concern every gyroscope
            sources.insert(0, _events(archive, key, None, from_s, to_s))
        return sources

    def rows(self, archive: Archive, key: RunKey, gyros: Sequence[int], from_s: float, to_s: float) -> Iterator[Row]:
        """Yield the rows of these gyroscopes in order of time."""
        sources = self.sources(archive, key, gyros, from_s, to_s)
        tables = [(message.model_dump(exclude={"version"}) for message in source) for source in sources]
        return heapq.merge(*tables, key=self.time_s)


def _in_pieces(archive: Archive, read_from: Callable[[float], Iterator[T]], from_s: float) -> Iterator[T]:
    """Yield the rows, read in pieces. Pieces overlap by one row, which shows that nothing has gone in between."""
    piece = list(islice(read_from(from_s), _PIECE_ROWS))
    yield from piece
    while len(piece) == _PIECE_ROWS:
        last_s = piece[-1].time_s
        piece = list(islice(read_from(last_s), _PIECE_ROWS))
        if not piece or piece[0].time_s != last_s:
            raise ArchiveError(
                f"archive {archive.path}: the rows at {last_s:g} s were pruned or redone as they were read"
            )
        yield from piece[1:]


def _spins(archive: Archive, key: RunKey, gyro: int, from_s: float, to_s: float) -> Iterator[Spin]:
    return _in_pieces(archive, lambda first_s: archive.spins(key, gyro, first_s, to_s), from_s)


def _estimates(
    stage: Stage, archive: Archive, key: RunKey, gyro: int, from_s: float, to_s: float
) -> Iterator[Estimate]:
    return _in_pieces(archive, lambda first_s: archive.stage_estimates(key, gyro, stage, first_s, to_s), from_s)


def _anomalies(archive: Archive, key: RunKey, gyro: int, from_s: float, to_s: float) -> Iterator[Anomaly]:
    """Return the anomalies whose intervals overlap the range."""
    return iter([one for one in archive.anomalies(key, gyro) if one.latest_s >= from_s and one.earliest_s < to_s])


def _clock_steps(archive: Archive, key: RunKey, _gyro: int, from_s: float, to_s: float) -> Iterator[ClockStep]:
    """Return the clock's steps whose intervals overlap the range."""
    anomalies = []
    for gyro in GYROS:
        for one in _anomalies(archive, key, gyro, from_s - DAY_S, to_s + DAY_S):
            fits = archive.stage_estimates(key, gyro, "coherent", one.latest_s, math.inf)
            if one.kind == "phase_step" and (fit := next(fits, None) or archive.latest_estimate(key, gyro, "coherent")):
                anomalies.append((one, fit.frequency_hz))
    return iter([step for step in clock_steps(anomalies) if step.latest_s >= from_s and step.earliest_s < to_s])


def _events(archive: Archive, key: RunKey, gyro: int | None, from_s: float, to_s: float) -> Iterator[Event]:
    return iter([event for event in archive.events(key, from_s, to_s) if event.gyro == gyro])


def _polhodes(archive: Archive, key: RunKey, gyro: int, from_s: float, to_s: float) -> Iterator[MeasuredPolhode]:
    return iter(sorted(archive.surveys(key, gyro, MeasuredPolhode, from_s, to_s), key=lambda one: one.time_s))


def _scale_factors(archive: Archive, key: RunKey, gyro: int, from_s: float, to_s: float) -> Iterator[ScaleFactorPoint]:
    """Yield the scale factor in order of time. Surveys overlap, so each gives only what no better one covers."""
    spans = [
        (flux.quality == "ok", flux.time_s, round(times_s[0]), round(times_s[-1]) + 1)
        for flux in archive.surveys(key, gyro, FluxMap, from_s - _SURVEY_REACH_S, to_s + _SURVEY_REACH_S)
        if (times_s := flux.scale_factor.time_s)
    ]
    covered, shares = IndexSet(), []
    for is_ok, survey_s, *span_s in sorted(spans, reverse=True):
        own = IndexSet([(span_s[0], span_s[1])])
        shares += [(*bounds_s, is_ok, survey_s) for bounds_s in (own - covered).ranges()]
        covered |= own
    for first_s, stop_s, is_ok, survey_s in sorted(shares):
        at_that_time = archive.surveys(key, gyro, FluxMap, survey_s, math.nextafter(survey_s, math.inf))
        for flux in [one for one in at_that_time if (one.quality == "ok") == is_ok and one.volts][-1:]:
            yield from _points(flux, max(first_s, from_s), min(stop_s, to_s))


def _points(flux: FluxMap, from_s: float, to_s: float) -> Iterator[ScaleFactorPoint]:
    heading = flux.model_dump(include={"craft", "run", "gyro", "quality", "reason"}) | {"survey_time_s": flux.time_s}
    curve = flux.scale_factor
    for time_s, value, sigma in zip(curve.time_s, curve.volts_per_rad, curve.sigma_volts_per_rad, strict=True):
        if from_s <= time_s < to_s:
            yield ScaleFactorPoint(**heading, time_s=time_s, volts_per_rad=value, sigma_volts_per_rad=sigma)


def _of_a_stage(stage: Stage) -> Series:
    series = Series(Estimate, partial(_estimates, stage), "frequency_hz")
    return replace(series, pruned_with=[STAGE_KINDS[stage]]) if stage in STAGE_KINDS else series


SERIES: dict[str, Series] = {
    "spin": Series(Spin, _spins, "frequency_hz"),
    **{stage: _of_a_stage(stage) for stage in STAGES},
    "anomalies": Series(Anomaly, _anomalies, "size", pruned_with=(), time="latest_s"),
    "clock_steps": Series(ClockStep, _clock_steps, "size_s", pruned_with=(), time="latest_s"),
    "events": Series(Event, _events, "time_s", pruned_with=()),
    "polhode": Series(MeasuredPolhode, _polhodes, "frequency_hz"),
    "scale_factor": Series(ScaleFactorPoint, _scale_factors, "volts_per_rad"),
}
