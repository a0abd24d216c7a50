"""`gpb export` and `gpb backup`: an archive's contents as files."""

import heapq
import math
import sqlite3
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from gpb.history.answer import Answer, csv_pieces
from gpb.history.query import Query
from gpb.history.runs import warn_of_pruning, what_was_pruned
from gpb.runtime.file_kinds import BACKUP, PACKETS, RECORDING, TABLE
from gpb.runtime.files import FileKind, check_output, replacing
from ground_station.archive.database import Archive
from ground_station.archive.files import side_files
from ground_station.archive.rows import RunKey
from ground_station.archive.series import SERIES, Row
from protocol.errors import GpbError
from protocol.instrument import GYROS, MAX_SAMPLE, MIDDLE_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import Estimate, Polhode
from protocol.packets import Frame, Snapshot
from protocol.recording import Recording, check_size, save_streams
from protocol.streams import Stream, streams_of


@dataclass(frozen=True)
class Selection:
    """The run, gyroscopes and time range to export. A packet's time is its middle instant, as its estimates' is."""

    key: RunKey
    gyros: Sequence[int]  # none stands for the usual ones
    from_s: float = 0.0
    to_s: float = math.inf

    @property
    def start_samples(self) -> range:
        ends = (time_s * SAMPLE_RATE_HZ - MIDDLE_SAMPLE for time_s in (self.from_s, self.to_s))
        first, stop = (math.ceil(min(end, MAX_SAMPLE + 1)) for end in ends)
        return range(first, stop)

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


def with_packets(archive: Archive, selection: Selection) -> Selection:
    """Narrow a selection of no gyroscopes to all that have packets. Raises `GpbError` if a chosen one has none."""
    key, samples, wanted = selection.key, selection.start_samples, selection.gyros or GYROS
    streams = (stream for stream in streams_of(wanted) if stream.is_packet)
    held = sorted({stream.gyro for stream in streams if next(archive.in_order(key, stream, samples), None)})
    if not held or (selection.gyros and held != sorted(wanted)):
        raise selection.has_nothing(archive, "packets", [gyro for gyro in wanted if gyro not in held])
    return replace(selection, gyros=held)


def named_for(gyro: int | None, out: Path) -> Path:
    """Name one gyroscope's file, where several would have the same."""
    return out.with_stem(f"{out.stem}-gyro{gyro}")


def export(archive: Archive, asked: Selection, out: Path, log: str | None, *, force: bool) -> None:
    """Write what the suffix of `out` calls for, or the events or anomalies if `log` names them, and say so."""

    def tell(path: Path, contents: str) -> None:
        print(f"{path}: {contents} of run {asked.key.run}", file=sys.stderr)

    gyros = asked.gyros or [1]
    if out.suffix.lower() == ".npz":
        paths = {gyro: out if len(gyros) == 1 else named_for(gyro, out) for gyro in gyros}
        for path in paths.values():
            _check(archive, path, RECORDING, force)
        selection = with_packets(archive, replace(asked, gyros=gyros))
        for gyro, path in paths.items():
            frames, snapshots = save_streams(*recording_of(archive, selection, gyro), path)
            tell(path, f"{frames} frames and {snapshots} snapshots")
    elif out.suffix.lower() == ".bin":
        _check(archive, out, PACKETS, force)
        tell(out, _write_packets(archive, with_packets(archive, asked), out))
        gyros = asked.gyros or GYROS  # which includes one that has no packets left
    else:
        _check(archive, out, TABLE, force)
        tell(out, _write_log(archive, asked, log, out) if log else _write_estimates(archive, asked, gyros, out))
    warn_of_pruning(archive, asked.key, () if log else gyros, asked.from_s)


def export_series(archive: Archive, asked: Selection, out: Path, name: str, *, force: bool) -> None:
    """Write a series as the CSV that a station serves, and say so, with any warnings."""
    _check(archive, out, TABLE, force)
    if len(asked.gyros) > 1:
        raise GpbError("--series takes one --gyro, or none for all")
    to_s = asked.to_s if asked.to_s < math.inf else None
    query = {"gyro": min(asked.gyros, default=None), "from_s": asked.from_s, "to_s": to_s, **asked.key._asdict()}
    answer = Answer(archive, name, Query.of(query))
    written = f"{out}: {write_table(answer.series.columns, answer.rows(), out)} rows of {name} of run {answer.key.run}"
    print(written, *answer.warnings(), sep="\nwarning: ", file=sys.stderr)


def write_backup(archive: Archive, copy: Path, *, force: bool) -> None:
    """Copy the archive as it is at one instant. The copy takes its name only when it is whole and checked."""
    _check(archive, copy, BACKUP, force)
    log = copy.with_name(f"{copy.name}-wal")
    if log.exists():  # SQLite would play it into the copy, and ruin that
        cause = f"{log.name} shows that it is in use, or was not closed"
        raise GpbError(f"cannot write {copy}: {cause}; choose another name")
    with replacing(copy) as partial:
        try:
            with closing(sqlite3.connect(partial)) as target:
                archive.copy_to(target)
                target.execute("PRAGMA journal_mode = DELETE")
                (outcome,) = target.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.Error as error:
            raise GpbError(f"cannot copy {archive.path} to {copy}: {error}") from None
        if outcome != "ok":
            raise GpbError(f"archive {archive.path} is damaged, so no copy was made: {outcome}")


def _check(archive: Archive, path: Path, kind: FileKind, force: bool) -> None:
    check_output(path, kind, inputs=[archive.path, *side_files(archive.path)], force=force)


def _write_packets(archive: Archive, selection: Selection, out: Path) -> str:
    """Write the raw packets end to end in order of time, which is how CCSDS tools expect a file."""
    key, samples, written = selection.key, selection.start_samples, 0
    streams = [archive.in_order(key, stream, samples) for stream in streams_of(selection.gyros) if stream.is_packet]
    with replacing(out) as partial, partial.open("wb") as file:
        for row in heapq.merge(*streams, key=lambda row: row.item.start_sample):
            file.write(row.payload)
            written += 1
    return f"{written} packets"


def _write_estimates(archive: Archive, selection: Selection, gyros: Sequence[int], out: Path) -> str:
    def of(gyro: int) -> Iterator[Estimate]:
        estimates = archive.estimates(selection.key, gyro, selection.from_s, selection.to_s)
        if not (first := next(estimates, None)):
            raise selection.has_nothing(archive, "estimates", [gyro])
        yield first
        yield from estimates

    merged = heapq.merge(*map(of, gyros), key=lambda estimate: estimate.time_s)
    rows = (estimate.model_dump() for estimate in merged)
    return f"{write_table(SERIES['coherent'].columns, rows, out)} estimates"  # every stage has the same columns


def _write_log(archive: Archive, selection: Selection, name: str, out: Path) -> str:
    """Write the events or the anomalies. Having none is a result, and not an error."""
    rows = list(SERIES[name].rows(archive, selection.key, selection.gyros or GYROS, selection.from_s, selection.to_s))
    withdrawn = sum(row.get("withdrawn", False) for row in rows)
    standing = write_table(SERIES[name].columns, rows, out) - withdrawn
    return f"{standing} {name}" + (f" (and {withdrawn} withdrawn)" if withdrawn else "")


def write_table(columns: Sequence[str], rows: Iterable[Row], path: Path) -> int:
    """Write the rows as CSV, and return their number."""
    counter = count()
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        file.writelines(csv_pieces(columns, (row for row, _ in zip(rows, counter, strict=False))))
    return next(counter)
