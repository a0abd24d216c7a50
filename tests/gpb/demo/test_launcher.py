"""What the demo passes to its parts, and what it reports of them."""

import shutil
import signal
from contextlib import suppress

import psutil
import pytest

from gpb.runtime.processes import claim, reserved_port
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
    assert not [name for name in ground.environ() if name.startswith("GPB_")]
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


def test_two_demos_that_start_together_choose_different_ports():
    wanted = quiet_port()
    with reserved_port(wanted) as first, reserved_port(wanted) as second, claim("127.0.0.1", first):
        assert first == wanted != second
