"""Questions about one real mission, by each way in."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from jsonschema import validate
from openapi_spec_validator import validate as validate_openapi

import gpb as package
from ground_station.archive.database import Archive
from ground_station.archive.series import SERIES
from spacecraft_sim.simulator import Simulator
from tests.support.checks import archived_record
from tests.support.http import get, get_json, serving_ground
from tests.support.rig import gpb
from tests.support.stepped import STEPPED
from tests.support.tools import ROOT

pytestmark = pytest.mark.xdist_group("history")


@pytest.mark.slow
def test_the_spin_between_two_hours_is_the_true_one(stepped):
    spin, simulator = pd.DataFrame(package.history.read(stepped, "spin", 1, 5 * 3600, 6 * 3600)), Simulator(STEPPED, 0)
    starts = [5 * 3600 * 2200 - 2047, 6 * 3600 * 2200 - 2047]
    packets = simulator.recording(1, 7)
    assert len(spin) == sum(starts[0] <= one.start_sample < starts[1] for one in (*packets.frames, *packets.snapshots))
    assert (spin.time_s.is_monotonic_increasing, spin.gyro.dtype) == (True, np.int64)
    # The first frames since the step begin at 17,550 s, and take ten minutes to rule out a second, small one. They end
    # at 19,890 s, and their fit cannot vouch for their last minutes.
    assert set(spin.quality[(spin.time_s > 18_150) & ~spin.time_s.between(19_490, 19_890)]) == {"ok"}
    assert set(spin.quality[spin.time_s.between(19_730, 19_890)]) == {"provisional"}
    true_hz = [simulator.true_frequency_hz(1, "coherent", time_s) for time_s in spin.time_s]
    assert (abs(spin.frequency_hz - true_hz) < 5 * spin.frequency_sigma_hz).all()


def test_overlapping_surveys_give_each_instant_of_the_scale_factor_once(stepped):
    curve = pd.DataFrame(package.history.read(stepped, "scale_factor"))
    assert len(package.history.read(stepped, "polhode")["time_s"]) > 2
    assert (set(np.diff(curve.time_s)), set(curve.quality)) == ({60}, {"ok"})
    assert curve.time_s.max() > 6.5 * 3600


def test_every_way_in_gives_the_same_table_and_openapi_describes_it(stepped, embedded_rig, tmp_path):
    shutil.copy(stepped, embedded_rig.archive)
    _, url = serving_ground(embedded_rig, "--craft", "idle")
    validate_openapi(description := get_json(f"{url}/api/v1/openapi.json"))
    for name in SERIES:
        from_the_file, served = (pd.DataFrame(package.history.read(source, name)) for source in (stepped, url))
        pd.testing.assert_frame_equal(from_the_file, served)
        assert len(served) or name in ("events", "clock_steps")  # there is one gyroscope
        header, *lines = csv.reader(get(f"{url}/api/v1/series/{name}?format=csv")[2].splitlines())
        assert (header, len(lines)) == (list(served), len(served))
        validate(get_json(f"{url}/api/v1/series/{name}?points=4"), description | {"$ref": "#/components/schemas/Page"})
    gpb("export", stepped, "--series", "spin", "--from-hours", 5, "--out", tmp_path / "spin.csv")
    assert (tmp_path / "spin.csv").read_bytes().decode() == get(f"{url}/api/v1/series/spin?format=csv&from_s=18000")[2]
    (run,) = get_json(f"{url}/api/v1/runs")["runs"]
    assert (run["craft"], run["gyros"], run["pruned"], round(run["last_s"] / 3600)) == ("gpb1", [1], [], 7)
    assert gpb("runs", stepped).stdout.splitlines()[-1].split() == ["gpb1", run["run"], "1", "0.00", "7.00", "no"]


@pytest.mark.slow
def test_the_example_plots_the_spin_down_and_names_the_step(stepped, tmp_path):
    command = [sys.executable, ROOT / "examples" / "spin_down.py", stepped, tmp_path / "plot.png"]
    assert float(subprocess.check_output(command, text=True).split()[3]) == pytest.approx(200, abs=2)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_analyze_makes_an_archives_record_again(stepped, tmp_path):
    gpb("analyze", stepped, "--findings", tmp_path / "found.json")
    found = json.loads((tmp_path / "found.json").read_text())
    with Archive(stepped) as archive:
        record = archived_record(archive)
    for name in ("spins", "anomalies", "polhodes"):
        assert found[name] == [message.model_dump() for message in record[name]]
