"""The accepted commands on disk. A spacecraft that lost them could not make its own packets again."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from protocol.errors import GpbError
from protocol.messages import CommandRecord

JOURNAL_VERSION = 1
_TABLES = f"""
CREATE TABLE IF NOT EXISTS branches (
    branch TEXT PRIMARY KEY, craft TEXT NOT NULL, run TEXT NOT NULL, clock_sample INTEGER NOT NULL, running_on TEXT);
CREATE TABLE IF NOT EXISTS commands (branch TEXT NOT NULL, id TEXT NOT NULL, record TEXT NOT NULL, UNIQUE (branch, id));
PRAGMA user_version = {JOURNAL_VERSION};
"""
# `running_on` is the broker, or empty for any. It is NULL once a branch has been forgotten, or another has followed it.
_IS_LATEST = "running_on = coalesce(?, running_on)"
_FORGET = f"UPDATE branches SET running_on = NULL WHERE craft = ? AND run = ? AND {_IS_LATEST}"


class Saved(NamedTuple):
    branch: str
    records: list[CommandRecord]  # as they were accepted
    clock_sample: int


class Journal:
    """One spacecraft's part of a file that several may share. The file is made by the first command.

    With a `broker`, it keeps one latest branch for each. With no path it is in memory.
    Every method raises `GpbError` if the file cannot be used.
    """

    def __init__(self, path: Path | None, craft: str, run: str, broker: str | None = None) -> None:
        self.path, self._craft, self._run, self._broker = path, craft, run, broker
        self._db: sqlite3.Connection | None = None
        self._branch: str | None = None

    def latest(self) -> Saved | None:
        """Return the branch that this run last flew, unless that has been forgotten."""
        return self._load(_IS_LATEST, self._broker)

    def named(self, branch: str) -> Saved | None:
        return self._load("branch = ?", branch)

    def save(self, branch: str, records: Sequence[CommandRecord], clock_sample: int) -> None:
        """Write the commands and the clock to disk before returning, and mark this branch as the latest."""
        with self._transaction(synced=True) as db:
            whose, broker = (self._craft, self._run), self._broker or ""
            db.execute(_FORGET, (*whose, self._broker))
            db.execute("REPLACE INTO branches VALUES (?, ?, ?, ?, ?)", (branch, *whose, clock_sample, broker))
            rows = [(branch, record.id, record.model_dump_json()) for record in records]
            db.executemany("INSERT OR IGNORE INTO commands VALUES (?, ?, ?)", rows)
        self._branch = branch

    def note_clock(self, clock_sample: int) -> None:
        """Write the clock without waiting for the disk, which is enough to outlive a kill.

        After a power cut it may be old, and the ground's newest packet then stands in.
        """
        if self._branch:
            with self._transaction(synced=False) as db:
                db.execute("UPDATE branches SET clock_sample = ? WHERE branch = ?", (clock_sample, self._branch))

    def forget(self) -> None:
        """Leave no branch as the latest. Each can still be found by its name."""
        if self.path and self.path.exists():
            with self._transaction(synced=True) as db:
                db.execute(_FORGET, (self._craft, self._run, self._broker))

    def close(self) -> None:
        """In a shared journal a clean stop ends the branch, which the next run of its seed does not expect."""
        if self._broker and self._branch:
            with suppress(GpbError):
                self.forget()
        if self._db:
            self._db.close()
        self._db = self._branch = None

    def _load(self, where: str, value: str | None) -> Saved | None:
        if not self.path or not self.path.exists():
            return None
        with self._transaction(synced=False) as db:
            query = f"SELECT branch, clock_sample FROM branches WHERE craft = ? AND run = ? AND {where}"
            if not (found := db.execute(f"{query} ORDER BY rowid DESC", (self._craft, self._run, value)).fetchone()):
                return None
            branch, clock_sample = found
            rows = db.execute("SELECT record FROM commands WHERE branch = ? ORDER BY rowid", [branch])
            return Saved(branch, [CommandRecord.model_validate_json(text) for (text,) in rows], clock_sample)

    @contextmanager
    def _transaction(self, *, synced: bool) -> Iterator[sqlite3.Connection]:
        try:
            self._db = self._db or self._open()
            self._db.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
            with self._db:
                yield self._db
        except (sqlite3.Error, OSError, ValidationError) as error:
            raise GpbError(f"the journal {self.path} cannot be used: {str(error).splitlines()[0]}") from None

    def _open(self) -> sqlite3.Connection:
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        db = sqlite3.connect(self.path.absolute() if self.path else ":memory:")  # a bare "file:a" would be a URI
        try:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
            if version > JOURNAL_VERSION or tables - {"branches", "commands"}:
                raise sqlite3.DatabaseError("it is another program's file, or a later release's")
            db.executescript(f"PRAGMA journal_mode = WAL; {_TABLES}")
        except sqlite3.Error:
            db.close()
            raise
        return db
