"""Alarms are judged in mission time, whatever the order of arrival."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ground_station.archive.database import Archive
from ground_station.pipeline.alarms import Alarms, LimitCheck
from ground_station.station import Station
from protocol.messages import (
    Event,
)
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, messages_in, transmitter_for, work_off

SATURATION = {"saturations": [{"start_hours": 0.35, "hours": 0.1}]}


def saturated(**faults):
    return scenario_from({"gyro": [{"number": 1}], "faults": SATURATION | faults})


def signal_events(events):
    return [(e.alarm, e.state, e.time_s) for e in events if e.alarm in ("clipping", "calibration", "phase_jump")]


def run(folder, scenario, speed=100.0, restart_at_hours=None):
    published, now_s = [], 0.0
    with Archive(folder / "a.sqlite", writable=True) as archive:
        for hours in (restart_at_hours, 0.7) if restart_at_hours else (0.7,):
            station = Station(archive, "gpb1")
            transmitter = transmitter_for(hours, speed=speed, scenario=scenario)
            now_s = deliver(transmitter, station, now_s + 10, analyse=True, published=published)
            published += work_off(station, now_s, fits=False)
        stored = list(archive.events(archive.runs()[0]))
    assert signal_events(stored) == signal_events(messages_in(published, Event))
    return signal_events(stored)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    events = run(tmp_path_factory.mktemp("undisturbed"), saturated())
    clipping = [(state, round(time_s)) for alarm, state, time_s in events if alarm == "clipping"]
    assert clipping == [("raised", 1261), ("cleared", 1661)]
    return events


@pytest.mark.parametrize(
    "faults",
    [
        {"outages": [{"start_hours": 0.11, "hours": 0.29}]},
        {"outages": [{"start_hours": 0.3, "hours": 0.25}]},
        {"loss": 0.5, "reordering": 0.5, "duplication": 0.2},
    ],
    ids=["an outage that ends inside it", "one that hides it", "a bad link"],
)
@pytest.mark.parametrize("speed", [100.0, None])
@pytest.mark.slow
def test_a_saturation_gives_the_same_events_through_any_link(tmp_path, undisturbed, faults, speed):
    assert run(tmp_path, saturated(**faults), speed) == undisturbed


@pytest.mark.parametrize("hours", [0.4, 0.455, 0.6])
@pytest.mark.slow
def test_a_restart_neither_repeats_an_event_nor_forgets_one(tmp_path, undisturbed, hours):
    assert run(tmp_path, saturated(), restart_at_hours=hours) == undisturbed


@given(st.lists(st.booleans(), min_size=1, max_size=40).flatmap(lambda bad: st.permutations(list(enumerate(bad)))))
def test_what_is_active_follows_the_newest_checks_before_they_are_judged(arrivals):
    alarms = Alarms("gpb1", None, 1)
    for second, is_bad in arrivals:
        alarms.note([LimitCheck(second, "clipping", "clipped" if is_bad else None)])
    foreseen = alarms.active()
    assert alarms.take_events() == []
    alarms.judge_until(math.inf)
    assert foreseen == alarms.active()
    assert bool(foreseen) == any(is_bad for _, is_bad in sorted(arrivals)[-6:])
