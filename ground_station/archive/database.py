"""What the archive holds, by run, gyroscope and stream.

A damaged row is never returned. It is noted for `take_damage`, and the rows around it are read as usual.
"""

import json
import math
import re
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ground_station.archive.connection import Connection
from ground_station.archive.record import SURVEY_KINDS, Chain, spoil_states_since, with_crc, write_entry
from ground_station.archive.rows import Batch, Damage, M, PacketRow, RunKey, Stamp, check_crc, read_message, read_packet
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, MIDDLE_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import (
    Anomaly,
    Branching,
    Estimate,
    Event,
    History,
    SpacecraftStatus,
    Spin,
    Stage,
    UnknownName,
)
from protocol.streams import IndexSet, Stream

T = TypeVar("T")

MAX_SET_ASIDE = 1000  # rows kept for diagnosis; a flood of bad messages must not fill the disk
RESULTS = (0, "results")  # in place of a stream in the table `pruned`, where its range is of mission seconds

_RUN_ID = "(SELECT id FROM runs WHERE craft = ? AND run = ?)"
IN_RUN = f"run_id = {_RUN_ID}"
IN_STREAM = f"{IN_RUN} AND gyro = ? AND kind = ?"
IN_STAGE = f"{IN_RUN} AND gyro = ? AND stage = ?"
_BY_TIME = "start_sample >= ? AND start_sample < ? ORDER BY start_sample"
_IN_RANGE = "AND gyro = ? AND time_s >= ? AND time_s < ?"
# As bytes, since damage can leave text that is not UTF-8, or a value of another type.
_PACKET = "rowid, number, start_sample, CAST(payload AS BLOB), crc"
_MESSAGE = "rowid, CAST(message AS BLOB), crc"


