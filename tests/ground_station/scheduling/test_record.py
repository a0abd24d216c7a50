"""The record depends on the packets alone."""

import random
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import cache

import pytest

from ground_station.archive.pruning import Limits
from ground_station.pipeline.orbits import Cadence
from ground_station.pipeline.stages import Failure
from ground_station.pipeline.update import Outcome
from ground_station.station import Station
from protocol.messages import FIT_STAGES, Anomaly, Estimate, Event, Spin
from protocol.packets import encode
from protocol.topics import Received, Topics
from spacecraft_sim.scenario import Faults, scenario_from
from spacecraft_sim.simulator import Simulator, samples_in
from tests.support.checks import archived_record, assert_same_record, offline_record
from tests.support.in_memory import deliver, exchange, flip_a_bit, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken, with_run
from tests.support.stepped import HOURS, STEP_HZ, STEP_S, STEPPED, assert_is_the_step

pytestmark = pytest.mark.xdist_group("record")

ORBIT_ENDS_S = [2340 + 5850 * orbit for orbit in range(5)]


@cache
def recording():
    return Simulator(STEPPED, 0).recording(1, HOURS)


@cache
def expected(cadence=None):
    return offline_record(recording(), cadence)


def fly(station, hours=HOURS, now_s=0.0, **options):
    return deliver(transmitter_for(hours, scenario=STEPPED, **options), station, now_s)


def publish(station, items, now_s):
    """As a program does that sends packets and no status."""
    for item in items:
        payload = item.to_bytes() if item.kind == "ephemeris" else encode(item)
        station.ingest.inbox.put(Received(Topics("gpb1").downlink(1, item.kind), payload, False))
    while station.ingest.inbox:
        station.step(now_s)


def test_every_orbit_is_fitted_once_and_every_stretch_has_a_spin():
    record = expected()
    times_s = [fit.time_s for fit in record["fits"] if fit.stage == "coherent"]
    assert len(times_s) == len(ORBIT_ENDS_S)
    assert all(end_s - 2340 < time_s < end_s for time_s, end_s in zip(times_s, ORBIT_ENDS_S, strict=True))
    assert len(record["spins"]) == len(recording().frames) + len(recording().snapshots)
    (anomaly,) = record["anomalies"]
    assert_is_the_step(anomaly)


def test_no_ok_spin_in_the_record_misses_a_step_that_its_update_found():
    simulator = Simulator(STEPPED, 0)
    ok = [spin for spin in expected()["spins"] if spin.quality == "ok"]
    assert min(spin.time_s for spin in ok) < STEP_S < max(spin.time_s for spin in ok)
    errors_hz = [spin.frequency_hz - simulator.true_frequency_hz(1, "coherent", spin.time_s) for spin in ok]
    assert max(map(abs, errors_hz)) < STEP_HZ / 5


@pytest.mark.slow
def test_a_bad_link_gives_the_record_of_gpb_analyze(archive):
    station = Station(archive, "gpb1", [1])
    work_off(station, fly(station, faults=Faults(loss=0.2, duplication=0.1, reordering=0.2)), surveys=True)
    assert_same_record(archived_record(archive), expected())
    status = status_of(station)
    assert (status.settled, status.fitted_until_s, status.surveys_due) == (True, HOURS * 3600, 0)


@pytest.mark.slow
def test_pauses_and_restarts_in_mid_orbit_leave_no_trace(archive):
    now_s, published = 0.0, []
    for hours in (0.3, 2.0, 3.5, 5.0, 5.3, HOURS):
        station = Station(archive, "gpb1", [1])
        now_s = fly(station, hours, now_s + 30)
        published += work_off(station, now_s, surveys=hours != 5.0)
        assert status_of(station).settled
        assert messages_in(published, Estimate)[-1].time_s > hours * 3600 - 3600
    assert_same_record(archived_record(archive), expected())
    assert {(anomaly.id, anomaly.withdrawn) for anomaly in messages_in(published, Anomaly)} == {("spin-1-1", False)}


@pytest.mark.slow
def test_packets_that_were_given_up_and_then_come_are_fitted_after_all(archive):
    station = Station(archive, "gpb1", [1])
    packets = sorted([*recording().frames, *recording().snapshots], key=lambda packet: packet.start_sample)
    late = random.Random(1).sample(packets[400:900], 20)
    publish(station, [*recording().ephemerides, *(p for p in packets if not any(p is one for one in late))], 0)
    work_off(station, 6)
    assert status_of(station).fitted_until_s < late[0].start_sample / 2200

    first = messages_in(work_off(station, 30, surveys=True), Anomaly)
    assert (status_of(station).fitted_until_s > 6.5 * 3600, status_of(station).settled) == (True, False)
    publish(station, late, 31)
    again = messages_in(work_off(station, 60, surveys=True), Anomaly)
    assert_same_record(archived_record(archive), expected())
    assert status_of(station).settled
    assert {(anomaly.id, anomaly.withdrawn) for anomaly in first + again} == {("spin-1-1", False)}


@pytest.mark.slow
def test_a_restart_goes_on_from_the_saved_state(archive, monkeypatch):
    station = Station(archive, "gpb1", [1])
    work_off(station, fly(station))
    newest = expected()["spins"][-1]
    with_run(monkeypatch, "coherent", broken)
    station = Station(archive, "gpb1", [1])
    (spin,) = messages_in(work_off(station, 0), Spin)
    assert (spin.quality, spin.time_s) == ("ok", newest.time_s)
    assert status_of(station).settled


