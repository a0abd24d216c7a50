"""A status has no CRC. A damaged one must not turn a real packet away and let a false one take its index."""

import json
from dataclasses import replace
from itertools import product

import pytest

from ground_station.archive.rows import RunKey
from ground_station.station import Station
from protocol.messages import Branching
from protocol.packets import encode
from protocol.streams import Stream
from protocol.topics import Received
from spacecraft_sim.simulator import Simulator
from tests.support.in_memory import FRAMES, ONE_GYRO, transmitter_for

OTHER = "f" * 16
DAMAGES = (
    {"boot": OTHER},
    {"run": OTHER},
    {"branch": OTHER},
    {"branch": None},
    {"branched_s": 0},
    {"online": False},
    {"started_utc": OTHER},
)


@pytest.fixture(scope="module")
def frames():
    return Simulator(ONE_GYRO, 0).recording(1, 0.4).frames


def status(branching=None, **changes):
    transmitter = transmitter_for(1)
    transmitter.source.branching = branching
    publication = transmitter.status()
    fields = json.loads(publication.payload) | {"boot": "first", "started_utc": "1", "mission_time_s": 1500} | changes
    return Received(publication.topic, json.dumps(fields).encode(), False)


def packet(frame, **changes):
    return Received(FRAMES, encode(replace(frame, **changes)), False)


def hear(station, *messages, now_s=0.0):
    for message in messages:
        station.ingest.inbox.put(message)
        station.step(now_s)


def stored(archive):
    return [row.payload for row in archive.in_order(RunKey("gpb1", ONE_GYRO.run_id(0)), Stream(1, "frame"))]


@pytest.mark.parametrize("branching", [None, Branching("a" * 16, 0.0)], ids=["plain", "commanded"])
def test_no_two_damaged_statuses_let_a_false_packet_take_a_real_ones_place(archive, frames, branching):
    station, honest = Station(archive, "gpb1"), status(branching)
    pairs = list(zip(frames, product(DAMAGES, repeat=2), strict=False))
    for frame, damages in pairs:
        damaged = [status(branching, **damage) for damage in damages]
        hear(station, honest, honest, *damaged, packet(frame), honest, packet(frame, roll_rad=0.123))
    assert stored(archive) == [encode(frame) for frame, _ in pairs]


def test_a_restart_on_another_branch_is_still_refused(archive, frames):
    station, first = Station(archive, "gpb1"), status(Branching("a" * 16, 0.0))
    second = status(Branching("b" * 16, 0.0), boot="second", started_utc="2")
    will = status(Branching("a" * 16, 0.0), online=False, last_will=True)
    hear(station, first, first, packet(frames[0]), will, second, second, packet(frames[1]))
    assert stored(archive) == [encode(frames[0])]


def test_a_packet_that_waits_for_a_status_keeps_its_index(archive, frames):
    station, frame = Station(archive, "gpb1"), frames[100]
    hear(station, status(mission_time_s=0), packet(frame), packet(frame, start_sample=500_000), status())
    assert stored(archive) == [encode(frame)]


def test_a_false_packet_from_the_future_keeps_the_real_one_waiting_only_until_it_is_refused(archive, frames):
    station, frame = Station(archive, "gpb1"), frames[0]
    hear(station, status(), packet(frame, start_sample=10**10), packet(frame), now_s=0.0)
    hear(station, status(), now_s=2.5)
    assert stored(archive) == [encode(frame)]
