"""When the live station surveys a rotor, and what waits for that."""

import os

import numpy as np
import psutil
import pytest

from gpb.messages import Estimate, FluxMap, GroundStatus, MeasuredPolhode, Truth
from ground_station.archive.database import Archive
from ground_station.pipeline import surveying
from ground_station.station import Station
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.checks import archived_record, assert_same_record, offline_record
from tests.support.in_memory import deliver, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken, with_run

NO_EPHEMERIS = {"gyro": [{"number": 1}], "ephemeris": {"enabled": False}}


@pytest.mark.slow
@pytest.mark.gpb(scenario="no_ephemeris", gyros=[1])
async def test_with_no_ephemeris_settled_waits_for_the_fit_that_gpb_analyze_gives(gpb_mission):
    await gpb_mission.advance(hours=7, timeout_s=300)
    fit = await gpb_mission.wait_for(Estimate, stage="nelder_mead", timeout_s=0)
    assert (fit.quality, fit.polhode_source) == ("ok", "measured")
    recording = Simulator(scenario_from(NO_EPHEMERIS), 0).recording(1, 7)
    with Archive(gpb_mission.archive_path) as archive:
        assert_same_record(archived_record(archive), offline_record(recording))

    ours = (await gpb_mission.wait_for(FluxMap, quality="ok", timeout_s=0)).scale_factor
    true = (await gpb_mission.wait_for(Truth, time_s=7 * 3600)).scale_factor
    assert len(true.time_s) == 7 * 12 + 1
    ratio = np.interp(true.time_s[:-6], ours.time_s, ours.volts_per_rad) / true.volts_per_rad[:-6]
    assert np.median(np.abs(ratio)) == pytest.approx(1, abs=0.003)


@pytest.mark.gpb(gyros=[1])
@pytest.mark.slow
async def test_with_an_ephemeris_the_survey_follows_by_itself(gpb_mission):
    await gpb_mission.advance(hours=4)
    polhode = await gpb_mission.wait_for(MeasuredPolhode, lambda p: p.time_s > 3.5 * 3600, quality="ok", timeout_s=150)
    assert polhode.q2 == pytest.approx(0.3, abs=1e-3)
    assert (await gpb_mission.wait_for(GroundStatus)).settled


@pytest.mark.gpb(gyros=[1])
@pytest.mark.slow
async def test_a_survey_with_too_few_snapshots_says_so_and_starts_no_process(gpb_mission):
    await gpb_mission.advance(hours=0.3)
    assert (await gpb_mission.wait_for(MeasuredPolhode)).quality == "provisional"
    assert {child.nice() for child in psutil.Process().children(recursive=True)} <= {os.nice(0), os.nice(0) + 10}


def test_a_survey_that_fails_is_named_until_the_next_one(tmp_path, monkeypatch):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        station = Station(archive, "gpb1")
        now_s = deliver(transmitter_for(0.2, scenario=scenario_from(NO_EPHEMERIS)), station)
        with monkeypatch.context() as patch:
            patch.setattr(surveying, "survey", lambda *_: 1 / 0)
            work_off(station, now_s, surveys=True)
        status = status_of(station)
        assert ([failure.stage for failure in status.failures], status.settled) == (["polhode"], False)
        assert (status.surveys_due, status.fitted_until_s) == (0, 720)
        now_s = deliver(transmitter_for(0.3, scenario=scenario_from(NO_EPHEMERIS)), station, now_s + 10)
        (polhode,) = messages_in(work_off(station, now_s, surveys=True), MeasuredPolhode)
        assert (polhode.quality, status_of(station).settled) == ("provisional", True)


def test_a_fit_that_raises_in_an_update_and_runs_after_its_survey_is_no_failure(archive, monkeypatch):
    run = with_run(monkeypatch, "nelder_mead", lambda day, *others: (run if day.survey else broken)(day, *others))
    station = Station(archive, "gpb1", [1])
    work_off(station, deliver(transmitter_for(0.2, scenario=scenario_from(NO_EPHEMERIS)), station), surveys=True)
    assert (status_of(station).failures, status_of(station).settled) == ([], True)


@pytest.mark.slow
def test_a_wrong_ephemeris_takes_the_ok_from_fits_that_ran_before_its_survey(archive):
    scenario = scenario_from({"gyro": [{"number": 1}], "ephemeris": {"q2_error": 0.03}})
    station = Station(archive, "gpb1", [1])
    now_s = deliver(transmitter_for(7, scenario=scenario), station)
    work_off(station, now_s)
    assert archive.latest_estimate(archive.runs()[0], 1, "nelder_mead").quality == "ok"

    *_, fit = (e for e in messages_in(work_off(station, now_s, surveys=True), Estimate) if e.stage == "nelder_mead")
    assert "it says Q² is 0.330, and the data say 0.300" in fit.reason
    record = archived_record(archive)
    assert {fit.quality for fit in record["fits"] if fit.stage == "nelder_mead"} == {"provisional"}
    assert_same_record(record, offline_record(Simulator(scenario, 0).recording(1, 7)))
