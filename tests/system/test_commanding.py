"""`gpb command` and real processes."""

import pytest

from ground_station.archive.database import Archive
from protocol.messages.command_args import COMMANDS
from protocol.streams import Stream
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.rig import ON_EMBEDDED, finish, gpb


@pytest.mark.slow
def test_the_help_lists_every_command_with_its_arguments():
    text = gpb("command", "--help").stdout
    for name, model in COMMANDS.items():
        (line,) = [line for line in text.splitlines() if line.split()[:1] == [name]]
        assert all(f"{key}=" in line for key in model.model_fields)


def test_it_says_when_no_spacecraft_answers(embedded_rig):
    result = gpb("command", "pause", "--broker", embedded_rig.url, "--timeout", 1, check=False)
    assert result.returncode == 1
    assert "no spacecraft answered within 1 s: none named 'gpb1' is online" in result.stderr


def test_a_used_id_is_refused_for_another_command_and_harmless_for_the_same(embedded_rig):
    def command(*arguments):
        return gpb("command", *arguments, "--id", "a1", "--broker", embedded_rig.url, "--timeout", 60, check=False)

    tap = embedded_rig.tap("gpb/gpb1/command/#")
    embedded_rig.spacecraft(embedded_rig.scenario(), 3, speed=1)
    first = command("inject", "kind=frequency_step", "size=1e-6")
    other = command("safe_mode", "hours=1")
    assert (other.returncode, other.stdout) == (1, "")
    assert "refused: its id was used for a different command" in other.stderr
    repeat = command("inject", "size=0.000001", "kind=frequency_step")
    assert (first.returncode, repeat.returncode, repeat.stdout) == (0, 0, first.stdout)
    assert [(one["name"], one["state"]) for one in tap.last("command/history")["commands"]] == [("inject", "executed")]


@pytest.mark.slow
@ON_EMBEDDED
def test_commands_outlive_kills_and_the_saved_scenario_is_the_archive(rig, tmp_path):
    def command(*arguments, **options):
        return gpb("command", *arguments, "--broker", rig.url, **options)

    scenario, tap = rig.scenario(), rig.tap("gpb/gpb1/status/+", keep=False)
    rig.ground()
    spacecraft = rig.spacecraft(scenario, 3, speed=100)
    assert command("inject", "kind=frequency_step", "size=1e-6").stdout.split()[1::5] == ["accepted", "executed"]
    assert "to run at 6000 s" in command("snapshot_burst", "minutes=20", "--at", 6000).stdout
    assert "refused: set_window: window" in command("set_window", "window=kaiser", check=False).stderr
    command("pause")
    clock_s = tap.until("status/spacecraft", lambda status: status["paused"])["mission_time_s"]

    rig.kill_broker()
    spacecraft.kill()
    waiting = rig.start("command", "set_window", "window=none", "--timeout", 60)
    rig.start_broker()
    spacecraft = rig.spacecraft(scenario, 3, speed=100)
    finish(waiting)
    assert float(waiting.log.read_text().split()[-2]) >= clock_s - 1e-3
    gpb("save-scenario", tmp_path / "found.toml", "--broker", rig.url)
    command("set_speed", "speed=max")
    finish(spacecraft)

    saved = load_scenario(tmp_path / "found.toml")
    assert (len(saved.event), len(saved.schedule.extra_bursts), len(saved.readout.window_changes)) == (1, 1, 1)
    expected = Simulator(saved, 0).recording(1, 3)
    with Archive(rig.archive) as archive:
        (key,) = archive.runs()
        frames, snapshots = ([row.item for row in archive.in_order(key, Stream(1, k))] for k in ("frame", "snapshot"))
    assert [f.values.tolist() for f in frames] == [f.values.tolist() for f in expected.frames]
    assert [s.counts.tolist() for s in snapshots] == [s.counts.tolist() for s in expected.snapshots]

    stranger = rig.spacecraft(scenario, 4, "--forget-commands")
    assert stranger.wait(60) == 1
    assert "another history of commands" in stranger.log.read_text()
