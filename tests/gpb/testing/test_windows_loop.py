"""Windows's default event loop cannot watch a socket. These tests stand in a loop with the same lack."""

import sys

import pytest

from tests.support.tools import ROOT, eventually

LIKE_WINDOWS = """
import asyncio

class Proactor(asyncio.SelectorEventLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    add_writer = remove_reader = remove_writer = add_reader

class Policy(asyncio.DefaultEventLoopPolicy):
    def new_event_loop(self):
        return Proactor()

asyncio.set_event_loop_policy(Policy())
"""
A_USERS_TESTS = """
import asyncio, pytest
from gpb.testing import Mission

pytestmark = pytest.mark.asyncio

async def test_with_the_fixture(gpb_mission):
    await gpb_mission.advance(10)

@pytest.mark.gpb
async def test_with_the_marker():
    async with Mission(gyros=[1]):
        pass

async def test_with_neither():
    assert type(asyncio.get_running_loop()).__name__ == "Proactor"
"""


def run_users_tests(pytester, *, on_windows):
    pytester.makeconftest(f"{LIKE_WINDOWS}\nimport gpb.pytest_plugin\ngpb.pytest_plugin._ON_WINDOWS = {on_windows}")
    pytester.makepyfile(A_USERS_TESTS)
    return pytester.runpytest_subprocess()


@pytest.mark.slow
def test_on_windows_only_the_tests_of_a_mission_change_loop(pytester):
    run_users_tests(pytester, on_windows=True).assert_outcomes(passed=3)


def test_elsewhere_the_loop_is_left_alone_and_a_mission_says_why_it_cannot_run(pytester):
    result = run_users_tests(pytester, on_windows=False)
    result.assert_outcomes(passed=1, failed=1, errors=1)
    result.stdout.fnmatch_lines(["*GpbError: the MQTT client cannot run on Proactor*SelectorEventLoop"] * 2)


def test_the_example_chooses_a_loop_that_works(embedded_rig):
    estimate = b'{"gyro": 1, "quality": "ok", "frequency_hz": 79.5, "frequency_sigma_hz": 1e-9}'
    embedded_rig.tap().publish("gyro1/estimate/coherent", estimate, retain=True)
    code = LIKE_WINDOWS + (ROOT / "examples" / "subscriber.py").read_text(encoding="utf-8")
    subscriber = embedded_rig.run([sys.executable, "-c", code, embedded_rig.port])
    eventually(lambda: subscriber.log.read_text(), "the example's output")
    assert subscriber.log.read_text().startswith("gyro 1: 79.5")
