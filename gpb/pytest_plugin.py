"""The mission fixtures. Pytest always loads this module, so the real work is imported only when a fixture is used."""

import asyncio
import sys
import warnings
from collections.abc import AsyncIterator, Generator, Iterator, Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from gpb.testing import Mission, SyncMission

_ON_WINDOWS = sys.platform == "win32"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("gpb").addoption("--gpb-broker", metavar="URL", help="run gpb_mission on this MQTT broker")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "gpb(**settings): the keywords of gpb.testing.Mission, for the fixtures")


# The older form of wrapper, since this module is loaded by whichever pytest is installed beside it.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_setup(item: pytest.Item) -> Generator[None, None, None]:
    """On Windows, set up a test of a mission with the selector loop, since aiomqtt cannot run on the default one.

    Other tests keep the default, since on Windows the selector loop cannot run subprocesses.
    """
    with pytest.MonkeyPatch.context() as patch:
        if _ON_WINDOWS and ("gpb_mission" in getattr(item, "fixturenames", ()) or item.get_closest_marker("gpb")):
            # Python 3.14 deprecates policies, but every pytest-asyncio that we allow takes its loop from one.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                patch.setattr(asyncio.get_event_loop_policy(), "new_event_loop", asyncio.SelectorEventLoop)
        yield


def _settings(request: pytest.FixtureRequest) -> dict[str, Any]:
    settings = {"broker": request.config.getoption("--gpb-broker")}
    # Each marker overrides those before it: the module's, a parent class's, the class's, the test's, a parameter's.
    for marker in (mark for node in request.node.listchain() for mark in node.own_markers if mark.name == "gpb"):
        if marker.args:
            pytest.fail("the gpb marker takes keywords only, such as scenario='flight'", pytrace=False)
        inherited, faults = settings.get("faults"), marker.kwargs.get("faults")
        settings |= marker.kwargs
        if isinstance(inherited, Mapping) and isinstance(faults, Mapping):
            settings["faults"] = {**inherited, **faults}
    return settings


@pytest.fixture
def gpb_mission_sync(request: pytest.FixtureRequest) -> Iterator["SyncMission"]:
    """Provide `gpb_mission` for a test that does not await."""
    from gpb.testing import SyncMission

    with SyncMission(**_settings(request)) as mission:
        yield mission


if find_spec("pytest_asyncio"):
    import pytest_asyncio

    @pytest_asyncio.fixture
    async def gpb_mission(request: pytest.FixtureRequest) -> AsyncIterator["Mission"]:
        """Provide a broker, spacecraft and ground station of this test's own, with the clock stopped at its start."""
        from gpb.testing import Mission

        async with Mission(**_settings(request)) as mission:
            yield mission

else:

    @pytest.fixture(name="gpb_mission")
    def _needs_pytest_asyncio() -> None:
        pytest.fail("gpb_mission needs pytest-asyncio; install it, or use gpb_mission_sync", pytrace=False)
