"""Both ends joined in memory, on a clock that the test turns."""

import sqlite3
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ground_station.archive.database import Archive, ArchiveError, RunKey
from ground_station.archive.pruning import Limits
from ground_station.station import Station
from protocol.link.received import Received
from protocol.messages import GroundStatus
from protocol.packets import encode
from protocol.streams import Stream
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import Faults, scenario_from
from spacecraft_sim.simulator import Simulator, samples_in
from tests.support.checks import simulated

ONE_GYRO = scenario_from({"gyro": [{"number": 1}]})
FRAMES = "gpb/gpb1/downlink/gyro1/frame"


def transmitter_for(hours, faults=None, speed=None, seed=0):
    source = SimulatedSource(Simulator(ONE_GYRO, seed))
    return Transmitter(source, Radio(faults or Faults(), seed), speed=speed, end_sample=samples_in(hours))


def deliver(transmitter, station, now_s=0.0, uplink_works=lambda: True):
    for _ in range(20_000):
        now_s += 0.1
        for publication in transmitter.step(now_s) or []:
            if "truth" not in publication.topic:
                station.receive(Received(publication.topic, publication.payload, False))
        for publication in station.step(now_s):
            if "uplink" in publication.topic and uplink_works():
                transmitter.hear(Received(publication.topic, publication.payload, False), now_s)
        if transmitter.delivered:
            return now_s
    raise AssertionError("the run was never delivered")


def status_of(station):
    return GroundStatus.from_bytes(station.status(0).payload)


@pytest.fixture
def archive(tmp_path):
    with Archive(tmp_path / "a?b #1.sqlite", writable=True) as opened:
        yield opened


@settings(max_examples=15)
@given(st.tuples(*[st.floats(0, 0.7)] * 5), st.sampled_from([None, 100.0]), st.integers(0, 99))
def test_everything_arrives_once_through_any_link(tmp_path_factory, chances, speed, seed):
    faults = Faults(**dict(zip(("loss", "duplication", "reordering", "corruption"), chances, strict=False)))
    transmitter, random = transmitter_for(0.4, faults, speed, seed), np.random.default_rng(seed)
    with Archive(tmp_path_factory.mktemp("link") / "a.sqlite", writable=True) as archive:
        station = Station(archive, "gpb1")
        deliver(transmitter, station, uplink_works=lambda: random.random() >= chances[4])
        stored = archive.newest_first(RunKey("gpb1", station.run), Stream(1, "frame"))
        expected = Simulator(ONE_GYRO, seed).recording(1, 0.4).frames
        assert [payload for _, payload in stored][::-1] == list(map(encode, expected))
    assert (status_of(station).received, status_of(station).missing) == (144 + 36, 0)


def test_a_clean_link_sends_nothing_twice(archive):
    station = Station(archive, "gpb1")
    deliver(transmitter_for(3), station)
    assert status_of(station).model_dump(include={"duplicated", "corrupt", "recovered"}) == dict.fromkeys(
        ("duplicated", "corrupt", "recovered"), 0
    )


def test_a_slow_station_is_not_flooded_with_resends(archive):
    transmitter, station, queue = transmitter_for(3), Station(archive, "gpb1"), deque()
    for tick in range(3000):
        # The station acknowledges on time, but its messages reach it four seconds late.
        queue.append((transmitter.step(tick / 10) or []) if transmitter.has_ground else transmitter.greeting())
        for p in queue.popleft() if len(queue) > 40 else []:
            if "truth" not in p.topic:
                station.receive(Received(p.topic, p.payload, False))
        for p in station.step(tick / 10):
            transmitter.hear(Received(p.topic, p.payload, False), tick / 10)
        if transmitter.delivered:
            break
    assert transmitter.delivered
    assert status_of(station).duplicated == 0


def test_the_station_never_subscribes_to_the_truth(archive):
    from paho.mqtt.client import topic_matches_sub

    assert not any(topic_matches_sub(f, "gpb/gpb1/truth/gyro1") for f in Station(archive, "gpb1").filters)


def test_packets_with_no_spacecraft_status_are_taken_even_after_a_long_gap(archive):
    station, frames = Station(archive, "gpb1"), simulated(hours=24)[1].frames
    lone = replace(frames[0], index=10**6, start_sample=10**11)
    for second, frame in enumerate([*frames[:5], lone, *frames[5:8], *frames[-5:]]):
        station.receive(Received(FRAMES, encode(frame), False))
        station.step(0.5 * second)
    station.step(60)
    status = status_of(station)
    assert (status.received, status.corrupt, status.mission_time_s) == (13, 1, frames[-1].start_sample / 2200)


def test_pruning_keeps_the_day_and_does_not_ask_again(archive):
    station = Station(archive, "gpb1", limits=Limits(max_age_hours=1))
    now_s = deliver(transmitter_for(50), station)
    station.step(now_s + 2)
    key = RunKey("gpb1", station.run)
    hours = np.array(archive.starts(key, Stream(1, "frame")))[:, 1] / samples_in(1)
    assert 26 < hours[-1] - hours[0] < 29
    assert min(estimate.time_s for estimate in archive.estimates(key, 1)) > 19 * 3600

    restarted, repeat = Station(archive, "gpb1"), transmitter_for(50)
    deliver(repeat, restarted)
    assert (status_of(restarted).received, status_of(restarted).missing) == (status_of(station).received, 0)
    assert len(archive.starts(key, Stream(1, "frame"))) == len(hours)


def test_a_size_limit_drops_old_runs_first_and_bounds_the_file(archive):
    station, now_s = Station(archive, "gpb1", limits=Limits(max_bytes=6_000_000)), 0
    for seed in range(4):
        now_s = deliver(transmitter_for(8, seed=seed), station, now_s + 10)
    station.step(now_s + 2)
    held = [len(archive.starts(key, Stream(1, "snapshot"))) for key in archive.runs()]
    assert held[0] == 0
    assert held[-1] == Simulator(ONE_GYRO, 3).count("snapshot", samples_in(8))
    with archive.transaction() as db:
        assert db.execute("PRAGMA page_count").fetchone()[0] * 4096 < 8_000_000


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
