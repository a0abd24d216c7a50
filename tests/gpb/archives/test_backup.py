import resource
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from ground_station.archive.database import Archive
from tests.support.rig import gpb
from tests.support.tools import ROOT

FORMATS = ROOT / "tests" / "formats"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FORMATS / "2" / "archive.db", tmp_path))


def dump(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone(), list(db.iterdump())


@pytest.mark.parametrize("version", ["1", "2"])
def test_the_copy_is_one_file_with_every_row_in_the_archives_own_format(tmp_path, version):
    path = shutil.copy(FORMATS / version / "archive.db", tmp_path)
    gpb("backup", path, tmp_path / "copy")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["archive.db", "copy"]
    assert dump(tmp_path / "copy") == dump(path)


def test_a_live_archive_is_copied_with_its_log_and_with_whole_commits(path, tmp_path):
    with Archive(path, writable=True) as archive, ThreadPoolExecutor() as pool:

        def commit_a_pair():
            with archive.transaction() as db:
                db.executemany("INSERT INTO set_aside VALUES (NULL, '', ?, '', x'')", ["a", "b"])

        commit_a_pair()
        copying = pool.submit(gpb, "backup", path, tmp_path / "copy")
        while not copying.done():
            commit_a_pair()
        copying.result()
    with closing(sqlite3.connect(tmp_path / "copy")) as db:
        counts = dict(db.execute("SELECT topic, count(*) FROM set_aside GROUP BY topic"))
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    assert counts["a"] == counts["b"] > 0


@pytest.mark.slow
def test_swapped_names_do_not_cost_the_archive(path, tmp_path):
    gpb("backup", path, copy := tmp_path / "copy")
    assert "is not a backup" in gpb("backup", copy, path, check=False).stderr
    with Archive(path, writable=True) as archive:
        assert "it is in use" in gpb("backup", copy, path, "--force", check=False).stderr
        archive.check_file()


@pytest.mark.parametrize("fault", ["damage", "no room"])
@pytest.mark.slow
def test_a_backup_that_fails_leaves_the_last_one(path, tmp_path, fault):
    gpb("backup", path, copy := tmp_path / "copy")
    before = copy.read_bytes()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    if fault == "damage":
        with path.open("r+b") as file:
            file.seek(100 * 4096)
            file.write(bytes(20 * 4096))
    result = gpb("backup", path, copy, check=False, preexec_fn=limit_files if fault == "no room" else None)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert ("is damaged" if fault == "damage" else "cannot copy") in result.stderr
    assert copy.read_bytes() == before
    assert sorted(file.name for file in tmp_path.iterdir()) == ["archive.db", "copy"]
