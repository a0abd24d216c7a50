"""One connection to the archive's file: opening it, transactions, and making sure that the file is still there."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NoReturn, Self

from ground_station.archive.files import FileWatch, reading_uri, sqlite_uri, stamp_of
from ground_station.archive.pruning_log import PruningLog
from ground_station.archive.schema import APPLICATION_ID, ARCHIVE_VERSION, migrate, show_as_current
from protocol.errors import GpbError

log = logging.getLogger(__name__)

_BUSY_TIMEOUT_S = 2  # for another program's lock; under the broker's keepalive
_WRITER_SETTINGS = (
    "PRAGMA journal_mode = WAL",  # lets others read meanwhile
    "PRAGMA synchronous = FULL",  # syncs each commit, as acknowledgements promise
    "PRAGMA fullfsync = ON",  # on macOS a plain sync leaves the data in the drive's cache
    "PRAGMA journal_size_limit = 16777216",  # 16 MiB, so that the log shrinks again after a large transaction
)


class ArchiveError(GpbError):
    """The archive cannot be opened, read or written."""


class ArchiveLost(ArchiveError):
    """The file is no longer the one that was being written. Trying again cannot help."""


class Connection:
    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        self.foreign_writes = 0  # how often something else has been seen to write to the file
        self.pruning_log = PruningLog(path)
        self._readers: list[Connection] = []
        self._watch: FileWatch | None = None
        self._lost: ArchiveLost | None = None
        if not writable and not path.is_file():
            raise ArchiveError(f"archive {path}: no such file")
        with ExitStack() as stack, self._as_archive_error():
            try:
                uri = sqlite_uri(path, "mode=rwc") if writable else reading_uri(path, stack)
            except OSError as error:
                raise ArchiveError(f"archive {path}: {error.strerror}") from None
            self._unlocked_stamp = stamp_of(path) if uri.endswith("immutable=1") else None
            self._db = sqlite3.connect(
                uri, uri=True, isolation_level=None, timeout=_BUSY_TIMEOUT_S, check_same_thread=False
            )
            stack.callback(self._db.close)
            self._prepare(writable)
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pruning_log.flush()
        # The last connection to close folds the log into the file, if it may write. A replaced file is spared that.
        for connection in [self, *self._readers] if self._lost else [*self._readers, self]:
            connection._closing.close()

    def reader(self) -> Self:
        """Open a connection for another thread, which sees only what is committed. It closes with this one."""
        reader = type(self)(self.path)
        self._readers.append(reader)
        return reader

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        """Open a transaction. With `write` off it is a consistent view for reading, and such views can nest."""
        if not write and self._db.in_transaction:
            yield self._db
            return
        self.check_file()
        with self._as_archive_error():
            self._db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            try:
                yield self._db
                self._db.execute("COMMIT")
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")
        self.check_file(after_own_write=write)

    def check_file(self, *, after_own_write: bool = False) -> None:
        """Check that what has been committed is in the file at `path`, and raise `ArchiveLost` if not."""
        if self._lost:
            raise self._lost
        with self._as_archive_error():
            if self._unlocked_stamp and stamp_of(self.path) != self._unlocked_stamp:
                raise ArchiveError(f"archive {self.path}: it changed while it was being read; try again")
            if not self._watch:
                return
            if loss := self._watch.loss():
                self._give_up(loss, self._rescue())
            written, shrunk = self._watch.change()
        if shrunk or (written and not after_own_write):
            self.foreign_writes += 1
            self._look_afresh(thoroughly=shrunk)

    def copy_to(self, target: sqlite3.Connection) -> None:
        """Copy all that is committed. A failure stays a `sqlite3.Error`, since the fault may be the target's."""
        # In one step, which no writer waits for. A copy in several starts again at every commit, and may never end.
        self._db.backup(target, pages=-1)
        self.check_file()

    def overwritten(self) -> NoReturn:
        self._give_up("the file was overwritten", None)

    def _look_afresh(self, *, thoroughly: bool) -> None:
        """Drop the cached pages after another program's write, and check the file if `thoroughly`.

        That program's checkpoint is harmless, but a copy onto the file is not, and cached pages would hide it.
        """
        try:
            self._db.execute("PRAGMA shrink_memory")
            sound = not thoroughly or self._db.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)
        except sqlite3.DatabaseError:
            sound = False
        if not sound:
            self.overwritten()

    def _rescue(self) -> Path | None:
        """Copy the database to a new file, and return its path. An open file can be read even after its deletion."""
        names = (self.path.with_name(f"{self.path.stem}.rescued{n}{self.path.suffix}") for n in count(1))
        target = next(name for name in names if not name.exists())
        try:
            with closing(sqlite3.connect(target.absolute())) as copy:
                self._db.backup(copy)
        except sqlite3.Error:
            return None
        return target

    def _give_up(self, cause: str, rescued: Path | None) -> NoReturn:
        assert self._watch
        self._watch.put_log_aside(needed=rescued is None)
        outcome = f"all that it held is saved as {rescued}" if rescued else "what it held could not be saved"
        self._lost = ArchiveLost(f"archive {self.path}: {cause} while in use; {outcome}")
        raise self._lost

    def _prepare(self, writable: bool) -> None:
        identity, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if identity != APPLICATION_ID and (tables or version or not writable):
            raise ArchiveError(f"archive {self.path}: not a gpb archive")
        if identity == APPLICATION_ID and not 1 <= version <= ARCHIVE_VERSION:
            raise ArchiveError(
                f"archive {self.path}: format {version} is unknown; this release reads 1 to {ARCHIVE_VERSION}"
            )
        self.version: int = ARCHIVE_VERSION if writable else version
        if not writable:
            show_as_current(self._db, version)
            self._db.execute("PRAGMA query_only = ON")
            return
        for setting in _WRITER_SETTINGS:
            self._db.execute(setting)
        with self.transaction() as db:
            migrate(db)
        if 0 < version < ARCHIVE_VERSION:
            log.warning(
                "archive %s: upgraded from format %d to %d. This cannot be undone, and a release that reads only"
                " format %d can no longer open it",
                *(self.path, version, ARCHIVE_VERSION, version),
            )
        self._watch = FileWatch(self.path)

    def _rows(self, query: str, *parameters: object) -> Iterator[Any]:
        with self._as_archive_error():
            # Not `yield from`, which would close an abandoned cursor after its connection, and fail.
            for row in self._db.execute(query, parameters):  # noqa: UP028
                yield row

    @contextmanager
    def _as_archive_error(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise ArchiveError(f"archive {self.path}: {error}") from None
