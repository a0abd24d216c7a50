"""What the demo passes to its parts, and what it reports of them."""

import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from gpb.runtime.foreground import STOP_WITH_INPUT
from gpb.runtime.network import claim, reserved_port
from tests.support.rig import GPB, Rig, finish, quiet_port
from tests.support.tools import ROOT, eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


def start_demo(rig, *options, **settings):
    ports = ["--port", rig.port, "--dashboard-port", 0]
    return rig.run([*GPB, "demo", *ports, "--scenario", rig.scenario(), "--speed", 1, *options], **settings)


def part(demo, command):
    def find():
        for child in psutil.Process(demo.pid).children():
            with suppress(psutil.Error):
                if child.cmdline()[3:5] == ["gpb", command]:
                    return child
        return None

    return eventually(find, command)


def pruning_of(demo):
    ground = part(demo, "ground")
    assert not [name for name in ground.environ() if name.startswith("GPB_") and name != STOP_WITH_INPUT]
    return [word for word in ground.cmdline() if word.startswith("--max-")]


@pytest.mark.parametrize(
    ("named", "asked", "pruning"),
    [
        (True, [], []),
        (True, ["--max-archive-mb", 50], ["--max-archive-mb=50.0"]),
        (False, [], ["--max-archive-mb=300"]),
    ],
)
def test_a_named_archive_is_pruned_only_on_request(rig, named, asked, pruning):
    demo = start_demo(rig, *["--archive", rig.archive] * named, *asked, env={"GPB_MAX_AGE_HOURS": "30"})
    assert pruning_of(demo) == pruning


def test_options_reach_the_parts_and_their_warnings_reach_the_user(rig):
    demo = start_demo(rig, "--workers", 1, "--websocket-port", port := quiet_port())
    assert "--workers=1" in part(demo, "ground").cmdline()
    rig.tap(port=port, transport="websockets").until("status/spacecraft")
    rig.tap().publish("downlink/gyro1/frame", b"not a packet")
    eventually(lambda: "ground: set aside a message" in demo.log.read_text(), "the warning")
    demo.terminate()
    finish(demo)
    assert "connected to" not in demo.log.read_text()


def test_the_user_hears_of_an_upgrade_and_of_pruning(rig):
    shutil.copy(ROOT / "tests" / "formats" / "2" / "archive.db", rig.archive)
    demo = start_demo(rig, "--archive", rig.archive, "--max-archive-mb", 1, "--seed", 5)
    for words in ("upgraded from format 2", "pruned"):
        eventually(lambda words=words: f"ground: archive {rig.archive}: {words}" in demo.log.read_text(), words)


def test_a_spacecraft_that_is_stopped_early_fails_the_demo(rig):
    demo = start_demo(rig, "--hours", 10)
    spacecraft = part(demo, "spacecraft")
    rig.tap().until("status/spacecraft")
    spacecraft.terminate()
    assert demo.wait(60) == 1
    assert "gpb: the spacecraft was stopped before the end" in demo.log.read_text()


def test_a_part_that_does_not_stop_cleanly_fails_the_demo(rig):
    demo = start_demo(rig)
    part(demo, "spacecraft")
    part(demo, "ground").send_signal(signal.SIGSTOP)
    demo.terminate()
    assert demo.wait(60) == 1
    assert "gpb: the ground stopped with status -9" in demo.log.read_text()


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_demo_that_is_killed_leaves_a_closed_archive_and_nothing_else(rig):
    demo = start_demo(rig, "--archive", rig.archive)
    part(demo, "spacecraft")
    rig.tap().until("status/ground", lambda status: status["received"])
    part(demo, "dashboard").suspend()
    family = psutil.Process(demo.pid).children(recursive=True)
    log = rig.archive.with_name(rig.archive.name + "-wal")
    assert log.exists()
    assert len(list(rig.folder.glob("gpb-*"))) == 2
    demo.kill()
    eventually(lambda: not any(map(is_running, family)), "every process to end")
    assert not log.exists()  # which a station that was killed would leave
    assert not list(rig.folder.glob("gpb-*"))


def test_the_parts_stop_cleanly_where_terminating_runs_no_handler(rig):
    like_windows = "import subprocess, gpb.__main__ as m; subprocess.Popen.terminate = subprocess.Popen.kill; m.main()"
    ports = ["--port", rig.port, "--dashboard-port", 0, "--http-port", 0]
    finish(rig.run([sys.executable, "-c", like_windows, "demo", *ports, "--scenario", rig.scenario(), "--hours", 0.01]))


def test_a_part_that_is_still_starting_stops_cleanly(rig):
    finish(rig.ground(stdin=subprocess.DEVNULL, env={STOP_WITH_INPUT: "1"}))


def test_two_demos_that_start_together_choose_different_ports():
    wanted = quiet_port()
    with reserved_port(wanted) as first, reserved_port(wanted) as second, claim("127.0.0.1", first):
        assert first == wanted != second
