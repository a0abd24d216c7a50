"""What release 0.1.0 wrote in one commanded run must open whole in every release. Never regenerate these files.

The archive and the recording are of format 2. The run is 5.6 hours of `scenario.toml` with seed 0.
"""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.station import Station
from protocol.messages import CommandHistory, CommandResult
from protocol.messages.command_args import SetSpeed
from protocol.recording import load_recording
from protocol.streams import Stream
from protocol.topics import Received
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.commands.journal import Journal
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft
from tests.support.checks import archived_record
from tests.support.in_memory import downlink, messages_in, status_of, work_off

SAMPLES = Path(__file__).parent / "2"
KEY, BRANCH = RunKey("gpb1", "f84122e445cb4713"), "7fb1fa5caad30044"
COMMANDS = {
    "step": ("inject", {"kind": "frequency_step", "size": 5e-8}),
    "clip": ("saturate", {"hours": 0.02}),
    "window": ("set_window", {"window": "none"}),
    "burst": ("snapshot_burst", {"minutes": 56}),
    "fast": ("set_speed", {"speed": "max"}),
}
SENT_AGAIN = [
    {"id": "clip", "name": "saturate", "args": {"hours": 0.02}, "at_s": 7200},
    {"id": "fast", "name": "set_speed", "args": {"speed": "max"}},
    {"id": "step", "name": "pause"},  # the only one that is no true repeat
]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLES, tmp_path / "samples")


def packets(archive, kind):
    return [row.item for row in archive.in_order(KEY, Stream(1, kind))]


@pytest.mark.parametrize("writable", [False, True])
def test_the_archive_opens_whole(folder, writable):
    with Archive(folder / "archive.db", writable=writable) as archive:
        assert (archive.runs(), archive.branching(KEY).branch) == ([KEY], BRANCH)
        assert [len(packets(archive, kind)) for kind in ("frame", "snapshot", "ephemeris")] == [936, 174, 1]
        assert Counter(estimate.stage for estimate in archive.estimates(KEY, 1)) == {
            "interpolation": 936,
            "phase_difference": 932,
            "snapshot_fit": 174,
            "nelder_mead": 1,
            "coherent": 2,
        }
        for stage in ("nelder_mead", "coherent"):
            fit = archive.latest_estimate(KEY, 1, stage)
            assert (fit.quality, fit.frequency_hz) == ("ok", pytest.approx(79.3874583, abs=2e-7))
        (step,) = archive.anomalies(KEY, 1)
        assert (step.kind, step.size) == ("frequency_step", 5.0136276475909917e-8)
        assert [(event.alarm, event.state) for event in archive.events(KEY)] == [
            (alarm, state) for state in ("raised", "cleared") for alarm in ("clipping", "calibration")
        ]
        assert archive.history(KEY, 1).stages["interpolation"].time_s
        assert archive.take_damage() == []


def test_the_recording_opens_whole_with_the_window_of_each_frame(folder):
    with np.load(folder / "recording.npz") as arrays:
        assert arrays["format_version"] == 2
    recording = load_recording(folder / "recording.npz")
    assert (recording.run, len(recording.snapshots), len(recording.ephemerides)) == (KEY.run, 5, 1)
    assert [frame.window for frame in recording.frames] == ["hann"] * 9 + ["none"] * 9
    with Archive(folder / "archive.db") as archive:
        values = {frame.start_sample: frame.values for frame in packets(archive, "frame")}
        counts = {snapshot.start_sample: snapshot.counts for snapshot in packets(archive, "snapshot")}
    assert all(np.array_equal(frame.values, values[frame.start_sample]) for frame in recording.frames)
    assert all(np.array_equal(snapshot.counts, counts[snapshot.start_sample]) for snapshot in recording.snapshots)


def test_the_journal_opens_whole(folder):
    journal = Journal(folder / "journal.db", *KEY)
    saved = journal.named(BRANCH)
    journal.close()
    assert {record.id: (record.name, record.args) for record in saved.records} == COMMANDS
    assert saved.clock_sample == samples_in(5.6)


def test_the_run_is_carried_on_from_the_journal_into_the_archive(folder):
    simulator = Simulator(load_scenario(folder / "scenario.toml"), 0)
    spacecraft = Spacecraft(simulator, MissionClock(1, 0, samples_in(6.6)), journal=folder / "journal.db")
    with Archive(folder / "archive.db", writable=True) as archive, spacecraft:
        station, published = Station(archive, "gpb1"), []
        for tick in range(200):
            for order in SENT_AGAIN if tick == 100 else []:
                spacecraft.hear(Received("gpb/gpb1/command", json.dumps(order).encode(), False), tick / 10)
            if spacecraft.has_ground:  # which has named the branch
                spacecraft.clock.obey(SetSpeed(speed="max"))
            published += (sent := spacecraft.step(tick / 10) or [])
            downlink([publication for publication in sent if "command" not in publication.topic], station)
            for answer in station.step(tick / 10):
                if "uplink" in answer.topic:
                    spacecraft.hear(Received(answer.topic, answer.payload, False), tick / 10)
        status, added = status_of(station), packets(archive, "frame")[936:]
    assert (spacecraft.delivered, status.missing, status.conflicts) == (True, 0, 0)
    assert [frame.window for frame in added] == ["none"] * 36
    assert [(result.id, result.state) for result in messages_in(published, CommandResult)] == [("step", "refused")]
    history = messages_in(published, CommandHistory)[-1]
    assert history.branch == BRANCH
    assert [(record.id, record.state) for record in history.commands] == [(name, "executed") for name in COMMANDS]


@pytest.mark.slow
def test_a_run_of_an_earlier_release_keeps_its_results_and_gets_the_rest_of_its_record(folder):
    with Archive(folder / "archive.db") as archive:
        before = archived_record(archive)
    simulator = Simulator(load_scenario(folder / "scenario.toml"), 0)
    spacecraft = Spacecraft(simulator, MissionClock(None, 0, samples_in(9)), journal=folder / "journal.db")
    with Archive(folder / "archive.db", writable=True) as archive, spacecraft:
        station = Station(archive, "gpb1")
        for tick in range(200):
            downlink([sent for sent in spacecraft.step(tick / 10) or [] if "command" not in sent.topic], station)
            for answer in station.step(tick / 10):
                if "uplink" in answer.topic:
                    spacecraft.hear(Received(answer.topic, answer.payload, False), tick / 10)
        work_off(station, 20, surveys=True)
        after, status = archived_record(archive), status_of(station)
    assert (status.settled, len(after["spins"])) == (True, status.received)
    assert after["fits"][:3] == before["fits"]
    assert [(fit.time_s // 5850, fit.quality) for fit in after["fits"][3:] if fit.stage == "coherent"] == [
        (4, "ok"),
        (5, "ok"),
    ]
    assert [(one.id, one.withdrawn) for one in after["anomalies"]] == [(before["anomalies"][0].id, False)]
    assert after["polhodes"][-1].quality == "ok"
