import pytest

from ground_station.pipeline import update
from ground_station.station import Station
from protocol.messages import Estimate, Event, GroundStatus, SpacecraftStatus
from tests.support.in_memory import deliver, downlink, exchange, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken, with_run


def states(published):
    return [(event.alarm, event.gyro, event.state) for event in messages_in(published, Event)]


def test_a_station_that_has_stored_nothing_is_not_settled(archive):
    station = Station(archive, "gpb1")
    station.step(0)
    assert not status_of(station).settled


@pytest.mark.slow
def test_a_fit_that_raises_is_an_alarm_until_a_later_update_runs_it(archive, monkeypatch):
    station = Station(archive, "gpb1")
    now_s = deliver(transmitter_for(1), station)
    with monkeypatch.context() as patch:
        with_run(patch, "coherent", broken)
        published = work_off(station, now_s)
    assert states(published) == [("stale_data", 1, "raised")]
    assert {"nelder_mead", "coherent"} & {e.stage for e in messages_in(published, Estimate)} == {"nelder_mead"}

    station = Station(archive, "gpb1")
    assert states(work_off(station, now_s + 200)) == []
    status = status_of(station)
    assert [(f.gyro, f.stage, f.cause) for f in status.failures] == [(1, "coherent", "ZeroDivisionError: a bug")]
    assert (status.settled, status.alarms[0].cause, status.fitted_until_s) == (False, "stage_failed", 3600)

    published = work_off(station, deliver(transmitter_for(2), station, now_s + 201))
    assert (status_of(station).settled, states(published)) == (True, [("stale_data", 1, "cleared")])
    assert "coherent" in {e.stage for e in messages_in(published, Estimate)}


def test_a_fault_outside_the_stages_is_that_orbits_result_too(archive, monkeypatch):
    monkeypatch.setattr(update, "ephemeris_for", broken)
    station = Station(archive, "gpb1")
    work_off(station, deliver(transmitter_for(1), station), surveys=True)
    status = status_of(station)
    assert [failure.stage for failure in status.failures] == ["analysis"]
    assert (status.settled, status.fitted_until_s) == (False, 3600)


def test_a_stage_that_fails_once_in_a_backlog_is_still_reported(archive, monkeypatch):
    station, calls = Station(archive, "gpb1"), iter([broken])
    run = with_run(monkeypatch, "phase_difference", lambda *given: next(calls, run)(*given))
    published = work_off(station, deliver(transmitter_for(1), station))
    assert states(published) == [("stale_data", 1, "raised"), ("stale_data", 1, "cleared")]


def test_an_analysis_that_does_not_answer_is_an_alarm(archive):
    station = Station(archive, "gpb1", gyros=[1])
    now_s = deliver(transmitter_for(0.1), station)
    job = station.analysis_job(now_s)
    assert states(station.step(now_s + 29)) == []
    assert states(station.step(now_s + 31)) == [("stale_data", 1, "raised")]
    station.accept(job())
    assert states(station.step(now_s + 32)) == [("stale_data", 1, "cleared")]


def test_estimates_that_stay_hours_behind_the_packets_are_stale(archive):
    station = Station(archive, "gpb1")
    now_s = deliver(transmitter_for(3, speed=5000), station)
    assert states(station.step(now_s + 20)) == [("stale_data", None, "raised")]
    assert "estimates are more than 2 mission hours behind" in status_of(station).alarms[0].detail
    assert status_of(station).alarms[0].cause == "analysis_lag"
    assert states(work_off(station, now_s + 22, fits=False)) == [("stale_data", None, "cleared")]


def test_a_last_will_claims_nothing_that_may_have_changed(archive):
    station, transmitter = Station(archive, "gpb1"), transmitter_for(0.1)
    work_off(station, deliver(transmitter, station))
    assert status_of(station).settled
    (ground,) = messages_in([station.last_will()], GroundStatus)
    assert (ground.last_will, ground.online, ground.settled) == (True, False, False)
    assert (ground.run, ground.mission_time_s, ground.lag_s, ground.data_age_s) == (None, None, None, None)
    assert [(alarm.alarm, alarm.cause) for alarm in ground.alarms] == [("stale_data", "station_gone")]
    assert {ground.received, ground.missing, ground.corrupt, ground.unanalysed, ground.published_utc} == {None}
    (spacecraft,) = messages_in([transmitter.last_will()], SpacecraftStatus)
    assert (spacecraft.last_will, spacecraft.online, spacecraft.finished) == (True, False, False)
    assert {spacecraft.sent, spacecraft.resent, spacecraft.unacknowledged, spacecraft.ground_stations} == {None}


def test_joining_a_fast_run_raises_no_alarm(archive):
    transmitter, station, published = transmitter_for(1), Station(archive, "gpb1", [1]), []
    steps = [transmitter.step(0.3 * number) for number in range(1, 5)]
    retained = next(one for one in steps[0] if one.topic.endswith("status/spacecraft"))
    downlink([retained, *steps[3]], station)
    exchange(station, [transmitter], 1.3, 2, published)
    assert status_of(station).received > 200
    assert not messages_in(published, Event)
