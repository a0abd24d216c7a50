"""The SQLite archive. docs/archive.md describes the tables."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from protocol.errors import GpbError
from protocol.instrument import MIDDLE_SAMPLE, SAMPLE_RATE_HZ
from protocol.link.index_set import IndexSet
from protocol.messages import Estimate, History, Stage
from protocol.streams import Stream

ARCHIVE_VERSION = 1
MAX_SET_ASIDE = 1000
_APPLICATION_ID = int.from_bytes(b"GPBA")

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY, craft TEXT NOT NULL, run TEXT NOT NULL, opened INTEGER NOT NULL, UNIQUE (craft, run));
CREATE TABLE IF NOT EXISTS packets (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, kind TEXT NOT NULL, number INTEGER NOT NULL,
    start_sample INTEGER NOT NULL, payload BLOB NOT NULL, UNIQUE (run_id, gyro, kind, number));
CREATE INDEX IF NOT EXISTS packets_by_time ON packets (run_id, gyro, kind, start_sample, number);
CREATE TABLE IF NOT EXISTS pruned (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, kind TEXT NOT NULL, ranges TEXT NOT NULL,
    PRIMARY KEY (run_id, gyro, kind));
CREATE TABLE IF NOT EXISTS estimates (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, stage TEXT NOT NULL, time_s REAL NOT NULL,
    message TEXT NOT NULL, UNIQUE (run_id, gyro, stage, time_s));
CREATE TABLE IF NOT EXISTS histories (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, message TEXT NOT NULL,
    PRIMARY KEY (run_id, gyro));
CREATE TABLE IF NOT EXISTS set_aside (
    id INTEGER PRIMARY KEY, received_utc TEXT NOT NULL, topic TEXT NOT NULL, reason TEXT NOT NULL,
    payload BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {ARCHIVE_VERSION};
COMMIT;
"""
_RUN_ID = "(SELECT id FROM runs WHERE craft = ? AND run = ?)"
IN_STREAM = f"run_id = {_RUN_ID} AND gyro = ? AND kind = ?"
IN_STAGE = f"run_id = {_RUN_ID} AND gyro = ? AND stage = ?"


class ArchiveError(GpbError):
    """The archive cannot be opened, read or written."""


class RunKey(NamedTuple):
    craft: str
    run: str


class PacketRow(NamedTuple):
    number: int
    start_sample: int
    payload: bytes


