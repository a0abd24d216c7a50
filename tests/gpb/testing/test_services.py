"""The mission's broker, station and history, and holding them down."""

import asyncio

import aiomqtt
import pytest

from gpb import history
from gpb.broker import mosquitto
from gpb.messages import Estimate, FrameMessage, GroundStatus
from gpb.testing import Mission
from protocol.errors import GpbError
from tests.support.http import get
from tests.support.rig import accepts
from tests.support.tools import program


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "version"), [("embedded", "V311"), ("mosquitto", "V5")])
async def test_a_client_is_refused_while_the_broker_is_held_down_and_then_comes_back(kind, version):
    program("mosquitto")
    async with Mission(gyros=[1], own_broker=kind) as mission:

        def client():
            return aiomqtt.Client(mission.host, mission.port, protocol=aiomqtt.ProtocolVersion[version])

        await mission.advance(300)
        await mission.stop("broker")
        await mission.stop("broker")
        with pytest.raises(aiomqtt.MqttError):
            await client().__aenter__()
        with pytest.raises(GpbError, match="held down"):
            await mission.advance(1)
        await mission.start("broker")
        await mission.start("broker")
        async with client() as again:
            await again.subscribe(mission.topic("gyro1/estimate/interpolation"))
            await mission.advance(300)
            while Estimate.from_bytes((await anext(again.messages)).payload).time_s < 590:
                pass
        assert [frame.index for frame in mission.messages(FrameMessage)] == list(range(60))


@pytest.mark.slow
@pytest.mark.gpb(gyros=[1], http=True)
async def test_the_clock_runs_on_while_the_ground_is_held_down_and_nothing_is_lost(gpb_mission):
    await gpb_mission.advance(600)
    await gpb_mission.stop("ground")
    assert [alarm.cause for alarm in gpb_mission.latest(GroundStatus).alarms] == ["station_gone"]
    assert not accepts(int(gpb_mission.http_url.rpartition(":")[2]))
    await gpb_mission.command("snapshot_burst", minutes=1)
    await gpb_mission.advance(hours=3)
    assert len(gpb_mission.messages(FrameMessage)) == 60
    await gpb_mission.start("ground")
    status = gpb_mission.latest(GroundStatus)
    assert (status.settled, status.missing, status.alarms) == (True, 0, [])
    frames = history.read(gpb_mission.http_url, "interpolation", gyro=1)
    assert len(frames["time_s"]) == len(gpb_mission.messages(FrameMessage)) == 2 * 234


@pytest.mark.slow
@pytest.mark.parametrize("first", ["broker", "ground"])
@pytest.mark.gpb(gyros=[1])
async def test_both_can_be_down_at_once_and_come_back_in_either_order(gpb_mission, first):
    order = [first, *{"broker", "ground"} - {first}]
    await gpb_mission.advance(300)
    for act in (gpb_mission.stop, gpb_mission.start):
        for service in order:
            await act(service)
    assert gpb_mission.latest(GroundStatus).settled
    await gpb_mission.advance(300)
    assert [frame.index for frame in gpb_mission.messages(FrameMessage)] == list(range(60))


@pytest.mark.gpb(gyros=[1], http=True)
async def test_the_history_and_the_metrics_are_current_after_an_advance(gpb_mission):
    for seconds in (100, 200):
        await gpb_mission.advance(100)
        assert f'gpb_mission_time_seconds{{craft="gpb1"}} {seconds}.0' in get(gpb_mission.http_url + "/metrics")[2]
        assert len(history.read(gpb_mission.http_url, "interpolation", gyro=1)["time_s"]) == seconds / 10
    with pytest.raises(GpbError, match="no service 'spacecraft'"):
        await gpb_mission.stop("spacecraft")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"own_broker": "emqx"}, "embedded or mosquitto"),
        ({"own_broker": "mosquitto"}, "apt install mosquitto"),
        ({"http": True, "ground": False}, "http needs"),
        ({"flown_hours": 1, "ground": False}, "flown_hours needs"),
        ({"flown_hours": float("nan")}, "flown_hours must"),
        ({"faults": [0.1]}, "faults must"),
    ],
)
def test_a_setting_that_cannot_work_names_its_cause(settings, cause, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(mosquitto, "_USUAL_FOLDERS", [])
    with pytest.raises(GpbError, match=cause):
        asyncio.run(Mission(**settings).__aenter__())
