"""`gpb backup`: a copy of an archive as it was at one instant, made while a station goes on writing."""

import sqlite3
from contextlib import closing
from pathlib import Path

from gpb.runtime.files import replacing
from ground_station.archive.database import Archive
from protocol.errors import GpbError


def write_backup(archive: Archive, copy: Path) -> None:
    """Copy the archive to one file of the same format, which takes its name only when it is whole and checked."""
    log = copy.with_name(f"{copy.name}-wal")
    if log.exists():  # SQLite would play it into the copy, and ruin that
        raise GpbError(
            f"cannot write {copy}: {log.name} shows that it is in use, or was not closed; choose another name"
        )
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
