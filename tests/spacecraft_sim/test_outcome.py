"""What a spacecraft says at its end."""

import pytest

from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.errors import GpbError
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.service import report_outcome
from tests.support.in_memory import deliver, exchange, status_of, transmitter_for


@pytest.fixture
def station(tmp_path):
    with Archive(tmp_path / "ground.sqlite", writable=True) as archive:
        yield Station(archive, "gpb1", gyros=[1])


def test_a_station_that_fell_silent_is_an_error_even_if_another_has_the_run(station, tmp_path):
    transmitter = transmitter_for(0.1, speed=100)
    now_s = exchange(None, [transmitter], exchange(station, [transmitter], 0, 1), 6)
    assert (transmitter.clock.finished, transmitter.is_awaited, transmitter.delivered) == (True, False, False)
    with Archive(tmp_path / "other.sqlite", writable=True) as archive:
        deliver(transmitter, Station(archive, "gpb1"), now_s)
    status = status_of(station)
    with pytest.raises(GpbError, match=rf"{status.station}' fell silent, .* {45 - status.received} packets"):
        report_outcome(transmitter)


def test_a_station_that_has_the_run_may_leave(station, caplog):
    transmitter = transmitter_for(0.1)
    exchange(None, [transmitter], deliver(transmitter, station), 6)
    report_outcome(transmitter)
    assert (transmitter.has_ground, transmitter.delivered, caplog.text) == (False, True, "")


def test_a_station_is_given_time_to_answer_after_the_spacecraft_was_cut_off(station):
    transmitter = transmitter_for(0.1, speed=100)
    now_s = exchange(station, [transmitter], 0, 1)
    transmitter.greeting()
    exchange(None, [transmitter], now_s + 60, 3)
    assert (transmitter.clock.finished, transmitter.is_awaited) == (True, True)


@pytest.mark.parametrize(("has_station", "whose"), [(False, "this run"), (True, "gyroscope 2, 3, 4")])
def test_what_nobody_stored_is_a_warning(station, caplog, has_station, whose):
    transmitter = transmitter_for(0.05, scenario=scenario_from({}))
    exchange(station if has_station else None, [transmitter], 0, 1)
    report_outcome(transmitter)
    assert f"no ground station has stored anything of {whose};" in caplog.text
