"""The `gpb_mission` fixture. Pytest loads this in every run, so the real work is imported only when it is used."""

import asyncio
import sys
import warnings
from collections.abc import AsyncIterator, Generator
from importlib.util import find_spec
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from gpb.testing import Mission

_ON_WINDOWS = sys.platform == "win32"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("gpb").addoption("--gpb-broker", metavar="URL", help="run gpb_mission on this MQTT broker")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "gpb(scenario, seed, faults, gyros, broker): settings for gpb_mission")


# The older form of wrapper, since this module is loaded by whichever pytest is installed beside it.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_setup(item: pytest.Item) -> Generator[None, None, None]:
    """aiomqtt cannot run on Windows's default loop, so there a test of a mission is set up with the selector loop.

    Other tests keep the default, since on Windows the selector loop cannot run subprocesses.
    """
    with pytest.MonkeyPatch.context() as patch:
        if _ON_WINDOWS and ("gpb_mission" in getattr(item, "fixturenames", ()) or item.get_closest_marker("gpb")):
            # Python 3.14 deprecates policies, but every pytest-asyncio that we allow takes its loop from one.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                patch.setattr(asyncio.get_event_loop_policy(), "new_event_loop", asyncio.SelectorEventLoop)
        yield


if find_spec("pytest_asyncio"):
    import pytest_asyncio

    @pytest_asyncio.fixture
    async def gpb_mission(request: pytest.FixtureRequest) -> AsyncIterator["Mission"]:
        """A broker, spacecraft and ground station of this test's own, with the clock stopped at 0."""
        from gpb.testing import Mission

        settings = {"broker": request.config.getoption("--gpb-broker")}
        for marker in reversed(list(request.node.iter_markers("gpb"))):  # the closest marker wins
            if marker.args:
                pytest.fail("the gpb marker takes keywords only, such as scenario='flight'", pytrace=False)
            settings |= marker.kwargs
        async with Mission(**settings) as mission:
            yield mission

else:

    @pytest.fixture(name="gpb_mission")
    def _needs_pytest_asyncio() -> None:
        pytest.fail("gpb_mission needs pytest-asyncio; install it", pytrace=False)
