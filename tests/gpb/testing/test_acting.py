"""Acting on a mission in the middle of a test."""

import asyncio
from datetime import UTC, datetime

import pytest

from examples.own_ground import run_station
from gpb.messages import CommandHistory, CommandResult, Estimate, Event, FrameMessage, GroundStatus, SnapshotMessage
from gpb.testing import Mission, SyncMission
from protocol.errors import GpbError
from protocol.link.tasks import cancel
from protocol.packets import encode
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator, samples_in

GAP = {"gyro": [{"number": 1}], "schedule": {"gaps": [{"start_hours": 1.0, "hours": 6.0}]}}


def stale(mission):
    return [event.state for event in mission.messages(Event) if event.alarm == "stale_data"]


@pytest.mark.gpb(gyros=[1], seed=3)
@pytest.mark.slow
async def test_commands_act_and_the_saved_scenario_gives_the_same_data(gpb_mission, tmp_path):
    await gpb_mission.advance(hours=1.6, fits=False)
    before, usual_hz = len(gpb_mission.messages(SnapshotMessage)), gpb_mission.truth_hz(1, 6400)
    burst = await gpb_mission.command("snapshot_burst", minutes=10)
    kick = await gpb_mission.command("inject", at_s=6300, kind="frequency_step", size=1e-6)
    await gpb_mission.command("set_window", at_s=6000, window="none")
    assert (burst.state, burst.time_s, kick.state) == ("executed", 5760, "accepted")
    await gpb_mission.advance(hours=0.4, fits=False)

    assert (await gpb_mission.wait_for(CommandResult, id=kick.id, timeout_s=0)).time_s == 6300
    assert gpb_mission.truth_hz(1, 6400) - usual_hz == pytest.approx(1e-6)
    snapshots, frames = gpb_mission.messages(SnapshotMessage), gpb_mission.messages(FrameMessage)
    assert len(snapshots) - before == 15
    assert all(frame.window == ("none" if frame.time_s > 6000 else "hann") for frame in frames)
    for estimate in gpb_mission.messages(Estimate):
        assert (
            estimate.reason
            or abs(gpb_mission.error_hz(estimate)) < 5 * estimate.frequency_sigma_hz
            or (abs(estimate.time_s - 6300) < 10)
        )

    gpb_mission.save_scenario(tmp_path / "found.toml")
    again = Simulator(load_scenario(tmp_path / "found.toml"), 3).recording(1, 2)
    assert [s.counts.tolist() for s in again.snapshots] == [s.counts for s in snapshots]
    assert [f.values.real.tolist() for f in again.frames] == [f.real for f in frames]


@pytest.mark.gpb(gyros=[1], ground=False)
async def test_a_scenario_replaces_only_a_scenario_unless_forced(gpb_mission, tmp_path):
    (path := tmp_path / "notes.txt").write_text("my notes")
    with pytest.raises(GpbError, match=r"is not a scenario; .* force=True"):
        gpb_mission.save_scenario(path)
    assert path.read_text() == "my notes"
    gpb_mission.save_scenario(path, force=True)
    gpb_mission.save_scenario(path)
    assert load_scenario(path).run_id(0) == gpb_mission.run


@pytest.mark.gpb(gyros=[1], ground=False)
async def test_a_refusal_raises_and_a_pause_stops_the_clock(gpb_mission):
    with pytest.raises(GpbError, match=r"refused: .*no gyroscope 2"):
        await gpb_mission.command("inject", kind="gain_step", size=0.1, gyro=2)
    assert (await gpb_mission.wait_for(CommandHistory)).commands[-1].state == "refused"
    await gpb_mission.command("pause", at_s=100)
    await gpb_mission.advance(500)
    assert gpb_mission.time_s == 100
    with pytest.raises(GpbError, match="paused"):
        await gpb_mission.advance(1)
    await gpb_mission.command("resume")
    await gpb_mission.advance(50)
    assert gpb_mission.time_s == 150
    with pytest.raises(GpbError, match="ground=False"):
        await gpb_mission.restart_ground()


@pytest.mark.gpb(gyros=[1, 2], ground=False, faults={"loss": 0.3, "corruption": 0.1, "reordering": 0.1})
@pytest.mark.slow
async def test_the_example_station_gets_every_packet(gpb_mission):
    stored = {}
    station = asyncio.ensure_future(run_station(gpb_mission.host, gpb_mission.port, gpb_mission.craft, stored))
    await gpb_mission.advance(hours=1)
    await cancel(station)
    faults = {"loss": 0.3, "corruption": 0.1, "reordering": 0.1}
    made = Simulator(scenario_from({"gyro": [{"number": 1}, {"number": 2}], "faults": faults}), 0).recording(2, 1)
    for kind, packets in (("frame", made.frames), ("snapshot", made.snapshots)):
        assert [encode(stored[2, kind][index]) for index in sorted(stored[2, kind])] == list(map(encode, packets))


