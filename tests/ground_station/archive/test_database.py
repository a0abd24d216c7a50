import sqlite3

import pytest

from ground_station.archive.database import Archive
from ground_station.archive.errors import ArchiveError


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("CREATE TABLE mine (x)", "not a gpb archive"),
        (f"PRAGMA application_id = {0x47504241}; PRAGMA user_version = 9", "format 9"),
    ],
)
def test_another_database_is_left_alone(tmp_path, script, cause):
    path = tmp_path / "other.sqlite"
    database = sqlite3.connect(path)
    database.executescript(script)
    database.close()
    before = path.read_bytes()
    with pytest.raises(ArchiveError, match=cause):
        Archive(path, writable=True)
    assert path.read_bytes() == before