@pytest.mark.parametrize("harm", ["a flipped bit", "a later version", "all gone"])
@pytest.mark.slow
def test_a_state_that_cannot_be_used_is_made_again(archive, harm):
    station = Station(archive, "gpb1", [1])
    work_off(station, fly(station, 5.3), surveys=True)
    if harm == "a flipped bit":
        flip_a_bit(archive.path, "states", "chain = 'update' ORDER BY end_sample DESC")
    with closing(sqlite3.connect(archive.path)) as db, db:
        if harm == "a later version":
            db.execute("UPDATE states SET message = json_set(message, '$.version', 2), crc = NULL")
        elif harm == "all gone":
            db.execute("DELETE FROM states")
    station = Station(archive, "gpb1", [1])
    work_off(station, fly(station, now_s=100), surveys=True)
    assert_same_record(archived_record(archive), expected())


@pytest.mark.slow
def test_an_update_that_is_lost_is_tried_again_and_the_later_ones_wait(archive):
    station = Station(archive, "gpb1", [1])
    work_off(station, fly(station, 2.3))
    work_off(station, now_s := fly(station, now_s=100), fits=False)
    job = station.record_job("update", now_s)
    job.recorder.accept(job, Outcome(loss=Failure("the worker died")), now_s)
    work_off(station, now_s + 1)
    status = status_of(station)
    assert ([failure.cause for failure in status.failures], status.settled) == (["the worker died"], False)
    assert ORBIT_ENDS_S[1] < status.fitted_until_s < ORBIT_ENDS_S[2]
    work_off(station, now_s + 3, surveys=True)
    assert_same_record(archived_record(archive), expected())


@pytest.mark.parametrize("stage", FIT_STAGES)
@pytest.mark.slow
def test_a_stage_that_raises_in_one_orbit_costs_that_fit_alone(archive, monkeypatch, stage):
    whole = expected()

    def run_or_raise(day, *others):
        return broken() if day.frames.time_s[-1] // 5850 == 2 else run(day, *others)

    run = with_run(monkeypatch, stage, run_or_raise)
    station = Station(archive, "gpb1", [1])
    events = messages_in(work_off(station, fly(station), surveys=True), Event)
    assert [(event.cause, event.state) for event in events] == [("stage_failed", "raised"), ("stage_failed", "cleared")]
    assert (status_of(station).settled, status_of(station).fitted_until_s) == (True, HOURS * 3600)
    record = archived_record(archive)
    assert_same_record(record, offline_record(recording(), failing=[stage]))
    orbits = [fit.time_s // 5850 for fit in record["fits"] if fit.stage == "coherent"]
    assert orbits == ([0, 1, 3, 4] if stage == "coherent" else [0, 1, 2, 3, 4])
    assert len(record["spins"]) == len(whole["spins"])
    assert_is_the_step(*record["anomalies"])


@pytest.mark.slow
def test_an_anomaly_goes_out_even_if_its_commit_also_removes_a_damaged_row(archive):
    station = Station(archive, "gpb1", [1])
    published = work_off(station, now_s := fly(station, 5.6), most_jobs=0)
    while job := station.record_job("update", now_s):
        job.recorder.accept(job, outcome := job.work.run(), now_s)
        if outcome.anomalies:
            flip_a_bit(archive.path, "estimates", "stage = 'interpolation'")
            list(archive.estimates(archive.runs()[0], 1, 0, 20))
        published += station.step(now_s)
    assert status_of(station).damaged == 1
    assert_is_the_step(*messages_in(published, Anomaly))


def test_fits_go_out_after_a_restart_that_makes_them_more_often(archive):
    station = Station(archive, "gpb1", [1], cadence=Cadence(fit_orbits=12))
    work_off(station, fly(station, 1.7))
    station = Station(archive, "gpb1", [1])
    fits = [e for e in messages_in(work_off(station, fly(station, 1.9, 100)), Estimate) if e.stage == "coherent"]
    assert (status_of(station).settled, fits[-1].time_s > 1.8 * 3600) == (True, True)


@pytest.mark.slow
def test_fewer_fits_are_the_same_in_a_station_and_offline(archive):
    cadence = Cadence(fit_orbits=3, survey_hours=1)
    station = Station(archive, "gpb1", [1], limits=Limits(max_age_hours=1), cadence=cadence)
    work_off(station, fly(station), surveys=True)
    record = archived_record(archive)
    assert_same_record(record, expected(cadence))
    assert [fit.time_s // 5850 for fit in record["fits"] if fit.stage == "coherent"] == [0, 3, 4]
    assert len(record["spins"]) == len(expected()["spins"])


@pytest.mark.slow
def test_a_scrambled_phase_raises_lost_lock_once(archive):
    station, generator = Station(archive, "gpb1", [1]), random.Random(0)
    frames = [replace(f, roll_rad=generator.uniform(0, 6)) if f.index >= 702 else f for f in recording().frames]
    publish(station, [*recording().ephemerides, *frames, *recording().snapshots[:90]], 0)
    events = messages_in(work_off(station, 30) + work_off(station := Station(archive, "gpb1", [1]), 0), Event)
    assert [event.state for event in events if event.alarm == "lost_lock"] == ["raised"]
    assert "lost_lock" in [alarm.alarm for alarm in status_of(station).alarms]


@pytest.mark.parametrize(("speed", "least_hours", "most_hours"), [(None, 24, 30), (1800, 34, 36)])
@pytest.mark.slow
def test_only_a_spacecraft_at_full_speed_waits_for_fits_that_are_a_day_behind(archive, speed, least_hours, most_hours):
    frames_only = scenario_from({"gyro": [{"number": 1}], "schedule": {"snapshots": False}})
    transmitter = transmitter_for(100, scenario=frames_only, speed=speed)
    exchange(Station(archive, "gpb1", [1]), [transmitter], 0, 70)
    assert least_hours < transmitter.clock.sample / samples_in(1) < most_hours