@dataclass
class Batch:
    """What one transaction stores. Each row begins with craft and run, except those set aside."""

    opened: list[RunKey] = field(default_factory=list)
    packets: list[tuple[str, str, int, str, int, int, bytes]] = field(default_factory=list)
    estimates: list[tuple[str, str, int | None, str, float, str]] = field(default_factory=list)
    histories: dict[tuple[str, str, int], str] = field(default_factory=dict)
    set_aside: list[tuple[str, str, bytes]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Archive:
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        self._readers: list[Archive] = []
        if not writable and not path.is_file():
            raise ArchiveError(f"archive {path}: no such file")
        with self._explained():
            uri = f"{path.absolute().as_uri()}?mode={'rwc' if writable else 'ro'}"
            self._db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=2, check_same_thread=False)
        try:
            with self._explained():
                self._prepare(writable)
        except ArchiveError:
            self._db.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for archive in (*self._readers, self):  # the writer goes last, and so folds the log into the file
            archive._db.close()

    def reader(self) -> "Archive":
        """A connection for another thread, which sees only what is committed. It closes with this one."""
        self._readers.append(Archive(self.path))
        return self._readers[-1]

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        """Without `write`, a steady view of an archive that a service is writing to."""
        with self._explained():
            self._db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            try:
                yield self._db
                self._db.execute("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def store(self, batch: Batch) -> None:
        """All of the batch or none. When this returns, it is on the disk."""
        with self.transaction() as db:
            db.executemany(
                "INSERT INTO runs (craft, run, opened) VALUES (?, ?, (SELECT coalesce(max(opened), 0) + 1 FROM runs))"
                " ON CONFLICT (craft, run) DO UPDATE SET opened = excluded.opened",
                batch.opened,
            )
            db.executemany(f"INSERT OR IGNORE INTO packets VALUES ({_RUN_ID}, ?, ?, ?, ?, ?)", batch.packets)
            db.executemany(f"REPLACE INTO estimates VALUES ({_RUN_ID}, ?, ?, ?, ?)", batch.estimates)
            histories = [(*key, message) for key, message in batch.histories.items()]
            db.executemany(f"REPLACE INTO histories VALUES ({_RUN_ID}, ?, ?)", histories)
            if batch.set_aside:
                now = "strftime('%Y-%m-%dT%H:%M:%fZ')"
                db.executemany(f"INSERT INTO set_aside VALUES (NULL, {now}, ?, ?, ?)", batch.set_aside)
                db.execute("DELETE FROM set_aside WHERE id <= (SELECT max(id) FROM set_aside) - ?", [MAX_SET_ASIDE])

    def runs(self) -> list[RunKey]:
        """The most recently opened comes last."""
        return [RunKey(*row) for row in self._rows("SELECT craft, run FROM runs ORDER BY opened")]

    def pruned(self, key: RunKey, stream: Stream) -> IndexSet:
        rows = list(self._rows(f"SELECT ranges FROM pruned WHERE {IN_STREAM}", *key, *stream))
        return IndexSet(json.loads(rows[0][0]) if rows else ())

    def indices(self, key: RunKey, stream: Stream) -> IndexSet:
        """Every packet ever stored, pruned or not."""
        # Consecutive numbers share the difference from their rank.
        ranges = self._rows(
            "SELECT min(number), max(number) + 1 FROM (SELECT number, number - row_number() OVER (ORDER BY number)"
            f" AS island FROM packets WHERE {IN_STREAM}) GROUP BY island",
            *key,
            *stream,
        )
        return IndexSet(ranges) | self.pruned(key, stream)

    def starts(self, key: RunKey, stream: Stream) -> list[tuple[int, int]]:
        """Index and start sample of each packet held, in order of time."""
        query = f"SELECT number, start_sample FROM packets WHERE {IN_STREAM} ORDER BY start_sample"
        return list(self._rows(query, *key, *stream))

    def newest_sample(self, key: RunKey, stream: Stream) -> int | None:
        ((newest,),) = self._rows(f"SELECT max(start_sample) FROM packets WHERE {IN_STREAM}", *key, *stream)
        return None if newest is None else int(newest)

    def packets(self, key: RunKey, stream: Stream, indices: IndexSet) -> list[PacketRow]:
        """Those of them that are held, in order of index."""
        query = (
            f"SELECT number, start_sample, payload FROM packets WHERE {IN_STREAM} AND number >= ? AND number < ?"
            " ORDER BY number"
        )
        return [PacketRow(*row) for bounds in indices.ranges() for row in self._rows(query, *key, *stream, *bounds)]

    def lacking_estimates(self, key: RunKey, stream: Stream, stage: Stage) -> IndexSet:
        """The packets for whose middle instant this stage has no estimate."""
        query = (
            f"SELECT number FROM packets AS p WHERE {IN_STREAM} AND NOT EXISTS (SELECT 1 FROM estimates AS e"
            " WHERE e.run_id = p.run_id AND e.gyro = p.gyro AND stage = ? AND time_s = (start_sample + ?) / ?)"
        )
        rows = self._rows(query, *key, *stream, stage, MIDDLE_SAMPLE, SAMPLE_RATE_HZ)
        return IndexSet.of(index for (index,) in rows)

    def payload(self, key: RunKey, stream: Stream, index: int) -> bytes:
        for (payload,) in self._rows(
            f"SELECT payload FROM packets WHERE {IN_STREAM} AND number = ?", *key, *stream, index
        ):
            return bytes(payload)
        raise ArchiveError(f"archive {self.path}: {stream.kind} {index} of gyroscope {stream.gyro} has been pruned")

    def newest_first(self, key: RunKey, stream: Stream) -> Iterator[tuple[int, bytes]]:
        """Start sample and payload."""
        query = f"SELECT start_sample, payload FROM packets WHERE {IN_STREAM} ORDER BY start_sample DESC"
        return self._rows(query, *key, *stream)

    def estimates(self, key: RunKey, gyro: int) -> Iterator[Estimate]:
        query = f"SELECT message FROM estimates WHERE run_id = {_RUN_ID} AND gyro = ? ORDER BY time_s, stage"
        return (Estimate.from_bytes(message.encode()) for (message,) in self._rows(query, *key, gyro))

    def latest_estimate(self, key: RunKey, gyro: int, stage: Stage) -> Estimate | None:
        query = f"SELECT message FROM estimates WHERE {IN_STAGE} ORDER BY time_s DESC LIMIT 1"
        rows = list(self._rows(query, *key, gyro, stage))
        return Estimate.from_bytes(rows[0][0].encode()) if rows else None

    def history(self, key: RunKey, gyro: int) -> History | None:
        rows = list(self._rows(f"SELECT message FROM histories WHERE run_id = {_RUN_ID} AND gyro = ?", *key, gyro))
        return History.from_bytes(rows[0][0].encode()) if rows else None

    def _rows(self, query: str, *parameters: object) -> Iterator[Any]:
        with self._explained():
            yield from self._db.execute(query, parameters)

    def _prepare(self, writable: bool) -> None:
        identity, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if identity != _APPLICATION_ID and (tables or not writable):
            raise ArchiveError(f"archive {self.path}: not a gpb archive")
        if identity == _APPLICATION_ID and version != ARCHIVE_VERSION:
            raise ArchiveError(
                f"archive {self.path}: format {version} is unknown; this release reads {ARCHIVE_VERSION}"
            )
        if writable:
            # The write-ahead log lets others read meanwhile. FULL syncs each commit, as acknowledgements promise.
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216;"
            )
            self._db.executescript(_SCHEMA)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise ArchiveError(f"archive {self.path}: {error}") from None
