"""The analysis works from what is stored."""

import pytest

from ground_station.archive.rows import RunKey
from ground_station.live.channel import Channel
from ground_station.station import Station
from protocol.messages import Estimate, FrameMessage, Spin
from spacecraft_sim.simulator import Simulator
from tests.support.checks import assert_same_estimate, offline_estimates
from tests.support.in_memory import ONE_GYRO, deliver, exchange, messages_in, status_of, transmitter_for, work_off
from tests.support.stages import broken

FRAMES_AN_HOUR, SNAPSHOTS_AN_HOUR = 234, 90


def stored_stages(archive, station):
    return [estimate.stage for estimate in archive.estimates(RunKey("gpb1", status_of(station).run), 1)]


@pytest.mark.slow
def test_packets_are_stored_and_acknowledged_before_any_estimator_runs(archive):
    station = Station(archive, "gpb1")
    now_s = deliver(transmitter_for(1), station)
    status = status_of(station)
    assert (status.received, status.unanalysed, status.settled) == (324, 324, False)
    assert stored_stages(archive, station) == []

    published = work_off(station, now_s)
    assert (status_of(station).unanalysed, status_of(station).settled) == (0, True)
    latest = {estimate.stage: estimate for estimate in messages_in(published, Estimate)}
    for stage, expected in offline_estimates(Simulator(ONE_GYRO, 0).recording(1, 1)).items():
        assert_same_estimate(latest[stage].model_dump(), expected)


@pytest.mark.slow
def test_a_restart_analyses_what_was_only_stored_and_repeats_only_the_latest(archive):
    first = Station(archive, "gpb1")
    work_off(first, now_s := deliver(transmitter_for(0.5), first))
    deliver(transmitter_for(1), first, now_s + 10)

    second = Station(archive, "gpb1")
    published = work_off(second, 0)
    assert [frame.index for frame in messages_in(published, FrameMessage) if frame.index < 179] == []
    stages = stored_stages(archive, second)
    assert [stages.count(name) for name in ("interpolation", "phase_difference", "snapshot_fit")] == [
        FRAMES_AN_HOUR,
        FRAMES_AN_HOUR - 1,
        SNAPSHOTS_AN_HOUR,
    ]
    assert status_of(second).settled


def test_a_fault_outside_the_stages_costs_no_packet_and_is_tried_again(archive, monkeypatch):
    station = Station(archive, "gpb1")
    with monkeypatch.context() as patch:
        patch.setattr(Channel, "process_a_batch", broken)
        now_s = deliver(transmitter_for(1), station, analyse=True)
        work_off(station, now_s)
        assert (status_of(station).received, status_of(station).settled) == (324, False)
    work_off(station, now_s + 10)
    assert status_of(station).settled
    assert stored_stages(archive, station).count("interpolation") == FRAMES_AN_HOUR


@pytest.mark.slow
def test_a_station_that_joins_late_serves_the_present_first_and_replays_no_spins(archive):
    transmitter, station = transmitter_for(100, speed=1000), Station(archive, "gpb1", [1])
    now_s = exchange(None, [transmitter], 0, 42)
    joined_s = transmitter.clock.sample / 2200
    now_s = exchange(station, [transmitter], now_s, 3)
    assert status_of(station).unanalysed > 2000
    published = work_off(station, now_s, fits=False)
    frames = messages_in(published, FrameMessage)
    assert frames[0].time_s > joined_s - 2 * 3600
    assert sorted(frame.index for frame in frames) == list(range(len(frames)))
    assert min(spin.time_s for spin in messages_in(published, Spin)) > joined_s - 2 * 3600
    assert status_of(station).fitted_until_s == 0
