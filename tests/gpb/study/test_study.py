"""Scoring estimators, here and on a cluster."""

import csv
import itertools
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpb import GpbError
from gpb.study import score
from protocol.recording import Recording
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.rig import Rig, accepts, gpb, quiet_port
from tests.support.tools import ROOT, eventually

NONSENSE = {
    "text": [("1", "2", "3")],
    "pair": [(1, 79)],
    "nan": [(1, 79, 1), (2, np.nan, 1)],
    "no sigma": [(1, 79, 0)],
    "late": [(1e9, 79, 1)],
    "complex": [(1, 79j, 1)],
    "nothing": [],
    "none": None,
    "endless": itertools.repeat((1, 79, 1)),
}
MINE = "def guess(recording):\n    assert recording.frames[0].values[0].real > -1e9\n    yield 60, 79.38746144, 1e-8\n"


def test_a_users_function_is_judged_against_f_z_and_its_failures_are_told():
    def spoils(recording):
        recording.snapshots[0].counts[:] = 0
        sys.exit(3)

    def guess(recording):
        assert (type(recording), recording.snapshots[0].counts.any()) == (Recording, True)
        yield 100, 79.38746144, 1e-8

    estimators = {"spoils": spoils, "guess": guess} | {
        name: lambda _, made=made: made for name, made in NONSENSE.items()
    }
    with ThreadPoolExecutor(1) as executor:
        rows = score("default", [5, 6], hours=0.2, gyros=[1], estimators=estimators, executor=executor)
    assert list(rows) == ["seed", "gyro", "stage", "time_s", "error_hz", "sigma_hz", "quality"]
    assert rows["error_hz"][rows["stage"] == "guess"] == pytest.approx([15.81e-9] * 2, rel=1e-4)
    failed = {(one.seed, one.stage) for one in rows.failures}
    assert failed == set(itertools.product([5, 6], ["paper", "spoils", *NONSENSE]))
    summary = {cells[0]: cells[1:] for cells in rows.summary()}
    assert summary["guess"] == ["f_z", "2", "100.0%", "16 nHz", "16 nHz", "100.0%", "1.6"]
    assert summary["interpolation"][:3] == ["the instantaneous frequency", "144", "100.0%"]
    assert summary["nan"][1:4] == ["2", "0.0%", "–"]
    _, error_hz, sigma_hz = rows.errors("interpolation")
    assert 0.7 < np.std(error_hz / sigma_hz) < 1.3


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"hours": 0}, "hours"),
        ({"gyros": [5]}, "no gyroscope 5"),
        ({"seeds": [-1]}, "seed"),
        ({"estimators": {"coherent": max}}, "name"),
    ],
)
def test_a_mistake_is_refused_before_any_flight(given, cause):
    with pytest.raises(GpbError, match=cause):
        score(**{"scenario": "default", "seeds": 1} | given)


def test_the_clocks_error_is_what_shifts_the_signal():
    settings = {
        "gyro": [{"number": 1}],
        "readout": {"clock_walk_s": 1e-5, "clock_orbit_s": 1e-6, "clock_wander_s": 1e-6},
    }
    late = Simulator(scenario_from(settings | {"event": [{"at_hours": 0.1, "kind": "clock_step", "size": 2e-5}]}), 0)
    right = Simulator(scenario_from({"gyro": [{"number": 1}]}), 0)
    for index in (10, 200):
        turned_rad = np.angle(late.frame(1, index).values[2] / right.frame(1, index).values[2])
        assert turned_rad / (2 * np.pi * 79.387) == pytest.approx(late.true_clock_error_s(10 * index + 0.93), abs=1e-7)


@pytest.mark.slow
def test_dask_gives_the_rows_of_a_local_run(tmp_path, page):
    (tmp_path / "mine.py").write_text(MINE)
    options = ["score", "--seeds", 2, "--gyro", 1, "--hours", 4, "--estimator", "mine:guess"]
    local = gpb(*options, "--out", "local.csv", "--report", "page.html", cwd=tmp_path).stdout
    with Rig(tmp_path) as rig:
        dask, address = [sys.executable, "-m", "dask"], f"tcp://127.0.0.1:{(port := quiet_port())}"
        quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        rig.run([*dask, "scheduler", "--port", port, *quiet])
        workers = [rig.run([*dask, "worker", address, "--nthreads", 1, "--no-nanny", *quiet]) for _ in "12"]
        eventually(lambda: accepts(port) and all("Registered to" in one.log.read_text() for one in workers), "Dask")
        assert gpb(*options, "--out", "dask.csv", "--dask", address, cwd=tmp_path).stdout == local
    assert (tmp_path / "dask.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()
    with (tmp_path / "local.csv").open() as table:
        assert {row["stage"] for row in csv.DictReader(table)} > {"coherent", "mine:guess"}
    page.goto((tmp_path / "page.html").as_uri())
    assert page.locator(".legendtext", has_text="mine:guess").count() == 2


@pytest.mark.slow
def test_the_manuals_examples_run():
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "studies.md").read_text(), re.S))
    ours, papers, mine = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert (ours.split()[0], abs(float(ours.split()[1])) < 5e-9, abs(float(papers)) < 30e-9) == ("ok", True, True)
    assert "stage='mine'" not in mine
