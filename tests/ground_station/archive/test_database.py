import sqlite3

import pytest

from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from ground_station.archive.rows import Batch, RunKey
from tests.support.in_memory import flip_a_bit
from tests.support.stepped import an_anomaly, entries_for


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


def store(archive, *anomalies):
    keys = [RunKey(anomaly.craft, anomaly.run) for anomaly in anomalies]
    archive.store(Batch(opened=keys, entries=entries_for(anomalies)))
    return keys[0]


def test_each_anomaly_is_kept_as_it_was_last_known(archive):
    late, other_gyro = an_anomaly(id="b", latest_s=9000), an_anomaly(gyro=2)
    key = store(archive, late, an_anomaly(), other_gyro, an_anomaly(run="f" * 16, size=1))
    store(archive, refined := an_anomaly(kind="decay_step", size=1e-11))
    assert [list(archive.anomalies(key, gyro)) for gyro in (1, 2, 3)] == [[refined, late], [other_gyro], []]


def test_a_damaged_anomaly_is_named_and_left_out(archive):
    key = store(archive, an_anomaly(), whole := an_anomaly(id="b"))
    flip_a_bit(archive.path, "anomalies", "id = 'a'", b'"size":')
    assert list(archive.anomalies(key, 1)) == [whole]
    (damage,) = archive.take_damage()
    assert "an anomaly of gyroscope 1" in str(damage)
