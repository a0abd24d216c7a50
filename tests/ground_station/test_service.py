import threading

import pytest
from paho.mqtt.client import topic_matches_sub

from gpb import GpbError
from gpb.messages import Estimate, GroundStatus, SpacecraftStatus
from gpb.testing import Mission
from protocol.link.connection import Connection
from tests.support.stages import broken, with_run


@pytest.mark.slow
async def test_an_estimator_that_hangs_holds_up_no_packet(monkeypatch):
    released = threading.Event()
    run = with_run(monkeypatch, "interpolation", lambda *given: released.wait(60) and run(*given))
    async with Mission(gyros=[1]) as mission:
        try:
            with pytest.raises(TimeoutError):
                await mission.advance(hours=2, timeout_s=0)
            status = await mission.wait_for(GroundStatus, lambda status: status.received > 450, missing=0, timeout_s=30)
            await mission.wait_for(SpacecraftStatus, mission_time_s=7200, finished=True, unacknowledged=0)
            assert (status.unanalysed, status.settled) == (status.received, False)
            assert mission.messages(Estimate) == []
        finally:
            released.set()
        await mission.advance(0)
        assert (await mission.wait_for(Estimate, stage="coherent")).time_s > 7200 - 400  # less one knot


async def test_the_station_subscribes_to_nothing_that_holds_truth(monkeypatch):
    subscribe, filters = Connection.subscribe, []

    async def noting(connection, wanted, **options):
        if "gpb/gpb1/downlink/#" in wanted:
            filters.extend([*wanted, *options["optional"]])
        await subscribe(connection, wanted, **options)

    monkeypatch.setattr(Connection, "subscribe", noting)
    async with Mission(gyros=[1]) as mission:
        rests = ["truth/gyro1", "command", "command/result", "command/history", "status/spacecraft"]
        heard = [rest for rest in rests if any(topic_matches_sub(one, mission.topic(rest)) for one in filters)]
    assert heard == ["status/spacecraft"]


async def test_an_advance_names_a_stage_that_has_raised(monkeypatch):
    with_run(monkeypatch, "interpolation", broken)
    async with Mission(gyros=[1]) as mission:
        with pytest.raises(GpbError, match="interpolation failed on gyroscope 1: ZeroDivisionError"):
            await mission.advance(60)
