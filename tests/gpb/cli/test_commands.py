import os
import signal
import socket
import subprocess
import sys
import tomllib

import numpy as np
import psutil
import pytest
import typer

from gpb.cli import app
from protocol.messages import STAGES, Estimate
from tests.support.console import chart_buttons
from tests.support.rig import GPB, Rig, gpb, strict_json
from tests.support.tools import ROOT, eventually


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("demo --speed fast", "--speed"),
        ("demo --hours -1", "--hours"),
        ("demo --hours nan", "--hours"),
        ("demo --scenario nowhere.toml", "nowhere.toml"),
        ("demo --frobnicate", "--frobnicate"),
        ("spacecraft --broker localhost", "broker URL"),
        ("spacecraft --craft a/b", "craft name"),
        ("ground --gyro 9", "--gyro"),
        ("ground --archive", "requires an argument"),
        ("health", "Missing argument"),
        ("analyze", "Missing argument"),
        ("simulate", "out'"),
        ("launch", "No such command"),
        ("ground --archive no/folder/a.sqlite", "no/folder/a.sqlite"),
        ("ground --archive text.txt", "not a database"),
        ("simulate --gyro 5 --out a.npz", "--gyro"),
        ("simulate --hours 9000 --out a.npz", "limit is 1 GiB"),
        ("simulate --out no/a.npz", "no folder"),
        ("analyze absent.npz", "No such file"),
        ("analyze text.txt", "no table of numbers"),
        ("export absent.sqlite --out a.npz", "no such file"),
        ("replay text.txt", "not a database"),
    ],
)
@pytest.mark.slow
def test_a_mistake_gets_one_line(tmp_path, arguments, cause):
    (tmp_path / "text.txt").write_text("These are a user's notes.\n" * 20)
    result = gpb(*arguments.split(), check=False, cwd=tmp_path)
    assert result.returncode in (1, 2)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert cause in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["text.txt"]


