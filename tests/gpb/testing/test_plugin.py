import json
import re
import subprocess
import sys

import aiomqtt
import psutil
import pytest

from gpb.messages import Estimate, Event, FrameMessage, GroundStatus, Truth
from gpb.testing import Mission
from protocol.errors import GpbError
from tests.support.tools import ROOT, eventually


def children():
    """List all but the pool's helpers, which serve every mission and end with Python."""
    return [child for child in psutil.Process().children() if "resource_tracker" not in " ".join(child.cmdline())]


@pytest.mark.gpb(gyros=[3], seed=4, faults={"loss": 0.2})
@pytest.mark.slow
async def test_time_moves_exactly_and_a_users_client_hears_it(gpb_mission):
    async with aiomqtt.Client(gpb_mission.host, gpb_mission.port) as client:
        await client.subscribe(gpb_mission.topic("gyro3/estimate/interpolation"))
        await gpb_mission.advance(91.8)  # the tenth frame ends at 91.86 s
        assert sorted(frame.index for frame in gpb_mission.messages(FrameMessage)) == list(range(9))
        assert json.loads((await anext(client.messages)).payload)["gyro"] == 3
    await gpb_mission.advance(0.1)
    assert gpb_mission.time_s == 91.9
    estimate = await gpb_mission.wait_for(Estimate, lambda e: e.time_s > 90, stage="interpolation")
    assert abs(gpb_mission.error_hz(estimate)) < 5 * estimate.frequency_sigma_hz
    assert (await gpb_mission.wait_for(Truth, time_s=91.9)).frequency_hz == gpb_mission.truth_hz(3)


@pytest.mark.gpb(gyros=[1], faults={"outages": [{"start_hours": 0.1, "hours": 3.0}]})
@pytest.mark.slow
async def test_the_clock_can_stop_inside_an_outage(gpb_mission):
    await gpb_mission.advance(hours=2.5)
    await gpb_mission.wait_for(Event, alarm="stale_data", state="raised", timeout_s=30)
    assert (await gpb_mission.wait_for(GroundStatus, lambda status: status.missing > 300)).received == 36 + 9
    await gpb_mission.advance(hours=1)
    assert (await gpb_mission.wait_for(GroundStatus)).missing == 0


@pytest.mark.gpb(gyros=[1])
@pytest.mark.slow
async def test_a_timeout_says_what_was_awaited_and_what_came(gpb_mission):
    await gpb_mission.advance(60)
    with pytest.raises(TimeoutError) as timeout:
        await gpb_mission.wait_for(Estimate, stage="coherent", quality="ok", timeout_s=0.1)
    assert "Estimate(stage='coherent', quality='ok') at mission time 60 s" in str(timeout.value)
    assert "6 FrameMessage" in str(timeout.value)
    assert "has not been seen to repeat" in str(timeout.value)
    with pytest.raises(GpbError, match="no field 'stag'"):
        await gpb_mission.wait_for(Estimate, stag="coherent")


async def test_missions_share_a_named_broker_and_leave_nothing(rig):
    before = children()
    async with Mission(broker=rig.url, gyros=[1]) as first, Mission(broker=rig.url, gyros=[1], seed=1) as second:
        await first.advance(30)
        await second.advance(60)
        assert [len(mission.messages(FrameMessage)) for mission in (first, second)] == [3, 6]
    assert children() == before
    late = rig.tap()
    late.publish("event", b"1")
    eventually(lambda: late.payloads, "our own message")
    assert list(late.payloads) == ["gpb/gpb1/event"]


def test_the_readme_example_passes_in_parallel(pytester):
    example = next(
        b for b in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S) if "gpb_mission" in b
    )
    beside = "def test_beside(gpb_mission_sync):\n    gpb_mission_sync.advance(hours=0.5)"
    pytester.makepyfile(test_one=example, test_two=beside)
    pytester.runpytest_subprocess("-n", "2").assert_outcomes(passed=2)


def test_the_plugin_imports_nothing_heavy():
    code = "import sys, gpb.pytest_plugin; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "gpb" in loaded
    assert not {"numpy", "scipy", "pydantic", "aiomqtt", "protocol"} & set(loaded)
