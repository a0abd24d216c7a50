import threading

import pytest

from gpb.messages import Estimate, GroundStatus, SpacecraftStatus
from gpb.testing import Mission
from tests.support.stages import with_run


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
        assert (await mission.wait_for(Estimate, stage="coherent")).time_s > 7000
