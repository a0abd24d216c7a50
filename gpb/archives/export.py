"""`gpb export`: an archive's contents as files."""

import csv
import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpb.archives.runs import what_was_pruned
from gpb.runtime.files import replacing
from ground_station.archive.database import Archive
from ground_station.archive.rows import PacketRow, RunKey
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, MIDDLE_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import Anomaly, Estimate, Event, Message, Polhode
from protocol.packets import Frame
from protocol.recording import Recording, check_size
from protocol.recording.keys import save_streams
from protocol.streams import Stream, streams_of

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run text that begins with one of these


@dataclass(frozen=True)
class Selection:
    """A packet counts as being at its middle instant, as its estimates are."""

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
        span = "" if (self.from_s, self.to_s) == (0, math.inf) else " in that time"
        whose = f"gyroscope {' or '.join(map(str, gyros))}"
        pruned = what_was_pruned(archive, self.key, gyros, self.from_s)
        cause = f": {pruned}" if pruned else ""
        return GpbError(f"archive {archive.path} has no {what} of {whose} in run {self.key.run}{span}{cause}")


def _write_recording(archive: Archive, selection: Selection, gyro: int, path: Path) -> tuple[int, int]:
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
    return save_streams(described, packets(frames), packets(snapshots), path)


def recording_paths(out: Path, gyros: Sequence[int]) -> dict[int, Path]:
    """A recording holds one gyroscope, so several get a file each."""
    return {gyro: out if len(gyros) == 1 else out.with_stem(f"{out.stem}-gyro{gyro}") for gyro in gyros}


def write_recordings(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """Each writer yields its files, with what they hold."""
    _require_packets_of_each(archive, selection)
    for gyro, path in recording_paths(out, selection.gyros).items():
        yield path, "{} frames and {} snapshots".format(*_write_recording(archive, selection, gyro, path))


def write_packets(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """End to end as they were received, in order of time, which is how CCSDS tools expect a file."""
    _require_packets_of_each(archive, selection)
    streams = [_rows(archive, selection, stream) for stream in streams_of(selection.gyros) if stream.is_packet]
    count = 0
    with replacing(out) as partial, partial.open("wb") as file:
        for row in heapq.merge(*streams, key=lambda row: row.item.start_sample):
            file.write(row.payload)
            count += 1
    yield out, f"{count} packets"


def write_estimates(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    def of(gyro: int) -> Iterator[Estimate]:
        estimates = archive.estimates(selection.key, gyro, selection.from_s, selection.to_s)
        if not (first := next(estimates, None)):
            raise selection.has_nothing(archive, "estimates", [gyro])
        yield first
        yield from estimates

    merged = heapq.merge(*map(of, selection.gyros), key=lambda estimate: estimate.time_s)
    yield out, f"{_write_csv(Estimate, merged, out)} estimates"


def write_events(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    """The station's own events concern every gyroscope. No events at all is a result, and not an error."""
    events = (
        event
        for event in archive.events(selection.key)
        if event.gyro in (None, *selection.gyros) and selection.from_s <= (event.time_s or 0) < selection.to_s
    )
    yield out, f"{_write_csv(Event, events, out)} events"


def write_anomalies(archive: Archive, selection: Selection, out: Path) -> Iterator[tuple[Path, str]]:
    merged = heapq.merge(*(archive.anomalies(selection.key, g) for g in selection.gyros), key=lambda a: a.latest_s)
    inside = [a for a in merged if a.latest_s >= selection.from_s and a.earliest_s < selection.to_s]
    withdrawn = sum(anomaly.withdrawn for anomaly in inside)
    standing = _write_csv(Anomaly, inside, out) - withdrawn
    yield out, f"{standing} anomalies" + (f" (and {withdrawn} withdrawn)" if withdrawn else "")


def gyros_held(archive: Archive, selection: Selection) -> list[int]:
    def is_held(gyro: int) -> bool:
        return any(next(_rows(archive, selection, stream), None) for stream in streams_of([gyro]) if stream.is_packet)

    return [gyro for gyro in selection.gyros if is_held(gyro)]


def _require_packets_of_each(archive: Archive, selection: Selection) -> None:
    if absent := sorted(set(selection.gyros) - set(gyros_held(archive, selection))):
        raise selection.has_nothing(archive, "packets", absent)


def _rows(archive: Archive, selection: Selection, stream: Stream) -> Iterator[PacketRow]:
    return archive.in_order(selection.key, stream, selection.start_samples)


def _write_csv(model: type[Message], messages: Iterable[Message], path: Path) -> int:
    """One column for each field. Returns the number of rows."""
    columns, count = [name for name in model.model_fields if name != "version"], 0
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for message in messages:
            writer.writerow([_as_text(getattr(message, name)) for name in columns])
            count += 1
    return count


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
