"""However fast the packets come, no part of a run slides out of the day unfitted."""

import math
from dataclasses import replace

import pytest

from ground_station.analysis import backlog
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.state import State
from ground_station.estimators.results import Fit
from ground_station.station import Station
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.link.received import Received
from protocol.messages import Acknowledgement
from protocol.streams import Stream
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, downlink, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken, with_run

FRAMES_ONLY = scenario_from({"gyro": [{"number": 1}], "schedule": {"snapshots": False}})


@pytest.fixture
def station(archive, monkeypatch):
    with_run(monkeypatch, "coherent", no_lock)
    with_run(monkeypatch, "nelder_mead", lambda *_: None)
    return station_on(archive)


def no_lock(day, *_):
    end_s = float(day.frames.time_s[-1])
    return CoherentSolution(
        Fit(time_s=end_s, frequency_hz=79.0, frequency_sigma_hz=1.0, span_s=0.0, data_count=1, reason="a stand-in"),
        State(0.0, end_s),
    )


def station_on(archive):
    station = Station(archive, "gpb1", gyros=[1])
    station.fits_run = True
    return station


def checkpoint_days(station, now_s, kill_during=None):
    """The first and last hour of each fit that is finished. The analysis runs ahead of each, as in the service."""
    days_hours = []
    work_off(station, now_s, fits=False)
    while chosen := station.analyst.next_fit(now_s, quiet=False, only_needed=True):
        assert chosen[1].day.ephemeris
        work_off(station, now_s, fits=False)
        if len(days_hours) == kill_during:
            break
        station.accept(station.analyst.end_fit(*chosen, chosen[1].run(), now_s))
        days_hours.append(tuple(chosen[1].day.frame_readings["start_sample"][[0, -1]] / SAMPLE_RATE_HZ / 3600))
        work_off(station, now_s, fits=False)
    return days_hours


def stored(hours, station, scenario=FRAMES_ONLY):
    station.fits_run = False
    now_s = deliver(transmitter_for(hours, scenario=scenario), station)
    station.fits_run = True
    return now_s


def assert_on_the_grid(days_hours, ends_hours):
    assert [2 * math.ceil(last / 2) for _, last in days_hours] == ends_hours
    assert all(first < 1 or last - first > 22.9 for first, last in days_hours)  # less a wait between frames


def run_for(seconds, transmitter, station, now_s):
    """With no analysis. Returns whether the last acknowledgement said `behind`."""
    for tick in range(10 * seconds):
        downlink(transmitter.step(now_s + tick / 10), station)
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
    assert_on_the_grid(checkpoint_days(station, stored(42, station)), [2, 24, 40])
    assert status_of(station).unanalysed == 0


@pytest.mark.parametrize("kill_during", [0, 1])
def test_a_fit_that_a_kill_cut_short_is_made_again(station, archive, kill_during):
    now_s = stored(42, station)
    before = checkpoint_days(station, now_s, kill_during)
    assert_on_the_grid(before + checkpoint_days(station_on(archive), now_s), [2, 24, 40])


def test_a_fit_that_ends_astride_the_grid_does_not_move_the_next_checkpoint(station, archive, monkeypatch):
    def ending_astride(day, *_):
        solution = no_lock(day)
        return replace(solution, fit=replace(solution.fit, time_s=math.ceil(solution.fit.time_s / 7200) * 7200 + 0.9))

    with_run(monkeypatch, "coherent", ending_astride)
    now_s = stored(44, station)
    before = checkpoint_days(station, now_s, kill_during=2)
    assert_on_the_grid(before + checkpoint_days(station_on(archive), now_s), [2, 24, 40])


@pytest.mark.parametrize(("start_hours", "hours"), [(14, 4.5), (7, 15)])
def test_a_gap_that_slides_out_of_the_day_does_not_move_the_next_checkpoint(station, start_hours, hours):
    schedule = {"snapshots": False, "gaps": [{"start_hours": start_hours, "hours": hours}]}
    now_s = stored(44, station, scenario_from({"gyro": [{"number": 1}], "schedule": schedule}))
    assert [2 * math.ceil(last / 2) for _, last in checkpoint_days(station, now_s)] == [2, 24, 40]


@pytest.mark.parametrize(("gap_end_hours", "bite", "kill_during"), [(41, 37, None), (43, 128, 2)])
def test_a_checkpoint_inside_a_long_gap_moves_to_the_grid_after_it(
    station, archive, monkeypatch, gap_end_hours, bite, kill_during
):
    monkeypatch.setattr(backlog, "_BITE", bite)
    gap = {"start_hours": 22.5, "hours": gap_end_hours - 22.5}
    scenario = scenario_from({"gyro": [{"number": 1}], "schedule": {"snapshots": False, "gaps": [gap]}})
    now_s = stored(gap_end_hours + 5, station, scenario)
    days_hours = checkpoint_days(station, now_s, kill_during)
    if kill_during:
        days_hours += checkpoint_days(station_on(archive), now_s)
    (key,) = archive.runs()
    starts_hours = [start / SAMPLE_RATE_HZ / 3600 for _, start in archive.starts(key, Stream(1, "frame"))]
    first_hours = min(start for start in starts_hours if start > gap_end_hours - 0.01)
    due_hours = 2 * math.floor(first_hours / 2) + 2
    assert days_hours[2][1] == pytest.approx(max(start for start in starts_hours if start <= due_hours), abs=1e-6)


def test_a_checkpoint_owes_nothing_to_the_fit_before_it(station, monkeypatch):
    """A restart forgets that fit, and on a hard day another start can lead to other steps."""
    starts = []
    with_run(monkeypatch, "coherent", lambda day, previous, _: starts.append(previous) or no_lock(day))
    checkpoint_days(station, stored(26, station))
    assert starts == [None, None]


def test_a_station_with_no_fits_waits_for_none(station):
    station.fits_run = False
    work_off(station, deliver(transmitter_for(4, scenario=FRAMES_ONLY), station), fits=False)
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
