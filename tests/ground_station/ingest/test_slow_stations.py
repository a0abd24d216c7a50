"""How long the spacecraft waits for a station that has gone quiet."""

import pytest

from ground_station.station import Station
from protocol.messages.command_args import Pause
from protocol.topics import Received
from spacecraft_sim.downlink.delivery import WINDOW
from tests.support.in_memory import downlink, status_of, transmitter_for

TICKS_PER_S = 10


def fly(archive, gaps_s, then_s=0):
    """The station takes a step after each gap, and then no more. Returns it, and when the spacecraft was alone."""
    transmitter, station, alone_s, tick = transmitter_for(100), Station(archive, "gpb1"), [], 0

    def wait(seconds):
        nonlocal tick
        for _ in range(round(seconds * TICKS_PER_S)):
            tick += 1
            downlink(transmitter.step(tick / TICKS_PER_S), station)
            if not transmitter.has_ground:
                alone_s.append(tick / TICKS_PER_S)
                transmitter.clock.obey(Pause())  # only to keep the test short

    downlink(transmitter.greeting(), station)
    for gap_s in gaps_s:
        wait(gap_s)
        for p in station.step(tick / TICKS_PER_S):
            transmitter.hear(Received(p.topic, p.payload, False), tick / TICKS_PER_S)
    wait(then_s)
    return station, [at_s - sum(gaps_s) for at_s in alone_s]


def test_a_station_that_grows_slow_is_waited_for_and_sent_nothing_twice(archive):
    station, alone_s = fly(archive, [0, 1, 3, 8, 1, 1, 12, 1])
    assert (alone_s, status_of(station).duplicated) == ([], 0)
    assert status_of(station).received > 3 * WINDOW  # it was not simply left waiting


@pytest.mark.parametrize(
    ("gaps_s", "waited_s"),
    [([0, 1, 1], 5), ([0, 3], 12), ([0, 4, 15], 30), ([0, 3, *[0.5] * 12], 5)],
    ids=["prompt", "slow", "slowest", "prompt again"],
)
def test_a_station_that_is_gone_is_given_up(archive, gaps_s, waited_s):
    _, alone_s = fly(archive, gaps_s, then_s=31)
    assert alone_s[0] == pytest.approx(waited_s, abs=1.5 / TICKS_PER_S)
