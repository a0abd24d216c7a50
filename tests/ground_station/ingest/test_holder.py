"""Two spacecraft under one craft name."""

import pytest

from ground_station.station import Station
from protocol.errors import GpbError
from protocol.messages import Branching, Event, Log
from protocol.messages.status import GONE_AFTER_S
from tests.support.in_memory import downlink, exchange, messages_in, status_of, transmitter_for


def flying(seed=0):
    return transmitter_for(100, speed=20, seed=seed)


def clashes(published):
    return [event.state for event in messages_in(published, Event) if event.alarm == "clash"]


@pytest.mark.parametrize(("seed", "stall_s"), [(1, 0), (1, 3), (1, 15), (0, 0), (0, 3)])
@pytest.mark.slow
def test_the_first_keeps_the_station_through_a_stall_and_both_ends_report_the_second(archive, seed, stall_s):
    station, first, second, published = Station(archive, "gpb1"), flying(), flying(seed), []
    now_s = exchange(station, [first], 0, 2)
    now_s = exchange(station, [second], now_s, stall_s, published)
    with pytest.raises(GpbError, match=r"another spacecraft is live .* --craft NAME"):
        exchange(station, [second, first], now_s, 2, published)
    (alarm,) = [alarm for alarm in status_of(station).alarms if alarm.alarm == "clash"]
    assert second.source.run in alarm.detail
    assert not second.status(online=False).retain
    downlink([second.status(online=False)], station)
    exchange(station, [first], now_s + 2, 32, published)
    status = status_of(station)
    assert (status.run, status.corrupt, status.missing, status.alarms) == (first.source.run, 0, 0, [])
    assert (clashes(published), len(archive.runs())) == (["raised", "cleared"], 1)


@pytest.mark.parametrize(
    ("seed", "fate", "waited_s"), [(1, "farewell", 0), (1, "will", 0), (1, "silence", GONE_AFTER_S), (0, "silence", 5)]
)
def test_the_next_spacecraft_is_followed_once_the_first_has_gone(archive, seed, fate, waited_s):
    station, first, second, published = Station(archive, "gpb1"), flying(), flying(seed), []
    now_s = exchange(station, [first], 0, 2)
    downlink({"farewell": [first.status(online=False)], "will": [first.last_will()], "silence": []}[fate], station)
    now_s = exchange(station, [second], now_s, waited_s - 1, published)
    assert (status_of(station).run, second.has_ground) == (first.source.run, False)
    exchange(station, [second], now_s, 4, published)
    assert (status_of(station).run, second.has_ground, clashes(published)) == (second.source.run, True, [])
    assert (status_of(station).missing, status_of(station).corrupt) == (0, 0)


def test_a_clash_that_comes_again_is_in_the_log_again(archive):
    station, first, published = Station(archive, "gpb1"), transmitter_for(1, speed=1e-3), []
    now_s = exchange(station, [first], 0, 2)
    for _ in range(2):  # the clock all but stands still, so the events are alike
        downlink(flying(1).greeting(), station)
        now_s = exchange(station, [first], now_s, 32, published)
    logged = [event.state for event in messages_in(published, Log)[-1].events if event.alarm == "clash"]
    assert logged == ["raised", "cleared"] * 2


def test_a_stations_own_absence_is_not_the_spacecrafts(archive):
    station, first, second = Station(archive, "gpb1"), flying(), flying(1)
    now_s = exchange(station, [first], 0, 2)
    with pytest.raises(GpbError, match="another spacecraft"):
        exchange(station, [second, first], now_s + 2 * GONE_AFTER_S, 3)
    assert [key.run for key in archive.runs()] == [first.source.run]


def test_no_packet_is_taken_while_it_could_be_of_another_history_of_commands(archive):
    station, first, second = Station(archive, "gpb1"), flying(), transmitter_for(0.1)
    now_s = exchange(station, [first], 0, 2)
    received, second.source.branching = status_of(station).received, Branching("a" * 16, 0.0)
    downlink(second.step(now_s), station)
    station.step(now_s)
    assert (status_of(station).received, status_of(station).corrupt) == (received, 0)


def test_a_spacecraft_that_takes_a_new_boot_is_not_its_own_rival(archive):
    station, transmitter = Station(archive, "gpb1"), flying()
    now_s = exchange(station, [transmitter], 0, 2)
    transmitter.start_again_at(transmitter.clock.sample)
    exchange(station, [transmitter], now_s, 0.5)
    assert transmitter.has_ground


def test_with_no_station_the_later_spacecraft_gives_way():
    first, second = flying(), flying(1)
    with pytest.raises(GpbError, match="another spacecraft"):
        exchange(None, [first, second], 0, 2)
    assert first.clock.sample > second.clock.sample == 0
    exchange(None, [first], 2, 2)