class Archive(Connection):
    """The archive's queries, and the one transaction that stores a batch."""

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        super().__init__(path, writable=writable)
        self._damage: dict[tuple[str, int], Damage] = {}
        # For a craft and a gyroscope whose record is kept through this connection, the end of the earliest day that
        # an update or a survey may still read. Any of the stations that share it may be the one to prune.
        self.needed_samples: dict[tuple[str, int], int] = {}

    def store(self, batch: Batch) -> None:
        """Store all of it or none. When this returns, it is on the disk."""
        with self.transaction() as db:
            db.executemany(
                "INSERT INTO runs (craft, run, opened) VALUES (?, ?, (SELECT coalesce(max(opened), 0) + 1 FROM runs))"
                " ON CONFLICT (craft, run) DO UPDATE SET opened = excluded.opened",
                batch.opened,
            )
            branches = [(*key, *branching) for key, branching in batch.branches]
            db.executemany(f"REPLACE INTO branches VALUES ({_RUN_ID}, ?, ?)", branches)
            db.executemany("UPDATE runs SET heard = 1 WHERE craft = ? AND run = ?", batch.heard)
            _remove_damaged(db, batch.damaged)
            _insert(db, batch)

    def has_met_damage(self, craft: str) -> bool:
        return any(damage.key.craft == craft for damage in self._damage.values())

    def take_damage(self, craft: str | None = None) -> list[Damage]:
        """Return the damage that was met since the last call. Stations share a connection, so each takes its own."""
        rows = [row for row, damage in self._damage.items() if craft in (None, damage.key.craft)]
        return [self._damage.pop(row) for row in rows]

    def runs(self) -> list[RunKey]:
        """List the runs, with the most recently opened last."""
        rows = self._rows("SELECT CAST(craft AS BLOB), CAST(run AS BLOB) FROM runs ORDER BY opened")
        keys = (RunKey(craft.decode(errors="replace"), run.decode(errors="replace")) for craft, run in rows)
        return [key for key in keys if re.fullmatch("[0-9a-f]{16}", key.run)]

    def branching(self, key: RunKey) -> Branching | None:
        """Return the run's branch, or None if no command has changed the run or the row is damaged."""
        query = f"SELECT CAST(branch AS BLOB), CAST(since_s AS REAL) FROM branches WHERE {IN_RUN}"
        rows = [Branching(name.decode(errors="replace"), since_s) for name, since_s in self._rows(query, *key)]
        return next((row for row in rows if re.fullmatch("[0-9a-f]{16}", row.branch)), None)

    def was_heard(self, key: RunKey) -> bool:
        """Say whether a station has noted a status from this run's spacecraft. Formats 1 and 2 kept no such note."""
        return bool(list(self._rows("SELECT 1 FROM runs WHERE craft = ? AND run = ? AND heard", *key)))

    def ending(self, key: RunKey) -> SpacecraftStatus | None:
        """Return the status in which the spacecraft listed all that it made, if a station heard one."""
        return next(self._messages(SpacecraftStatus, "endings", key, "the spacecraft's final status"), None)

    def stamps(self, key: RunKey) -> dict[str, Stamp]:
        query = f"SELECT CAST(name AS BLOB), content_crc, CAST(published_utc AS BLOB) FROM stamps WHERE {IN_RUN}"
        rows = self._rows(query, *key)
        return {name.decode(errors="replace"): Stamp(crc, utc.decode(errors="replace")) for name, crc, utc in rows}

    def results_pruned_before_s(self, key: RunKey) -> int:
        """Return the mission time before which even the fits, surveys, anomalies and events have been pruned."""
        return self.pruned(key, RESULTS).stop

    def pruned(self, key: RunKey, stream: tuple[int, str]) -> IndexSet:
        """Return the indices of the pruned packets. If that row is damaged, they are merely asked for again."""
        for (text,) in list(self._rows(f"SELECT CAST(ranges AS BLOB) FROM pruned WHERE {IN_STREAM}", *key, *stream)):
            try:
                return IndexSet((int(first), int(stop)) for first, stop in json.loads(text))
            except (ValueError, TypeError, OverflowError):
                break
        return IndexSet()

    def indices(self, key: RunKey, stream: Stream) -> IndexSet:
        """Return the indices of the packets that need not be asked for: those held, and those pruned."""
        # Consecutive numbers share the difference from their rank.
        ranges = self._rows(
            "SELECT min(number), max(number) + 1 FROM (SELECT number, number - row_number() OVER (ORDER BY number)"
            f" AS island FROM packets WHERE {IN_STREAM}) GROUP BY island",
            *key,
            *stream,
        )
        return IndexSet(ranges) | self.pruned(key, stream)

    def starts(self, key: RunKey, stream: Stream, samples: range = range(MAX_SAMPLE + 1)) -> list[tuple[int, int]]:
        """List the index and start sample of each packet that starts within `samples`, in order of time."""
        query = f"SELECT number, start_sample FROM packets WHERE {IN_STREAM} AND {_BY_TIME}"
        return list(self._rows(query, *key, *stream, samples.start, samples.stop))

    def extent(self, key: RunKey, stream: Stream, before_sample: int = MAX_SAMPLE + 1) -> tuple[int, int] | None:
        """Return the start samples of the oldest and the newest packet, if any is held. Neither is checked."""
        # Asked apart, each is one step in the index.
        where, values = f"{IN_STREAM} AND start_sample < ?", (*key, *stream, before_sample)
        ends = ", ".join(f"(SELECT {end}(start_sample) FROM packets WHERE {where})" for end in ("min", "max"))
        ((oldest, newest),) = self._rows(f"SELECT {ends}", *values, *values)
        return None if oldest is None else (oldest, newest)

    def first_start(self, key: RunKey, stream: Stream, indices: IndexSet) -> int | None:
        """Return the start sample of the lowest of these packets that is held and sound."""
        return next((row.item.start_sample for row in self._by_index(key, stream, indices)), None)

    def start_before(self, key: RunKey, stream: Stream, index: int) -> int | None:
        """Return the start sample of the nearest packet held below this index."""
        query = f"SELECT start_sample FROM packets WHERE {IN_STREAM} AND number < ? ORDER BY number DESC LIMIT 1"
        return next((int(start) for (start,) in list(self._rows(query, *key, *stream, index))), None)

    def newest_sample(self, key: RunKey, stream: Stream, before_sample: int = MAX_SAMPLE + 1) -> int | None:
        rows = self._packets(key, stream, "start_sample < ? ORDER BY start_sample DESC", before_sample)
        return next((row.item.start_sample for row in rows), None)

    def packets(self, key: RunKey, stream: Stream, indices: IndexSet) -> list[PacketRow]:
        """Return those of these packets that are held, in order of index."""
        return list(self._by_index(key, stream, indices))

    def in_order(self, key: RunKey, stream: Stream, samples: range = range(MAX_SAMPLE + 1)) -> Iterator[PacketRow]:
        """Yield the packets that start within `samples`, in order of time."""
        return self._packets(key, stream, _BY_TIME, samples.start, samples.stop)

    def lacking_estimates(self, key: RunKey, stream: Stream, stage: Stage) -> IndexSet:
        """Return the indices of the packets for whose middle instant this stage has no estimate."""
        query = (
            f"SELECT number FROM packets AS p WHERE {IN_STREAM} AND NOT EXISTS (SELECT 1 FROM estimates AS e"
            " WHERE e.run_id = p.run_id AND e.gyro = p.gyro AND stage = ? AND time_s = (start_sample + ?) / ?)"
        )
        rows = self._rows(query, *key, *stream, stage, MIDDLE_SAMPLE, SAMPLE_RATE_HZ)
        return IndexSet.of(index for (index,) in rows)

    def estimates(self, key: RunKey, gyro: int, from_s: float = 0, to_s: float = math.inf) -> Iterator[Estimate]:
        """Yield every stage's estimates in order of time, from `from_s` to just before `to_s`."""
        return self._estimates(key, gyro, f"{_IN_RANGE} ORDER BY time_s, stage", from_s, to_s)

    def stage_estimates(self, key: RunKey, gyro: int, stage: Stage, from_s: float, to_s: float) -> Iterator[Estimate]:
        return self._estimates(key, gyro, f"{_IN_RANGE} AND stage = ? ORDER BY time_s", from_s, to_s, stage)

    def latest_estimate(self, key: RunKey, gyro: int, stage: Stage) -> Estimate | None:
        return next(self._estimates(key, gyro, "AND gyro = ? AND stage = ? ORDER BY time_s DESC", stage), None)

    def history(self, key: RunKey, gyro: int) -> History | None:
        return next(self._messages(History, "histories", key, "the history", "AND gyro = ?", gyro=gyro), None)

    def events(self, key: RunKey, from_s: float = 0, to_s: float = math.inf) -> Iterator[Event]:
        """Yield the run's events in order of mission time, and then of storing."""
        where = "AND coalesce(time_s, 0) >= ? AND coalesce(time_s, 0) < ? ORDER BY time_s, id"
        return self._messages(Event, "events", key, "an event", where, from_s, to_s)

    def last_events(self, key: RunKey, gyro: int | None) -> list[Event]:
        """Return the last event of each alarm on this gyroscope, or on the station as a whole for None."""
        last = f"AND id IN (SELECT max(id) FROM events WHERE {IN_RUN} AND gyro IS ? GROUP BY alarm)"
        return list(self._messages(Event, "events", key, "an event", last, *key, gyro))

    def anomalies(self, key: RunKey, gyro: int) -> Iterator[Anomaly]:
        """Yield the latest version of each anomaly, in order of time."""
        return self._messages(Anomaly, "anomalies", key, "an anomaly", "AND gyro = ? ORDER BY latest_s", gyro=gyro)

    def spins(
        self, key: RunKey, gyro: int, from_s: float = 0, to_s: float = math.inf, order: str = "ASC"
    ) -> Iterator[Spin]:
        """Yield the record's spins in this SQL `order` of time."""
        where = f"{_IN_RANGE} ORDER BY time_s {order}"
        return self._messages(Spin, "spins", key, "a spin", where, from_s, to_s, gyro=gyro)

    def surveys(
        self, key: RunKey, gyro: int, model: type[M], from_s: float = 0, to_s: float = math.inf, order: str = "ASC"
    ) -> Iterator[M]:
        """Yield each survey's polhode, or its flux, in this SQL `order` of the updates that they followed."""
        where = f"{_IN_RANGE} AND kind = ? ORDER BY end_sample {order}"
        return self._messages(model, "surveys", key, "a survey", where, from_s, to_s, SURVEY_KINDS[model], gyro=gyro)

    def state_ends(self, key: RunKey, gyro: int, chain: Chain) -> list[int]:
        query = f"SELECT end_sample FROM states WHERE {IN_RUN} AND gyro = ? AND chain = ? ORDER BY end_sample"
        return [end_sample for (end_sample,) in self._rows(query, *key, gyro, chain)]

    def state(self, key: RunKey, gyro: int, chain: Chain, end_sample: int, parse: Callable[[bytes], T]) -> T | None:
        """Return the saved state that ends at this sample, or None if there is none or it cannot be used."""
        query = f"SELECT {_MESSAGE} FROM states WHERE {IN_RUN} AND gyro = ? AND chain = ? AND end_sample = ?"
        for row_id, text, crc in list(self._rows(query, *key, gyro, chain, end_sample)):
            try:
                check_crc(text, crc)
                return parse(text)
            except (GpbError, ValueError) as error:
                cause = str(error) if isinstance(error, GpbError) else "this release cannot read it"
                self._note(Damage(key, "states", row_id, text, f"a saved state of gyroscope {gyro}", cause))
        return None

    def has_revisions(self, key: RunKey, gyro: int) -> bool:
        """Say whether any fit or anomaly can still be undone."""
        return bool(list(self._rows(f"SELECT 1 FROM revisions WHERE {IN_RUN} AND gyro = ? LIMIT 1", *key, gyro)))

    def _by_index(self, key: RunKey, stream: Stream, indices: IndexSet) -> Iterator[PacketRow]:
        for bounds in indices.ranges():
            yield from self._packets(key, stream, "number >= ? AND number < ? ORDER BY number", *bounds)

    def _packets(self, key: RunKey, stream: Stream, where: str, *values: object) -> Iterator[PacketRow]:
        query = f"SELECT {_PACKET} FROM packets WHERE {IN_STREAM} AND {where}"
        for row_id, index, start_sample, payload, crc in self._rows(query, *key, *stream, *values):
            try:
                item = read_packet(key, stream, index, start_sample, payload or b"", crc)
            except GpbError as error:
                name = f"{stream.kind} {index} of gyroscope {stream.gyro}"
                self._note(Damage(key, "packets", row_id, payload or b"", name, str(error), (stream, index)))
            else:
                yield PacketRow(item, payload)

    def _estimates(self, key: RunKey, gyro: int, where: str, *values: object) -> Iterator[Estimate]:
        query = f"SELECT CAST(stage AS BLOB), time_s, {_MESSAGE} FROM estimates WHERE {IN_RUN} {where}"
        for stage_bytes, time_s, *row in self._rows(query, *key, gyro, *values):
            stage = stage_bytes.decode(errors="replace")
            name = f"the {stage} estimate of gyroscope {gyro} at {time_s} s"
            if estimate := self._message(Estimate, key, "estimates", row, name, gyro=gyro, stage=stage, time_s=time_s):
                yield estimate

    def _messages(
        self, model: type[M], table: str, key: RunKey, name: str, where: str = "", *values: object, gyro: int = 0
    ) -> Iterator[M]:
        """Yield the run's sound messages that `where` selects. Its first value is `gyro`, if that is given."""
        name, whose = (f"{name} of gyroscope {gyro}", {"gyro": gyro}) if gyro else (name, {})
        for row in self._rows(f"SELECT {_MESSAGE} FROM {table} WHERE {IN_RUN} {where}", *key, *whose.values(), *values):
            if message := self._message(model, key, table, row, name, **whose):
                yield message

    def _message(self, model: type[M], key: RunKey, table: str, row: Any, name: str, **expected: object) -> M | None:
        row_id, text, crc = row
        try:
            return read_message(model, text or b"", crc, **key._asdict(), **expected)
        except GpbError as error:
            if crc is None or not isinstance(error, UnknownName):  # otherwise a later release wrote it
                self._note(Damage(key, table, row_id, text or b"", name, str(error)))
            return None

    def _note(self, damage: Damage) -> None:
        self._damage[damage.table, damage.row_id] = damage


