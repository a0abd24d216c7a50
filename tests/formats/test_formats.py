"""Files that format version 1 wrote must open whole in every release. Never regenerate them."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gpb.archives.export import Selection, export
from ground_station.archive import schema
from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.packets import encode
from protocol.recording import load_recording
from protocol.streams import Stream
from spacecraft_sim.scenario import load_scenario
from tests.support.checks import archived_record, last_estimates
from tests.support.in_memory import deliver, status_of, transmitter_for, work_off

SAMPLES = Path(__file__).parent / "1"


def test_the_scenario_still_names_the_same_run():
    assert load_scenario(SAMPLES / "scenario.toml").run_id(0) == load_recording(SAMPLES / "recording.npz").run


def test_the_recording_opens_and_gives_its_frequency():
    recording = load_recording(SAMPLES / "recording.npz")
    assert (len(recording.frames), len(recording.snapshots), len(recording.ephemerides)) == (4, 1, 1)
    assert last_estimates(recording)["phase_difference"].frequency_hz == pytest.approx(61.81765, abs=2e-4)


def test_the_archive_holds_that_recording_and_a_station_resumes_from_it(tmp_path):
    recording = load_recording(SAMPLES / "recording.npz")
    with Archive(Path(shutil.copy(SAMPLES / "archive.db", tmp_path)), writable=True) as archive:
        (key,) = archive.runs()
        export(archive, Selection(key, [2]), exported := tmp_path / "held.npz", None, force=False)
        held = load_recording(exported)
        assert len(list(archive.estimates(key, 2))) >= 10
        assert Station(archive, "gpb1").status(0).received == 5
    assert list(map(encode, [*held.frames, *held.snapshots])) == list(
        map(encode, [*recording.frames, *recording.snapshots])
    )


@pytest.mark.slow
def test_its_run_is_carried_on_to_a_whole_record(tmp_path):
    scenario = load_scenario(SAMPLES / "scenario.toml")
    with Archive(Path(shutil.copy(SAMPLES / "archive.db", tmp_path)), writable=True) as archive:
        before, station = archived_record(archive, gyro=2), Station(archive, "gpb1")
        work_off(station, deliver(transmitter_for(7.2, scenario=scenario), station))
        status, record = status_of(station), archived_record(archive, gyro=2)
        assert len(archive.runs()) == 1
    assert (len(before["fits"]), [fit for fit in before["fits"] if fit not in record["fits"]]) == (2, [])
    assert (status.settled, status.missing, len(record["spins"])) == (True, 0, status.received)
    fits = [fit for fit in record["fits"] if fit.stage == "coherent"]
    assert [fit.time_s // 5850 for fit in fits[-4:]] == [1, 2, 3, 4]
    assert (fits[-1].quality, fits[-1].frequency_hz) == ("ok", pytest.approx(61.81765, abs=2e-4))


def contents(path):
    """Every row of format 1, in format 1's columns."""
    widths = {"runs": 4, "packets": 6, "pruned": 4, "estimates": 5, "histories": 3, "set_aside": 5}
    with closing(sqlite3.connect(path)) as db:
        rows = {table: [row[:width] for row in db.execute(f"SELECT * FROM {table}")] for table, width in widths.items()}
        return db.execute("PRAGMA user_version").fetchone()[0], rows


def test_a_reader_leaves_the_archive_as_it_is_and_a_writer_migrates_it_whole(tmp_path):
    path = Path(shutil.copy(SAMPLES / "archive.db", tmp_path))
    _, before = contents(path)
    with Archive(path) as archive:
        (key,) = archive.runs()
        estimates, history = list(archive.estimates(key, 2)), archive.history(key, 2)
        assert (list(archive.events(key)), list(archive.anomalies(key, 2)), archive.take_damage()) == ([], [], [])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [(SAMPLES / "archive.db").read_bytes()]

    with Archive(path, writable=True) as archive:
        assert (list(archive.estimates(key, 2)), archive.history(key, 2)) == (estimates, history)
    assert contents(path) == (schema.ARCHIVE_VERSION, before)
    assert len(estimates) == len(before["estimates"])


def test_migration_forgets_the_pruning_of_a_stream_that_has_no_packet_left(tmp_path):
    path = Path(shutil.copy(SAMPLES / "archive.db", tmp_path))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM packets WHERE kind = 'snapshot' OR (kind = 'frame' AND number = 0)")
        db.execute("INSERT INTO pruned SELECT id, 2, 'frame', '[[0, 1]]' FROM runs")
        db.execute("INSERT INTO pruned SELECT id, 2, 'snapshot', '[[0, 1]]' FROM runs")
    with Archive(path, writable=True) as archive:
        (key,) = archive.runs()
        assert [len(archive.indices(key, Stream(2, kind))) for kind in ("frame", "snapshot")] == [4, 0]