@pytest.mark.gpb(scenario=GAP)
@pytest.mark.slow
async def test_a_gap_raises_stale_data_when_a_live_run_would(gpb_mission):
    await gpb_mission.advance(hours=2.9, fits=False)
    assert stale(gpb_mission) == []
    await gpb_mission.advance(hours=0.2, fits=False)
    assert stale(gpb_mission) == ["raised"]
    await gpb_mission.restart_ground(fits=False)
    assert [alarm.alarm for alarm in (await gpb_mission.wait_for(GroundStatus)).alarms] == ["stale_data"]
    await gpb_mission.advance(hours=6, fits=False)
    assert stale(gpb_mission) == ["raised", "cleared"]


@pytest.mark.gpb(scenario=GAP)
@pytest.mark.slow
async def test_one_advance_over_a_gap_and_an_outage_has_the_events_of_both(gpb_mission):
    await gpb_mission.command("outage", at_s=8.2 * 3600, hours=1)
    await gpb_mission.advance(hours=10, fits=False)
    assert stale(gpb_mission) == ["raised", "cleared"] * 2
    assert (await gpb_mission.wait_for(GroundStatus)).alarms == []


@pytest.mark.gpb(gyros=[1], faults={"loss": 0.3})
@pytest.mark.slow
async def test_restarts_lose_and_repeat_nothing_and_resent_packets_are_marked(gpb_mission):
    began = datetime.now(UTC).replace(microsecond=0)
    for restart in (gpb_mission.restart_broker, gpb_mission.restart_ground, gpb_mission.restart_broker):
        await gpb_mission.advance(600)
        await restart()
    await gpb_mission.advance(300)
    frames, newest = gpb_mission.messages(FrameMessage), -1
    assert sorted(frame.index for frame in frames) == list(range(210))
    for frame in frames:
        assert frame.late == (frame.index < newest)
        assert began <= datetime.fromisoformat(frame.published_utc) <= datetime.now(UTC)
        newest = max(newest, frame.index)
    assert any(estimate.late for estimate in gpb_mission.messages(Estimate))
    assert [status.last_will for status in gpb_mission.messages(GroundStatus)].count(True) == 1
    assert stale(gpb_mission) == []


@pytest.mark.gpb(scenario="flight", gyros=[1], start_hours=2400, seed=1)
@pytest.mark.slow
def test_a_late_start_sends_the_packets_of_that_day(gpb_mission_sync):
    assert gpb_mission_sync.time_s == 2400 * 3600
    gpb_mission_sync.advance(hours=1.7, fits=False)
    frames = gpb_mission_sync.messages(FrameMessage)
    simulator = Simulator(load_scenario("flight"), 1)
    assert frames[0].index == simulator.count("frame", samples_in(2400) + 4095)
    assert frames[0].real == simulator.frame(1, frames[0].index).values.real.tolist()
    estimate = gpb_mission_sync.wait_for(
        Estimate, lambda e: abs(gpb_mission_sync.error_hz(e)) < 1e-4, stage="interpolation", quality="ok"
    )
    status = gpb_mission_sync.wait_for(GroundStatus)
    assert (status.missing, status.alarms, estimate.time_s > 2400 * 3600) == (0, [], True)


@pytest.fixture(scope="module")
def shared():
    with SyncMission(gyros=[1], ground=False) as mission:
        yield mission


@pytest.mark.parametrize(
    ("model", "fields", "cause"),
    [
        (Estimate, {"stage": "no_such_stage"}, "'interpolation'"),
        (Estimate, {"gyro": 2}, "no gyroscope 2"),
        (Estimate, {"gyro": "1"}, "wrong type"),
        (Estimate, {"quality": "good"}, "'ok' or 'provisional'"),
        (Event, {"alarm": "stale"}, "'stale_data'"),
        (dict, {}, "not a message class"),
    ],
)
def test_waiting_for_the_impossible_is_an_error(shared, model, fields, cause):
    with pytest.raises(GpbError, match=cause):
        shared.wait_for(model, timeout_s=60, **fields)


@pytest.mark.gpb(gyros=[1], ground=False)
async def test_a_mission_on_another_loop_fails_at_once(gpb_mission):
    with pytest.raises(GpbError, match="another event loop"):
        await asyncio.to_thread(asyncio.run, gpb_mission.advance(1))
    with pytest.raises(GpbError, match="not running"):
        await Mission().advance(1)


@pytest.mark.gpb(gyros=[1], ground=False)
async def test_the_twins_have_the_same_members(gpb_mission, shared):
    asynchronous, plain = ({name for name in dir(one) if not name.startswith("_")} for one in (gpb_mission, shared))
    assert asynchronous == plain
