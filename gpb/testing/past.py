"""The flown hours that missions begin with. A process flies each past once, and every mission gets a copy."""

import asyncio
import shutil
import sqlite3
import tempfile
import threading
import weakref
import zlib
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from protocol.topics import DEFAULT_CRAFT, Received, Topics

_POLL_S = 0.02
_TABLES_OF_MESSAGES = "SELECT m.name FROM sqlite_master AS m, pragma_table_info(m.name) AS c WHERE c.name = 'message'"


class Past:
    """A closed archive of the default craft, and the results that were heard while it was flown."""

    def __init__(self, archive_path: Path, results: Sequence[Received]) -> None:
        self._results, self._reading = results, threading.Lock()
        # It has no name, so the system takes it back however the process ends.
        self._archive = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._archive.close)
        with archive_path.open("rb") as flown:
            shutil.copyfileobj(flown, self._archive)

    def copy_archive(self, path: Path, craft: str) -> None:
        with self._reading, path.open("wb") as copy:
            self._archive.seek(0)
            shutil.copyfileobj(self._archive, copy)
        if craft != DEFAULT_CRAFT:
            with closing(sqlite3.connect(path)) as db, db:
                db.create_function("renamed", 1, lambda text: _renamed(text.encode(), craft).decode())
                db.create_function("crc32", 1, lambda text: zlib.crc32(text.encode()))
                db.execute("UPDATE runs SET craft = ?", [craft])
                for (table,) in db.execute(_TABLES_OF_MESSAGES).fetchall():
                    renaming = "message = renamed(message), crc = crc32(renamed(message))"
                    db.execute(f"UPDATE {table} SET {renaming} WHERE message IS NOT NULL")

    def results(self, craft: str) -> Iterator[Received]:
        old, new = Topics(DEFAULT_CRAFT).under(""), Topics(craft).under("")
        for one in self._results:
            yield one._replace(topic=new + one.topic.removeprefix(old), payload=_renamed(one.payload, craft))


_pasts: dict[Hashable, Past] = {}
_flying = threading.Lock()  # missions on any loop of any thread may ask at once


async def flown_once(key: Hashable, fly: Callable[[], Awaitable[Past]]) -> Past:
    while key not in _pasts:
        if not _flying.acquire(blocking=False):
            await asyncio.sleep(_POLL_S)
            continue
        try:
            _pasts[key] = _pasts.get(key) or await fly()
        finally:
            _flying.release()
    return _pasts[key]


def _renamed(message: bytes, craft: str) -> bytes:
    return message.replace(f'"craft":"{DEFAULT_CRAFT}"'.encode(), f'"craft":"{craft}"'.encode())
