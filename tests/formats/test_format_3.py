"""An archive of format 3 must open whole in every release. Never regenerate it.

The run is 2.4 hours of `scenario.toml` with seed 0.
"""

import shutil
from pathlib import Path

import pytest

from gpb.history import read
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.station import Station
from protocol.messages import Estimate
from spacecraft_sim.scenario import load_scenario
from tests.support.checks import archived_record, assert_same_record
from tests.support.in_memory import messages_in, status_of, work_off

SAMPLES = Path(__file__).parent / "3"
KEY = RunKey("gpb1", "f4f102f2a2f9c18f")


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(SAMPLES / "archive.db", tmp_path))


@pytest.mark.parametrize("writable", [False, True])
def test_the_archive_opens_whole(path, writable):
    with Archive(path, writable=writable) as archive:
        record = archived_record(archive)
        assert (archive.runs(), archive.ending(KEY).mission_time_s) == ([KEY], 8640)
        assert [len(record[name]) for name in ("fits", "spins", "polhodes", "flux_maps")] == [4, 558, 2, 2]
        assert archive.latest_estimate(KEY, 1, "coherent").frequency_hz == 79.38746014670278
        assert (len(list(archive.events(KEY))), archive.take_damage()) == (4, [])
    assert len(read(path, "interpolation")["time_s"]) == 468
    assert load_scenario(SAMPLES / "scenario.toml").run_id(0) == KEY.run


def test_a_station_settles_on_it_from_its_saved_state_and_keeps_its_stamps(path):
    with Archive(path, writable=True) as archive:
        before, station = archived_record(archive), Station(archive, "gpb1")
        published = work_off(station, 0, fits=False)
        assert status_of(station).settled
        assert_same_record(archived_record(archive), before)
    (fit,) = {one.published_utc for one in messages_in(published, Estimate) if one.stage == "coherent"}
    assert fit.startswith("2026-12-30")