def _remove_damaged(db: sqlite3.Connection, damaged: Iterable[Damage]) -> None:
    """Delete the damaged rows. Each is matched by content too, since it may have been put right since it was read."""
    for damage in damaged:
        column = "payload" if damage.packet else "message"
        where = f"rowid = ? AND coalesce(CAST({column} AS BLOB), x'') = ?"
        spoil_states_since(db, damage.table, damage.row_id)
        db.execute(f"DELETE FROM {damage.table} WHERE {where}", (damage.row_id, damage.content))


def _insert(db: sqlite3.Connection, batch: Batch) -> None:
    db.executemany(
        f"INSERT OR IGNORE INTO packets VALUES ({_RUN_ID}, ?, ?, ?, ?, ?, ?)",
        [
            (craft, p.run, p.gyro, p.kind, p.index, p.start_sample, raw, zlib.crc32(raw))
            for craft, p, raw in batch.packets
        ],
    )
    db.executemany(
        f"REPLACE INTO estimates VALUES ({_RUN_ID}, ?, ?, ?, ?, ?)",
        [(e.craft, e.run, e.gyro, e.stage, e.time_s, *with_crc(text)) for e, text in batch.estimates],
    )
    db.executemany(
        f"REPLACE INTO histories VALUES ({_RUN_ID}, ?, ?, ?)",
        [(history.craft, history.run, history.gyro, *with_crc(text)) for history, text in batch.histories],
    )
    db.executemany(
        f"INSERT INTO events VALUES (NULL, {_RUN_ID}, ?, ?, ?, ?, ?, ?)",
        [(e.craft, e.run, e.gyro, e.alarm, e.state, e.time_s, *with_crc(text)) for e, text in batch.events],
    )
    db.executemany(
        f"REPLACE INTO stamps VALUES ({_RUN_ID}, ?, ?, ?)",
        [(*key, name, *stamp) for (key, name), stamp in batch.stamps.items()],
    )
    for entry in batch.entries:
        write_entry(db, entry)
    db.executemany(f"DELETE FROM endings WHERE {IN_RUN}", batch.endings.keys())
    db.executemany(
        f"INSERT INTO endings VALUES ({_RUN_ID}, ?, ?)",
        [(*key, *with_crc(ending.to_bytes())) for key, ending in batch.endings.items() if ending],
    )
    if batch.set_aside:
        db.executemany("INSERT INTO set_aside VALUES (NULL, strftime('%Y-%m-%dT%H:%M:%fZ'), ?, ?, ?)", batch.set_aside)
        db.execute("DELETE FROM set_aside WHERE id <= (SELECT max(id) FROM set_aside) - ?", [MAX_SET_ASIDE])
