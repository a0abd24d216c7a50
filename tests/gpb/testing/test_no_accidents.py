"""A test of the fixture's users must not pass, or fail, by the luck of timing."""

import asyncio
import time
from collections import Counter

import aiomqtt
import pytest

from gpb.cli.health import check
from gpb.messages import Anomaly, Estimate, Event, FrameMessage, GroundStatus, History, SpacecraftStatus, Truth
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel


@pytest.mark.gpb(gyros=[1])
async def test_an_alarm_is_in_the_messages_when_advance_returns(gpb_mission):
    for count in range(1, 13):
        await gpb_mission.command("saturate", hours=20 / 3600)
        await gpb_mission.advance(20, fits=False)
        assert [e.state for e in gpb_mission.messages(Event) if e.alarm == "clipping"].count("raised") == count
        await gpb_mission.advance(80, fits=False)
        assert [e.state for e in gpb_mission.messages(Event) if e.alarm == "clipping"].count("cleared") == count
    before = {model: len(gpb_mission.messages(model)) for model in (Event, Estimate, History, Truth)}
    await gpb_mission.advance(0)
    fits = [e for e in gpb_mission.messages(Estimate) if e.stage in ("coherent", "nelder_mead")]
    await gpb_mission.wait_for(GroundStatus, fresh=True)
    assert [len(gpb_mission.messages(model)) for model in (Event, Truth)] == [before[Event], before[Truth]]
    assert fits == [e for e in gpb_mission.messages(Estimate) if e.stage in ("coherent", "nelder_mead")]


@pytest.mark.gpb(gyros=[1])
@pytest.mark.slow
async def test_an_old_message_is_neither_the_latest_nor_fresh(gpb_mission):
    assert gpb_mission.latest(Event) is None
    await gpb_mission.advance(30, fits=False)
    await gpb_mission.command("saturate", hours=1)
    next_event = gpb_mission.wait_for(Event, alarm="clipping", fresh=True)
    await gpb_mission.advance(30, fits=False)
    assert (await next_event).state == "raised"
    assert "clipping" in {alarm.alarm for alarm in gpb_mission.latest(GroundStatus).alarms}
    assert gpb_mission.latest(FrameMessage, gyro=1).index == 5
    await gpb_mission.wait_for(GroundStatus, where=lambda status: not status.alarms)
    with pytest.raises(TimeoutError):
        await gpb_mission.wait_for(GroundStatus, where=lambda status: not status.alarms, fresh=True, timeout_s=1.2)
    await gpb_mission.command("pause")
    assert gpb_mission.latest(SpacecraftStatus).paused


@pytest.mark.gpb(gyros=[1])
@pytest.mark.slow
async def test_a_client_on_a_busy_loop_has_everything_when_advance_returns(gpb_mission):
    counts = Counter()

    async def read(client):
        async for message in client.messages:
            counts[message.topic.value.rpartition("gyro1/")[2], message.payload] = 1

    async def be_busy():
        while True:
            time.sleep(0.0002)
            await asyncio.sleep(0)

    async with aiomqtt.Client(gpb_mission.host, gpb_mission.port) as client:
        await client.subscribe(gpb_mission.topic("#"))
        tasks = [asyncio.ensure_future(job) for job in (read(client), be_busy())]
        await gpb_mission.advance(hours=2.5)
        topics = Counter(topic for topic, payload in counts if payload.startswith(b"{"))
        await cancel(*tasks)
    assert topics["frame"] == len(gpb_mission.messages(FrameMessage)) == 468
    assert topics["estimate/coherent"] == sum(e.stage == "coherent" for e in gpb_mission.messages(Estimate)) > 0


@pytest.mark.gpb(gyros=[1])
async def test_an_advance_ends_although_the_ground_restarts_during_it(gpb_mission):
    advance = asyncio.ensure_future(gpb_mission.advance(600, timeout_s=60))
    await gpb_mission.wait_for(FrameMessage, index=59)
    await gpb_mission.restart_ground()
    await advance
    assert gpb_mission.latest(GroundStatus).settled


@pytest.mark.gpb(
    gyros=[1],
    scenario={
        "contact": {"every_hours": 6, "minutes": 42},
        "schedule": {"snapshots": False},
        "ephemeris": {"renewal_hours": 1},
    },
)
async def test_an_advance_settles_in_a_pass_and_ends_when_only_an_ephemeris_waits(gpb_mission):
    await gpb_mission.advance(600)
    assert gpb_mission.latest(GroundStatus).settled
    await gpb_mission.advance(hours=1, timeout_s=30)
    status = gpb_mission.latest(GroundStatus)
    assert (status.received, status.recorded, status.settled) == (234, 0, False)


@pytest.mark.gpb(scenario="passes", gyros=[1])
@pytest.mark.slow
async def test_the_tutorials_step_is_found_under_passes(gpb_mission):
    await gpb_mission.advance(hours=4)
    await gpb_mission.command("inject", kind="frequency_step", size=5e-8)
    assert (await gpb_mission.command("snapshot_burst", minutes=5)).state == "accepted"
    await gpb_mission.restart_ground()
    for service in ("ground", "spacecraft"):
        await check(service, BrokerAddress.parse(gpb_mission.broker_url), gpb_mission.craft, 0, 10)
    assert gpb_mission.latest(FrameMessage).time_s < 720
    assert gpb_mission.latest(SpacecraftStatus).next_contact_s == 6 * 3600
    await gpb_mission.advance(hours=9)
    assert gpb_mission.latest(Anomaly, kind="frequency_step").size == pytest.approx(5e-8, rel=0.1)
    status = gpb_mission.latest(GroundStatus)
    assert (status.missing, status.fitted_until_s > 11.8 * 3600, gpb_mission.messages(Event)) == (0, True, [])
