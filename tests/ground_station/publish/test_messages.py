"""What a dashboard relies on: each message's wall clock, and each event's time and cause."""

import json
from collections import defaultdict

import pytest

from ground_station.station import Station
from protocol.messages import Event, Spin
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, messages_in, transmitter_for, work_off


def flown(archive, hours, speed=None, **settings):
    station, published = Station(archive, "gpb1"), []
    transmitter = transmitter_for(hours, speed=speed, scenario=scenario_from({"gyro": [{"number": 1}], **settings}))
    now_s = deliver(transmitter, station, analyse=True, published=published)
    return station, now_s, published


def test_each_message_has_one_wall_clock_however_often_it_goes_out(archive):
    saturations = [{"start_hours": 0.1, "hours": 0.05}]
    station, now_s, published = flown(archive, 0.3, faults={"saturations": saturations})
    published += work_off(station, now_s, surveys=True) + station.step(now_s + 11) + station.step(now_s + 12)
    restarted = Station(archive, "gpb1")
    again = work_off(restarted, 0, surveys=True) + restarted.step(11)
    clocks = defaultdict(set)
    for publication in published + again:
        message = json.loads(publication.payload)
        wall_clock = message.pop("published_utc")
        assert wall_clock, publication.topic
        if "/gyro1/" in publication.topic and "history" not in publication.topic:  # a restart builds that anew
            clocks[publication.topic, json.dumps(message)].add(wall_clock)
    assert [topic for (topic, _), distinct in clocks.items() if len(distinct) > 1] == []
    estimates = {one for one in again if "/estimate/" in one.topic and one.retain}
    assert (len(estimates), estimates - set(published)) == (5, set())
    assert not any(spin.late for spin in messages_in(published, Spin))
    raised, cleared = (event for event in messages_in(published, Event) if event.alarm == "clipping")
    assert (raised.cause, cleared.detail) == (None, "the converter no longer clips")


@pytest.mark.parametrize("speed", [None, 200])
@pytest.mark.parametrize("hours", [0.5, 3])
@pytest.mark.slow
def test_an_outage_is_archived_with_its_interval(archive, speed, hours):
    flown(archive, hours + 0.5, speed, faults={"outages": [{"start_hours": 1 / 12, "hours": hours}]})
    raised, cleared = archive.events(archive.runs()[0])
    assert [(one.state, one.cause) for one in (raised, cleared)] == [("raised", "link"), ("cleared", "link")]
    assert 300 < raised.time_s <= 900  # it takes 32 packets to tell
    assert cleared.time_s == pytest.approx(300 + 3600 * hours, abs=300 if speed is None else 120)


def test_a_gap_in_the_schedule_has_another_cause(archive):
    flown(archive, 5, schedule={"gaps": [{"start_hours": 0.25, "hours": 3.1}]})
    raised, cleared = archive.events(archive.runs()[0])
    assert (raised.cause, cleared.cause) == ("no_data", "no_data")
    assert raised.time_s == pytest.approx(900 + 7200, abs=10)
    assert cleared.time_s == pytest.approx(3.35 * 3600, abs=20)
