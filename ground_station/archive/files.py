"""The archive as files: the database, and the write-ahead log and its index that SQLite keeps beside it."""

import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote


def side_files(path: Path) -> tuple[Path, Path]:
    """Return the paths of the write-ahead log and its index. SQLite follows a symbolic link before it names them."""
    real = path.resolve()
    return real.with_name(real.name + "-wal"), real.with_name(real.name + "-shm")


def sqlite_uri(path: Path, options: str) -> str:
    """Name a file to SQLite. `Path.as_uri` would turn a network share into a host, which SQLite refuses."""
    return f"file:{quote(os.fsencode(path.absolute()), safe='')}?{options}"


def reading_uri(path: Path, stack: ExitStack) -> str:
    """Return a URI for reading that works in any folder and leaves nothing in it. A plain `mode=ro` does neither."""
    log, index = side_files(path)
    if log.exists() and index.exists():  # a station is writing, or was killed
        return sqlite_uri(path, "mode=ro")
    if log.exists():  # the index would have to be made again, so that is done on a copy
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gpb-archive-")))
        shutil.copyfile(log, folder / "copy-wal")
        return sqlite_uri(shutil.copyfile(path, folder / "copy"), "mode=rw")
    if os.access(path, os.W_OK) and os.access(log.parent, os.W_OK):
        return sqlite_uri(path, "mode=rw")  # only a connection that may write clears up after itself
    return sqlite_uri(path, "mode=ro&immutable=1")


class Stamp(NamedTuple):
    identity: tuple[int, int]
    size_bytes: int
    modified_ns: int


def stamp_of(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp((status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns)


class FileWatch:
    """A watch on the archive's files. SQLite itself goes on writing to a deleted file, and reports no error."""

    def __init__(self, path: Path) -> None:
        self._path, self._sides = path, side_files(path)
        self._stamps = {file: stamp_of(file) for file in (path, *self._sides)}

    def loss(self) -> str | None:
        for file, known in self._stamps.items():
            now, subject = stamp_of(file), "the file" if file == self._path else file.name
            if known and not now:
                return f"{subject} was deleted or moved"
            if known and now and now.identity != known.identity:
                return f"{subject} was replaced"
        return None

    def change(self) -> tuple[bool, bool]:
        """Say whether the database file has been written since the last call, and whether it has shrunk."""
        known, now = self._stamps[self._path], stamp_of(self._path)
        if not known or not now or now.identity != known.identity:
            return False, False
        self._stamps[self._path] = now
        return now != known, now.size_bytes < known.size_bytes

    def is_ours(self, file: Path) -> bool:
        known, now = self._stamps[file], stamp_of(file)
        return bool(known and now and now.identity == known.identity)

    def put_log_aside(self, *, needed: bool) -> None:
        """Rename our write-ahead log if it is `needed`, or else delete it.

        SQLite would otherwise replay it into whatever database it next finds under this name, and ruin that.
        """
        log, index = self._sides
        with suppress(OSError):
            if self.is_ours(index):
                index.unlink()
            if self.is_ours(log) and needed:
                log.rename(log.with_name(f"{log.name}.orphaned"))
            elif self.is_ours(log):
                log.unlink()
