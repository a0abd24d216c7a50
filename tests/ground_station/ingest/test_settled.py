"""A station is settled only when nobody could know of more packets than it holds."""

import pytest

from ground_station.station import Station
from protocol.messages.status import SILENT_AFTER_S
from tests.support.in_memory import deliver, downlink, exchange, flip_a_bit, status_of, transmitter_for, work_off


def settles(station, now_s):
    """Give it time to miss a spacecraft and to find the data quiet, and let it do all of its work."""
    station.step(now_s)
    work_off(station, now_s + 16)
    return status_of(station).settled


def packets_alone():
    transmitter, sent = transmitter_for(0.05), []
    while not transmitter.clock.finished:
        sent += transmitter.step(0)
    return [publication for publication in sent if "downlink" in publication.topic]


@pytest.mark.parametrize("fate", ["farewell", "last will", "silence"])
def test_it_needs_the_last_word_of_a_spacecraft_that_was_heard_also_after_a_restart(archive, fate):
    station, transmitter = Station(archive, "gpb1"), transmitter_for(1, speed=100)
    now_s = exchange(station, [transmitter], 0, 1)
    words = {"farewell": [transmitter.status(online=False)], "last will": [transmitter.last_will()], "silence": []}
    downlink(words[fate], station)
    assert (settles(station, now_s), status_of(station).missing) == (fate == "farewell", 0)
    assert settles(Station(archive, "gpb1"), 0) == (fate == "farewell")


@pytest.mark.parametrize("heard", [True, False], ids=["heard", "only its will"])
def test_a_later_start_that_died_undoes_the_last_word(archive, heard):
    station = Station(archive, "gpb1")
    assert settles(station, now_s := deliver(transmitter_for(0.05), station))
    later = transmitter_for(1)
    downlink([*later.greeting() * heard, later.last_will()], station)
    assert not settles(station, now_s + 16)
    assert not settles(Station(archive, "gpb1"), 0)


def test_a_last_word_that_lists_more_than_is_stored_outlives_a_restart(archive):
    station, transmitter = Station(archive, "gpb1"), transmitter_for(0.1)
    downlink(transmitter.greeting(), station)
    while not transmitter.clock.finished:
        transmitter.step(0)
    downlink([transmitter.status(online=False)], station)
    station.step(0)
    assert status_of(Station(archive, "gpb1")).missing == 36 + 9


def test_a_damaged_last_word_is_no_proof_that_the_run_is_whole(archive):
    station = Station(archive, "gpb1")
    assert settles(station, deliver(transmitter_for(0.05), station))
    flip_a_bit(archive.path, "endings", "run_id = 1")
    assert [settles(Station(archive, "gpb1"), 0) for _ in range(2)] == [False, False]


def test_packets_with_no_spacecraft_settle_once_one_has_had_time_to_speak(archive):
    station = Station(archive, "gpb1")
    downlink(packets_alone(), station)
    assert settles(station, 0)
    restarted = Station(archive, "gpb1")
    for now_s, is_settled in ((0, False), (SILENT_AFTER_S - 0.1, False), (SILENT_AFTER_S, True)):
        work_off(restarted, now_s)
        assert status_of(restarted).settled == is_settled


def test_a_hole_in_packets_with_no_spacecraft_is_not_settled(archive):
    station, packets = Station(archive, "gpb1"), packets_alone()
    packets.remove([packet for packet in packets if packet.topic.endswith("frame")][3])
    downlink(packets, station)
    assert (settles(station, 0), status_of(station).missing) == (False, 1)


@pytest.mark.parametrize("comes_first", [True, False])
@pytest.mark.parametrize(("seed", "is_settled"), [(0, False), (1, True)], ids=["of this run", "of another"])
def test_a_retained_will_shows_that_its_run_had_a_spacecraft(archive, seed, is_settled, comes_first):
    station, parts = Station(archive, "gpb1"), [[transmitter_for(1, seed=seed).last_will()], packets_alone()]
    for part in parts if comes_first else reversed(parts):
        downlink(part, station)
        station.step(0)
    assert settles(station, 0) == is_settled
    assert settles(Station(archive, "gpb1"), 0) == is_settled
