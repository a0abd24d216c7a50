"""However fast the packets come, no part of a run slides out of the day unfitted."""

import pytest

from ground_station.station import Station
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.link.received import Received
from protocol.messages import Acknowledgement
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken, with_run

FRAMES_ONLY = scenario_from({"gyro": [{"number": 1}], "schedule": {"snapshots": False}})


@pytest.fixture
def station(archive, monkeypatch):
    for stage in ("coherent", "nelder_mead"):
        with_run(monkeypatch, stage, lambda *_: None)
    station = Station(archive, "gpb1", gyros=[1])
    station.fits_run = True
    return station


def fit(station, now_s):
    """Returns the mission hour at which its day ends."""
    channel, job = station.analyst.next_fit(now_s, quiet=False)
    station.accept(station.analyst.end_fit(channel, job, job.run(), now_s))
    return channel.pipeline.newest_sample / SAMPLE_RATE_HZ / 3600


def run_for(seconds, transmitter, station, now_s):
    """With no analysis. Returns whether the last acknowledgement said `behind`."""
    for tick in range(10 * seconds):
        for publication in transmitter.step(now_s + tick / 10) or []:
            if "truth" not in publication.topic:
                station.receive(Received(publication.topic, publication.payload, False))
        for publication in station.step(now_s + tick / 10):
            if "uplink" in publication.topic:
                transmitter.hear(Received(publication.topic, publication.payload, False), now_s + tick / 10)
                (acknowledgement,) = messages_in([publication], Acknowledgement)
    return acknowledgement.behind


def hours_of(transmitter):
    return transmitter.clock_sample / SAMPLE_RATE_HZ / 3600


@pytest.mark.parametrize("fails", [False, True])
def test_a_long_backlog_stops_for_fits_whose_days_overlap(station, monkeypatch, fails):
    if fails:
        with_run(monkeypatch, "coherent", broken)
    station.fits_run = False
    now_s = deliver(transmitter_for(36, scenario=FRAMES_ONLY), station)
    station.fits_run, ends_hours = True, [0]
    work_off(station, now_s, fits=False)
    while station.needs_a_fit:
        assert status_of(station).unanalysed > 0
        ends_hours.append(fit(station, now_s))
        assert 16 <= ends_hours[-1] - ends_hours[-2] < 24
        work_off(station, now_s, fits=False)
    assert (len(ends_hours), status_of(station).unanalysed) == (3, 0)


def test_a_station_with_no_fits_waits_for_none(station):
    station.fits_run = False
    work_off(station, deliver(transmitter_for(18, scenario=FRAMES_ONLY), station), fits=False)
    assert (station.needs_a_fit, status_of(station).unanalysed) == (False, 0)


def test_a_spacecraft_at_full_speed_waits_while_the_analysis_is_a_day_behind(station):
    transmitter = transmitter_for(100, scenario=FRAMES_ONLY)
    assert run_for(60, transmitter, station, 0)
    held_hours = hours_of(transmitter)
    assert 24 < held_hours < 30
    assert run_for(5, transmitter, station, 60)
    assert hours_of(transmitter) == held_hours

    work_off(station, 65, fits=False)
    run_for(5, transmitter, station, 65)
    assert hours_of(transmitter) > held_hours


def test_a_spacecraft_at_a_set_speed_does_not_wait(station):
    transmitter = transmitter_for(100, scenario=FRAMES_ONLY, speed=1800)
    assert run_for(70, transmitter, station, 0)
    assert hours_of(transmitter) == pytest.approx(35, abs=1)
