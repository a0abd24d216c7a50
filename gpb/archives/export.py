"""`gpb export`: an archive's contents as files. A writer that yields gives each path, and what it holds in words."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from gpb.archives.runs import what_was_pruned
from gpb.history.answer import Answer
from gpb.history.query import Query
from gpb.history.table import csv_pieces
from gpb.runtime.files import replacing
from ground_station.archive.database import Archive
from ground_station.archive.rows import PacketRow, RunKey
from ground_station.archive.series import SERIES, Row, Series
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, MIDDLE_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import Estimate, Polhode
from protocol.packets import Frame, Snapshot
from protocol.recording import Recording, check_size, save_streams
from protocol.streams import Stream, streams_of


@dataclass(frozen=True)
class Selection:
    """The run, gyroscopes and time range to export. A packet's time is its middle instant, as its estimates' is."""

    key: RunKey
    gyros: Sequence[int]
    from_s: float = 0.0
    to_s: float = math.inf

    @property
    def start_samples(self) -> range:
        first, stop = (
            min(time_s * SAMPLE_RATE_HZ - MIDDLE_SAMPLE, MAX_SAMPLE + 1) for time_s in (self.from_s, self.to_s)
        )
        return range(math.ceil(first), math.ceil(stop))

    def has_nothing(self, archive: Archive, what: str, gyros: Sequence[int]) -> GpbError:
        """Return the error for a selection that holds no `what`, naming any pruning that explains it."""
        span = "" if (self.from_s, self.to_s) == (0, math.inf) else " in that time"
        whose = f"gyroscope {' or '.join(map(str, gyros))}"
        pruned = what_was_pruned(archive, self.key, gyros, self.from_s)
        cause = f": {pruned}" if pruned else ""
        return GpbError(f"archive {archive.path} has no {what} of {whose} in run {self.key.run}{span}{cause}")


def recording_of(
    archive: Archive, selection: Selection, gyro: int
) -> tuple[Recording, Iterator[Frame], Iterator[Snapshot]]:
    """Return a recording with no packets in it, and its frames and snapshots to be read as they are needed."""
    key, samples = selection.key, selection.start_samples
    frames, snapshots, ephemerides = streams_of([gyro])
    check_size(*(sum(start in samples for _, start in archive.starts(key, s)) for s in (frames, snapshots)))

    def packets(stream: Stream) -> Iterator[Any]:
        return (row.item for row in archive.in_order(key, stream, samples))

    first_frame: Frame | None = next(packets(frames), None)
    # An ephemeris from before the range still holds inside it.
    issued = [row.item for row in archive.in_order(key, ephemerides, range(samples.stop))]
    described = Recording(
        craft=key.craft,
        run=key.run,
        gyro=gyro,
        window=first_frame.window if first_frame else "hann",
        frames=[],
        snapshots=[],
        ephemerides=[item for item in issued if isinstance(item, Polhode)],
    )
    return described, packets(frames), packets(snapshots)


def recording_paths(out: Path, gyros: Sequence[int]) -> dict[int, Path]:
    """Return each gyroscope's path. A recording holds one gyroscope, so several get a file each."""
    return {gyro: out if len(gyros) == 1 else named_for(gyro, out) for gyro in gyros}


def named_for(gyro: int | None, out: Path) -> Path:
    """Name one gyroscope's file, where several would have the same."""
    return out.with_stem(f"{out.stem}-gyro{gyro}")


def write_recordings(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """Write one recording for each gyroscope."""
    _require_packets_of_each(archive, selection)
    for gyro, path in recording_paths(out, selection.gyros).items():
        yield path, "{} frames and {} snapshots".format(*save_streams(*recording_of(archive, selection, gyro), path))


def write_packets(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """Write the raw packets end to end in order of time, which is how CCSDS tools expect a file."""
    _require_packets_of_each(archive, selection)
    streams = [_rows(archive, selection, stream) for stream in streams_of(selection.gyros) if stream.is_packet]
    written = 0
    with replacing(out) as partial, partial.open("wb") as file:
        for row in heapq.merge(*streams, key=lambda row: row.item.start_sample):
            file.write(row.payload)
            written += 1
    yield out, f"{written} packets"


def write_estimates(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    def of(gyro: int) -> Iterator[Estimate]:
        estimates = archive.estimates(selection.key, gyro, selection.from_s, selection.to_s)
        if not (first := next(estimates, None)):
            raise selection.has_nothing(archive, "estimates", [gyro])
        yield first
        yield from estimates

    merged = heapq.merge(*map(of, selection.gyros), key=lambda estimate: estimate.time_s)
    rows = (estimate.model_dump() for estimate in merged)
    yield out, f"{write_table(SERIES['coherent'], rows, out)} estimates"  # every stage has the same columns


def write_events(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """Write the events as CSV. Having none is a result, and not an error."""
    yield out, f"{write_table(SERIES['events'], _series_rows('events', archive, selection), out)} events"


def write_anomalies(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    rows = list(_series_rows("anomalies", archive, selection))
    withdrawn = sum(row["withdrawn"] for row in rows)
    standing = write_table(SERIES["anomalies"], rows, out) - withdrawn
    yield out, f"{standing} anomalies" + (f" (and {withdrawn} withdrawn)" if withdrawn else "")


def write_series(archive: Archive, selection: Selection, name: str, out: Path) -> str:
    """Write a series as the CSV that a station serves, and return a line for the user, with any warnings.

    A selection with no gyroscopes stands for all.
    """
    if len(gyros := set(selection.gyros)) > 1:
        raise GpbError("--series takes one --gyro, or none for all")
    to_s = selection.to_s if selection.to_s < math.inf else None
    asked = {"gyro": min(gyros, default=None), "from_s": selection.from_s, "to_s": to_s, **selection.key._asdict()}
    answer = Answer(archive, name, Query.of(asked))
    written = f"{out}: {write_table(answer.series, answer.rows(), out)} rows of {name} of run {answer.key.run}"
    return "\nwarning: ".join([written, *answer.warnings()])


def _series_rows(name: str, archive: Archive, selection: Selection) -> Iterator[Row]:
    return SERIES[name].rows(archive, selection.key, selection.gyros, selection.from_s, selection.to_s)


def gyros_held(archive: Archive, selection: Selection) -> list[int]:
    def is_held(gyro: int) -> bool:
        return any(next(_rows(archive, selection, stream), None) for stream in streams_of([gyro]) if stream.is_packet)

    return [gyro for gyro in selection.gyros if is_held(gyro)]


def _require_packets_of_each(archive: Archive, selection: Selection) -> None:
    if absent := sorted(set(selection.gyros) - set(gyros_held(archive, selection))):
        raise selection.has_nothing(archive, "packets", absent)


def _rows(archive: Archive, selection: Selection, stream: Stream) -> Iterator[PacketRow]:
    return archive.in_order(selection.key, stream, selection.start_samples)


def write_table(series: Series, rows: Iterable[Row], path: Path) -> int:
    """Write the rows as CSV, and return their number."""
    counter = count()
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        file.writelines(csv_pieces(series.columns, (row for row, _ in zip(rows, counter, strict=False))))
    return next(counter)
