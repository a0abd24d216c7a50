"""The archive as a file that others can move, copy over, or keep in a folder that we may not write to."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.messages import Acknowledgement, Event, GroundStatus
from protocol.streams import Stream
from protocol.topics import Received
from tests.support.in_memory import (
    deliver,
    messages_in,
    status_of,
    transmitter_for,
    work_off,
)


def other_archive(path, hours=0.05):
    with Archive(path, writable=True) as archive:
        deliver(transmitter_for(hours, seed=5), Station(archive, "gpb1"))
    return path


def count_packets(path):
    with Archive(path) as archive:
        return sum(
            len(archive.starts(key, Stream(1, kind))) for key in archive.runs() for kind in ("frame", "snapshot")
        )


def delete_all(path):
    for file in path.parent.glob(f"{path.name}*"):
        file.unlink()


MISHAPS = {
    "deleted": lambda path: path.unlink(),
    "deleted with its log": delete_all,
    "log deleted": lambda path: Path(f"{path}-wal").unlink(),
    "moved": lambda path: path.rename(path.with_name("moved")),
    "replaced": lambda path: other_archive(path.with_name("other")).replace(path),
}


def suffer(folder, mishap):
    """Returns what the station published after the mishap, with more packets waiting."""
    with Archive(folder / "a.sqlite", writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, now_s := deliver(transmitter_for(1), station))
        with closing(sqlite3.connect(archive.path)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # as happens by itself every few megabytes
        station.step(now_s)
        assert status_of(station).settled
        mishap(archive.path)
        for publication in transmitter_for(2).step(0):
            station.ingest.inbox.put(Received(publication.topic, publication.payload, False))
        published = station.step(now_s + 1)
    assert messages_in(published, Acknowledgement) == []
    (event,), (status,) = messages_in(published, Event), messages_in(published, GroundStatus)
    assert (event.alarm, event.state, status.settled) == ("archive", "raised", False)
    return str(station.fatal)


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.slow
def test_a_file_that_goes_is_noticed_before_anything_is_acknowledged_and_is_rescued(tmp_path, mishap):
    assert "a.rescued1.sqlite" in suffer(tmp_path, MISHAPS[mishap])
    assert count_packets(tmp_path / "a.rescued1.sqlite") == 324
    if mishap == "replaced":
        assert count_packets(tmp_path / "a.sqlite") == 18 + 5


@pytest.mark.parametrize("hours", [None, 0.05, 3], ids=["emptied", "smaller", "larger"])
@pytest.mark.slow
def test_a_copy_onto_the_file_is_noticed_and_left_unharmed(tmp_path, hours):
    content = other_archive(tmp_path / "other", hours).read_bytes() if hours else b""
    assert "overwritten" in suffer(tmp_path, lambda path: path.write_bytes(content))
    assert (tmp_path / "a.sqlite").read_bytes() == content
    assert not (tmp_path / "a.sqlite-wal").exists()


def test_another_programs_checkpoint_and_vacuum_are_no_fault(archive):
    station = Station(archive, "gpb1")
    now_s = deliver(transmitter_for(0.5), station)
    with closing(sqlite3.connect(archive.path, isolation_level=None)) as db:
        for statement in ("PRAGMA wal_checkpoint", "VACUUM", "PRAGMA wal_checkpoint(TRUNCATE)"):
            db.execute(statement).fetchall()
            station.step(now_s)
    work_off(station, deliver(transmitter_for(1), station, now_s + 10))
    assert archive.foreign_writes > 0
    assert (station.fatal, status_of(station).settled, status_of(station).received) == (None, True, 324)


def test_commits_are_synced_in_full(archive):
    with archive.transaction() as db:
        assert [db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("synchronous", "fullfsync")] == [2, 1]


@contextmanager
def read_only(folder):
    """Permissions do not bind root, so root reads as nobody."""
    for file in folder.iterdir():
        file.chmod(0o444)
    folder.chmod(0o555)
    is_root = os.geteuid() == 0
    if is_root:
        os.setresuid(65534, 65534, 0)
    try:
        yield
    finally:
        if is_root:
            os.setresuid(0, 0, 0)
        folder.chmod(0o755)


@pytest.mark.parametrize("sides", [(), ("-wal",), ("-wal", "-shm")], ids=["closed", "log", "killed"])
@pytest.mark.parametrize("may_write", [True, False])
def test_reading_works_in_any_folder_and_leaves_nothing(tmp_path, sides, may_write):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Archive(tmp_path / "a", writable=True) as archive:
            deliver(transmitter_for(0.05), Station(archive, "gpb1"))
            for suffix in ("", *sides):
                shutil.copy(tmp_path / f"a{suffix}", folder)
        if not sides:
            shutil.copy(tmp_path / "a", folder)
        before = {file.name: file.read_bytes() for file in folder.iterdir() if file.name != "a-shm"}
        with contextlib.nullcontext() if may_write else read_only(folder):
            assert count_packets(folder / "a") == 18 + 5
        assert sorted(file.name for file in folder.iterdir()) == sorted(f"a{suffix}" for suffix in ("", *sides))
        assert {name: (folder / name).read_bytes() for name in before} == before
