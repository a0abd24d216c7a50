"""The fixture among a user's own markers, modules and clocks."""

import asyncio
import itertools
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from freezegun import freeze_time

from gpb import GpbError
from gpb.pytest_plugin import _settings
from gpb.testing import Mission, SyncMission, clock

pytestmark = pytest.mark.gpb(seed=1, gyros=[1], faults={"loss": 0.1, "corruption": 0.1})


@pytest.mark.gpb(seed=2, start_hours=2, faults={"loss": 0.2, "duplication": 0.2})
class Parent:
    pass


@pytest.mark.gpb(seed=3, faults={"duplication": 0.3})
class TestMarkers(Parent):
    @pytest.mark.gpb(faults={"reordering": 0.4})
    def test_the_closest_wins_and_faults_merge(self, request):
        settings = _settings(request)
        assert (settings["seed"], settings["start_hours"], settings["gyros"]) == (3, 2, [1])
        assert settings["faults"] == {"corruption": 0.1, "loss": 0.2, "duplication": 0.3, "reordering": 0.4}
        assert pytestmark.kwargs["faults"] == {"loss": 0.1, "corruption": 0.1}

    @pytest.mark.gpb(seed=4, faults=None)
    @pytest.mark.parametrize("seed", [4, pytest.param(5, marks=pytest.mark.gpb(seed=5))])
    def test_a_parameter_overrides_its_test_and_none_drops_the_faults(self, request, seed):
        assert (_settings(request)["seed"], _settings(request)["faults"]) == (seed, None)


@pytest.mark.timeout(60)
class TestFrozenTime:
    def test_a_mission_does_not_start(self):
        with freeze_time("2020-01-01"), pytest.raises(GpbError, match="freezegun"), SyncMission():
            pass

    async def test_an_advance_under_way_ends_and_so_does_the_mission(self):
        freeze = freeze_time("2020-01-01")
        try:
            async with Mission(gyros=[1]) as mission:
                advance = asyncio.ensure_future(mission.advance(hours=24))
                await asyncio.sleep(0.1)
                freeze.start()
                with pytest.raises(GpbError, match="freezegun"):
                    await advance
        finally:
            freeze.stop()

    def test_a_freeze_that_the_services_ran_through_is_named_afterwards(self, gpb_mission_sync):
        with freeze_time("2020-01-01"), pytest.raises(GpbError, match="freezegun"):
            gpb_mission_sync.advance(hours=24)
        with pytest.raises(GpbError, match="freezegun"):
            gpb_mission_sync.advance(60)

    @pytest.mark.parametrize(("step_s", "is_refused"), [(0, True), (1e-3, False), (-1e-3, True)])
    async def test_a_clock_that_gives_the_date_must_run_on(self, monkeypatch, step_s, is_refused):
        dates_s = itertools.count(1e9, step_s)  # time-machine 2 patches the built-in functions in place
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=dates_s.__next__, time=dates_s.__next__))
        monkeypatch.setattr(clock, "check_clock", lambda: None)
        with pytest.raises(GpbError if is_refused else TimeoutError):
            await asyncio.wait_for(clock.watch_clock(), 30 if is_refused else 0.1)

    async def test_a_freeze_that_the_services_wait_out_does_no_harm(self, gpb_mission):
        with freeze_time("2020-01-01"):
            time.sleep(0.1)
        await gpb_mission.advance(60, fits=False)
        assert gpb_mission.time_s == 60


@pytest.mark.parametrize(
    ("file", "code"),
    [
        ("protocol.py", "import gpb.messages"),
        ("protocol.py", "import gpb.packets"),
        ("protocol/__init__.py", "from gpb import GpbError"),
        ("ground_station.py", "import gpb.history"),
        ("spacecraft_sim/__init__.py", "import spacecraft_sim, sys; del sys.path[0]; import gpb.testing"),
    ],
)
def test_a_module_that_hides_ours_is_named(tmp_path, file, code):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).touch()
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert f"ImportError: {tmp_path / file} hides gpb-telemetry's own package" in result.stderr


def test_a_module_that_only_a_worker_would_import_is_named(tmp_path, monkeypatch):
    (tmp_path / "protocol.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"protocol\.py hides"), SyncMission():
        pass


def test_other_tests_keep_their_own_module(pytester):
    pytester.makepyfile(
        protocol="OURS = True",
        test_it="""
        def test_mission(gpb_mission_sync):
            pass

        def test_other():
            from protocol import OURS
        """,
    )
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1, errors=1)
    result.stdout.fnmatch_lines(["*protocol.py hides gpb-telemetry's own package 'protocol'*"])
