"""No command writes over its input, or over a file of another kind unless it is forced to."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from gpb.cli import run
from spacecraft_sim.scenario import built_in_names, load_scenario
from tests.support.rig import gpb, quiet_port
from tests.support.tools import ROOT

SAMPLES = ROOT / "tests" / "formats" / "1"
# The command, the file that it writes, and the one that it reads.
WRITERS = {
    "simulate": ("simulate --hours 0.01 --gyro 2 --scenario {source} --out {out}", "out.npz", "scenario.toml"),
    "report": ("analyze {source} --report {out}", "out.html", "recording.npz"),
    "findings": ("analyze {source} --findings {out}", "out.json", "recording.npz"),
    "recording": ("export {source} --gyro 2 --out {out}", "out.npz", "archive.db"),
    "estimates": ("export {source} --gyro 2 --out {out}", "out.csv", "archive.db"),
    "events": ("export {source} --events --out {out}", "out.csv", "archive.db"),
    "anomalies": ("export {source} --anomalies --out {out}", "out.csv", "archive.db"),
    "packets": ("export {source} --out {out}", "out.bin", "archive.db"),
    "backup": ("backup {source} {out}", "out.db", "archive.db"),
}
each_writer = pytest.mark.parametrize(("command", "out", "source"), WRITERS.values(), ids=WRITERS)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line among copies of the samples, and returns its status and all that it printed."""
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))

    def call(line):
        monkeypatch.setattr(sys, "argv", ["gpb", *line.split()])
        with pytest.raises(SystemExit) as ended:
            run()
        return ended.value.code, "".join(capsys.readouterr())

    return call


def assert_refused(cli, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    status, text = cli(line)
    assert (status, text.count("\n")) == (1, 1), text
    assert cause in text
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def strangers():
    """Files that users keep, some of them much like ours."""
    np.savez("theirs.npz", samples=np.arange(3))
    yield Path("theirs.npz").read_bytes()
    yield (SAMPLES.parent / "2" / "archive.db").read_bytes()
    yield b"# Notes\n"
    yield b"\n"
    yield b"craft,run,gyro,time_s,my_remark\r\n"
    yield b'{"anomalies": ["mine"]}'
    yield b"<!doctype html><html>\n<title>Mine</title>"
    yield b'[project]\nname = "mine"\n'


@each_writer
def test_only_a_file_of_the_same_kind_is_replaced_without_force(cli, monkeypatch, command, out, source):
    line = command.format(source=source, out=out)
    monkeypatch.setenv("GPB_FORCE", "1")
    for content in strangers():
        Path(out).write_bytes(content)
        assert_refused(cli, line, "--force")
    assert cli(f"{line} --force")[0] == 0
    assert Path(out).read_bytes() != content
    assert cli(line)[0] == 0
    Path(out).write_bytes(b"")
    assert cli(line)[0] == 0
    assert Path(out).stat().st_size


@each_writer
@pytest.mark.parametrize("make", [os.symlink, os.link, os.rename])
def test_the_input_is_never_replaced_under_any_name(cli, make, command, out, source):
    make(source, out)
    line = command.format(source=out if make is os.rename else source, out=f"../samples/{out}")
    assert_refused(cli, f"{line} --force", "this command reads it")


@each_writer
@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_only_a_plain_file_is_replaced(cli, make, command, out, source):
    make(out)
    assert_refused(cli, command.format(source=source, out=out) + " --force", "a folder, a device or a pipe")


def test_every_recording_of_several_is_checked_before_the_first_is_written(cli):
    os.symlink("scenario.toml", "out-gyro3.npz")
    assert_refused(cli, "export archive.db --gyro 2 --gyro 3 --out out.npz", "out-gyro3.npz exists")


def test_a_backup_spares_the_archives_log(cli):
    assert_refused(cli, "backup archive.db archive.db-wal --force", "this command reads it")


def test_save_scenario_refuses_before_it_asks_the_broker(cli):
    for content in strangers():
        Path("out.toml").write_bytes(content)
        assert_refused(cli, f"save-scenario out.toml --broker mqtt://127.0.0.1:{quiet_port()}", "is not a scenario")


def test_save_scenario_replaces_a_scenario_or_what_it_is_forced_to(embedded_rig, tmp_path):
    rig, path = embedded_rig, Path(shutil.copy(SAMPLES / "archive.db", tmp_path))
    rig.spacecraft("default", 1, speed=1)
    for options in (["--force"], []):
        gpb("save-scenario", path, "--broker", rig.url, *options)
        assert path.read_text().startswith("# Fly it")


def test_a_built_in_scenario_is_printed_so_that_its_copy_is_the_same_run(cli, tmp_path):
    for name in built_in_names():
        status, text = cli(f"scenario {name}")
        (copy := tmp_path / "copy.toml").write_text(text)
        assert (status, load_scenario(copy).run_id(0)) == (0, load_scenario(name).run_id(0))
    assert_refused(cli, "scenario pases", "there are default, eventful")