@pytest.mark.slow
def test_an_ascii_terminal_gets_its_result(tmp_path):
    np.save(tmp_path / "a.npy", np.sin(0.3 * np.arange(5000)))
    result = gpb("analyze", tmp_path / "a.npy", "--rate", 1000, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "47.746" in result.stdout


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert gpb("--version").stdout == f"gpb {version}\n"


@pytest.mark.parametrize("command", ["", "demo", "ground"])
def test_help_is_printed(command):
    assert gpb(*command.split(), "--help").stdout.startswith(f"Usage: gpb {command}")


@pytest.mark.parametrize(
    ("command", "own", "other"),
    [
        ("broker", "GPB_MQTT_PORT", "GPB_DASHBOARD_PORT"),
        ("demo", "GPB_MQTT_PORT", "GPB_DASHBOARD_PORT"),
        ("dashboard", "GPB_DASHBOARD_PORT", "GPB_MQTT_PORT"),
        ("health", "GPB_DASHBOARD_PORT", "GPB_MQTT_PORT"),
    ],
)
def test_each_port_has_its_own_variable(monkeypatch, command, own, other):
    def port(*arguments):
        parser = typer.main.get_command(app).commands[command]
        return parser.make_context(command, [*arguments, *["dashboard"] * (command == "health")]).params["port"]

    usual = port()
    monkeypatch.setenv(other, "2")
    assert port() == usual
    monkeypatch.setenv(own, "3")
    assert (port(), port("--port", "4")) == (3, 4)


def test_options_come_from_the_environment(tmp_path):
    gpb("simulate", env=os.environ | {"GPB_OUT": str(tmp_path / "a.npz"), "GPB_HOURS": "0.1", "GPB_GYRO": "3"})
    with np.load(tmp_path / "a.npz") as saved:
        assert (saved["gyro"], len(saved["frame_start"])) == (3, 36)


@pytest.mark.slow
def test_a_demo_day_reaches_the_paper_and_agrees_with_analyze(tmp_path):
    from tests.support.checks import simulated

    options = ["--fit-orbits", 7, "--json"]
    result = gpb("demo", "--hours", 24, "--speed", "max", "--seed", 3, "--port", 0, "--dashboard-port", 0, *options)
    live = {
        (e.gyro, e.stage): e
        for e in (Estimate.model_validate(strict_json(line)) for line in result.stdout.splitlines())
    }
    simulator = simulated(seed=3, hours=0)[0]
    for gyro in (1, 2, 3, 4):
        for stage, limit_hz in (("nelder_mead", 30e-9), ("coherent", 0.1e-9)):
            estimate = live[gyro, stage]
            assert (estimate.quality, estimate.span_s > 70_000) == ("ok", True)
            assert abs(estimate.frequency_hz - simulator.true_frequency_hz(gyro, stage, estimate.time_s)) < limit_hz
    assert "truth (Hz)" in result.stderr

    gpb("simulate", "--gyro", 2, "--seed", 3, "--out", tmp_path / "2.npz")
    offline = [strict_json(line) for line in gpb("analyze", tmp_path / "2.npz", *options).stdout.splitlines()]
    assert [e["stage"] for e in offline] == list(STAGES)
    assert [e["frequency_hz"] for e in offline] == pytest.approx(
        [live[2, s].frequency_hz for s in STAGES], abs=1e-12, rel=0
    )


@pytest.mark.parametrize(
    "stop", [signal.SIGINT, *(pytest.param(stop, marks=pytest.mark.slow) for stop in (signal.SIGTERM, signal.SIGKILL))]
)
@pytest.mark.slow
def test_the_demo_copes_with_taken_ports_and_leaves_no_process(tmp_path, stop):
    with Rig(tmp_path) as rig, socket.create_server(("127.0.0.1", 0)) as squatter:
        taken = squatter.getsockname()[1]
        demo = rig.run([*GPB, "demo", "--json", "--port", taken, "--dashboard-port", taken], stdout=subprocess.PIPE)
        assert strict_json(demo.stdout.readline())["stage"] in STAGES
        family = psutil.Process(demo.pid).children(recursive=True)
        assert len(family) >= 5  # broker, spacecraft, dashboard, and the ground station with its pool
        os.killpg(demo.pid, stop)
        demo.communicate(timeout=60)
        assert demo.returncode == (-stop if stop == signal.SIGKILL else 0)
        eventually(
            lambda: not [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE], "all to end"
        )
        assert f"Port {taken} is taken" in demo.log.read_text()
        assert "Traceback" not in demo.log.read_text()
        assert not list(tmp_path.glob("gpb-*"))


def test_the_report_draws_the_papers_figures_offline(tmp_path, page):
    recording, report = tmp_path / "<img src=x onerror=alert(1)>.npz", tmp_path / "report.html"
    gpb("simulate", "--gyro", 1, "--hours", 9, "--out", recording)
    every = gpb("analyze", recording, "--all", "--json", "--report", report).stdout.splitlines()
    assert sum('"interpolation"' in line for line in every) == 6 * 234
    page.goto(report.as_uri())
    assert page.inner_text("h1") == recording.name
    titles = page.locator("h2").all_inner_texts()
    assert titles == [
        "A snapshot",
        "Its spectrum",
        "Interpolation against phase differencing",
        "Frames against snapshots",
        "Spin-down",
        "The polhode",
        "The trapped flux",
        "The scale factor",
        "The J2 surface",
        "Timing residuals",
        "Gain",
        "Residuals",
    ]
    page.wait_for_function(f"document.querySelectorAll('.js-plotly-plot:has(.trace, .hm)').length === {len(titles)}")
    # Each of these acts within the browser. A button that a later plotly.js adds must be looked at first.
    viewing = {"Zoom", "Pan", "Box Select", "Lasso Select", "Zoom in", "Zoom out", "Autoscale", "Reset axes"}
    assert {title for title in chart_buttons(page) if not title.startswith("Download plot")} == viewing


def test_a_health_check_does_not_load_numpy(embedded_rig):
    command = [sys.executable, "-X", "importtime", "-m", "gpb", "health", "ground", "--timeout", "0.5"]
    imports = subprocess.run([*command, "--broker", embedded_rig.url], capture_output=True, text=True).stderr
    assert ("not healthy" in imports, "aiomqtt" in imports, "numpy" in imports) == (True, True, False)
