from collections import deque
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.station import Station
from protocol.packets import encode
from protocol.streams import Stream
from protocol.topics import Received
from spacecraft_sim.scenario import Faults
from spacecraft_sim.simulator import Simulator
from tests.support.checks import simulated
from tests.support.in_memory import FRAMES, ONE_GYRO, deliver, downlink, status_of, transmitter_for


@settings(max_examples=10)
@given(st.tuples(*[st.floats(0, 0.7)] * 5), st.sampled_from([None, 100.0]), st.integers(0, 99))
def test_everything_arrives_once_through_any_link(tmp_path_factory, chances, speed, seed):
    faults = Faults(**dict(zip(("loss", "duplication", "reordering", "corruption"), chances, strict=False)))
    transmitter, random = transmitter_for(0.4, faults, speed, seed), np.random.default_rng(seed)
    with Archive(tmp_path_factory.mktemp("link") / "a.sqlite", writable=True) as archive:
        station = Station(archive, "gpb1")
        deliver(transmitter, station, uplink_works=lambda: random.random() >= chances[4])
        stored = archive.in_order(RunKey("gpb1", status_of(station).run), Stream(1, "frame"))
        expected = Simulator(ONE_GYRO, seed).recording(1, 0.4).frames
        assert [row.payload for row in stored] == list(map(encode, expected))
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
        if len(queue) > 40:
            downlink(queue.popleft(), station)
        for p in station.step(tick / 10):
            transmitter.hear(Received(p.topic, p.payload, False), tick / 10)
        if transmitter.delivered:
            break
    assert transmitter.delivered
    assert status_of(station).duplicated == 0


def test_the_station_never_subscribes_to_the_truth(archive):
    from paho.mqtt.client import topic_matches_sub

    assert not any(topic_matches_sub(f, "gpb/gpb1/truth/gyro1") for f in Station(archive, "gpb1").ingest.inbox.filters)


def test_packets_with_no_spacecraft_status_are_taken_even_after_a_long_gap(archive):
    station, frames = Station(archive, "gpb1"), simulated(hours=24)[1].frames
    lone = replace(frames[0], index=10**6, start_sample=10**11)
    for second, frame in enumerate([*frames[:5], lone, *frames[5:8], *frames[-5:]]):
        station.ingest.inbox.put(Received(FRAMES, encode(frame), False))
        station.step(0.5 * second)
    station.step(60)
    status = status_of(station)
    assert (status.received, status.corrupt, status.mission_time_s) == (13, 1, frames[-1].start_sample / 2200)
