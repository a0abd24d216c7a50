"""Files that format version 1 wrote must open whole in every release. Never regenerate them."""

import shutil
from pathlib import Path

import pytest

from gpb.archives.export import to_recording
from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.messages import GroundStatus
from protocol.packets import encode
from protocol.recording import load_recording
from spacecraft_sim.scenario import load_scenario
from tests.support.checks import last_estimates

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
        held = to_recording(archive, key, 2)
        assert len(list(archive.estimates(key, 2))) >= 10
        assert GroundStatus.from_bytes(Station(archive, "gpb1").status(0).payload).received == 5
    assert list(map(encode, [*held.frames, *held.snapshots])) == list(
        map(encode, [*recording.frames, *recording.snapshots])
    )
