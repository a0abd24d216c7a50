"""An archive of each released format is read as it is, and is upgraded whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ground_station.archive import schema
from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from ground_station.station import Station
from tests.support.in_memory import exchange, status_of, work_off


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


@pytest.fixture
def path(version, tmp_path):
    return Path(shutil.copy(Path(__file__).parent / str(version) / "archive.db", tmp_path))


def columns_of(db):
    """Find the columns of each table, as a query on this connection sees them."""
    names = db.execute("SELECT name FROM sqlite_master UNION SELECT name FROM sqlite_temp_master").fetchall()
    tables = {name: [row[1] for row in db.execute(f"PRAGMA table_info({name})")] for (name,) in names}
    return {name: [column for column in columns if column != "rowid"] for name, columns in tables.items() if columns}


def contents(path, tables=None):
    """Read the format, the columns and every row, or only what is in the given tables and columns."""
    with closing(sqlite3.connect(path)) as db:
        tables = tables or columns_of(db)
        queries = {name: f"SELECT {', '.join(columns)} FROM {name} ORDER BY rowid" for name, columns in tables.items()}
        rows = {name: db.execute(query).fetchall() for name, query in queries.items()}
        return db.execute("PRAGMA user_version").fetchone()[0], tables, rows


def test_an_upgrade_keeps_every_row(path, version):
    stored_version, tables, rows = contents(path)
    with Archive(path, writable=True):
        pass
    assert (stored_version, bool(rows["packets"])) == (version, True)
    assert contents(path, tables) == (schema.ARCHIVE_VERSION, tables, rows)


@pytest.mark.parametrize("writable", [False, True])
def test_it_looks_like_a_new_archive_and_only_a_writer_changes_the_file(path, tmp_path, writable):
    before = path.read_bytes()
    with Archive(tmp_path / "new.sqlite", writable=True) as new, new.transaction(write=False) as db:
        current = columns_of(db)
    with Archive(path, writable=writable) as archive, archive.transaction(write=False) as db:
        (key,) = archive.runs()
        assert (columns_of(db), archive.was_heard(key), archive.ending(key)) == (current, False, None)
    assert (path.read_bytes() != before) == writable


def test_an_upgrade_that_fails_leaves_the_old_format_whole(path):
    with closing(sqlite3.connect(path)) as db, db:  # a user's own index, under a name that the last step needs
        db.execute("CREATE INDEX revisions_by_time ON estimates (time_s)")
    before = contents(path)
    with pytest.raises(ArchiveError, match="revisions_by_time already exists"):
        Archive(path, writable=True)
    assert contents(path) == before


def test_an_upgrade_is_logged_once_and_nothing_else_is(path, version, tmp_path, caplog):
    for file, writable in ((tmp_path / "new.sqlite", True), (path, False), (path, True), (path, True)):
        with Archive(file, writable=writable):
            pass
    (line,) = caplog.messages
    assert f"{path}: upgraded from format {version} to {schema.ARCHIVE_VERSION}. This cannot be undone" in line


def test_a_station_settles_on_it_with_no_spacecraft(path):
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, exchange(station, [], 0, 6))
        assert status_of(station).settled
