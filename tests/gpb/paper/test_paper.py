"""The paper's method, by itself."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rotors
from gpb import GpbError, paper
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.tools import ROOT


def truths_hz(simulator, stage, times_s):
    return np.array([simulator.true_frequency_hz(1, stage, time_s) for time_s in times_s])


@pytest.mark.parametrize(("window", "rough_hz", "fine_hz"), [("hann", 30e-6, 1e-6), ("none", 1e-3, 20e-6)])
@pytest.mark.parametrize("spin_hz", [79.38746144, 79.6])  # below its bin, and above it
def test_frames_give_the_papers_precision(window, rough_hz, fine_hz, spin_hz):
    simulator = Simulator(
        scenario_from({"gyro": [{"number": 1, "frequency_hz": spin_hz}], "readout": {"window": window}}), 0
    )
    frames = simulator.recording(1, 1.7).frames
    starts, values = np.array([frame.start_sample for frame in frames]), [frame.values for frame in frames]
    each_hz = paper.interpolate([frame.bins for frame in frames], values, window)
    assert np.median(np.abs(each_hz - truths_hz(simulator, "interpolation", starts / 2200 + 0.93))) < rough_hz
    for start_hz in (each_hz, spin_hz + 0.04):
        time_s, frequency_hz = paper.phase_difference(starts, values, start_hz)
        assert len(time_s) == len(frames) - 2
        assert np.median(np.abs(frequency_hz - truths_hz(simulator, "phase_difference", time_s))) < fine_hz


def test_a_snapshot_gives_back_its_frequency_and_its_harmonics():
    time_s, harmonics_v = (np.arange(4096) - 2047.5) / 2200, {1: 0.05j, 3: 1.0, 4: 0.01, 5: -0.5, 51: 0.02 + 0.01j}
    volts = 0.3 + sum(v * np.exp(2j * np.pi * n * 64.85 * time_s) for n, v in harmonics_v.items()).real
    frequency_hz, found_v = paper.fit_snapshot(np.rint(3276.8 * volts))
    assert frequency_hz == pytest.approx(64.85, abs=2e-6)
    np.testing.assert_allclose(found_v, [harmonics_v.get(n, 0) for n in range(1, 52)], atol=5e-5)


def test_the_simplex_takes_any_function_and_keeps_to_its_region():
    def cost(x, y):
        return abs(x - 79.00002) / 1e-9 + (max(y, 0) / 1e-10 - 1.5) ** 2

    assert paper.nelder_mead(cost, (79, 1e-10), (1e-4, 1e-10), (1e-9, 1e-14)) == pytest.approx(
        (79.00002, 1.5e-10), rel=2e-2, abs=0
    )
    assert paper.nelder_mead(cost, (79, 1e-10), (1e-5, 1e-10), (1e-9, 1e-14))[0] == pytest.approx(79.00001, abs=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [(rotors.rigid, 103), (rotors.flight, 204)])
def test_the_chain_finds_the_right_minimum_alone(kind, seed):
    simulator = Simulator(kind(seed), seed)
    recording = simulator.recording(1, 24)
    solution, cost = paper.solve(recording), paper.J2(recording, 17)
    error_hz = solution.frequency_hz - simulator.true_frequency_hz(1, "coherent", solution.time_s)
    assert abs(error_hz) < min(10e-9, 3 * solution.frequency_sigma_hz)
    costs = cost(solution.c1_hz + np.array([[-1e-7], [0], [1e-7]]), solution.c2_hz_per_s + np.array([-5e-12, 0, 5e-12]))
    assert costs.min() == costs[1, 1] == pytest.approx(cost(solution.c1_hz, solution.c2_hz_per_s))
    wrong = [one.model_copy(update={"frequency_hz": 1.3 * one.frequency_hz}) for one in recording.ephemerides]
    for change, cause in (({"ephemerides": wrong}, "minimum|ephemeris"), ({"ephemerides": []}, "needs an ephemeris")):
        with pytest.raises(GpbError, match=cause):
            paper.solve(replace(recording, **change))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: paper.interpolate(np.ones((2, 18)), np.ones((2, 18))), "rows of 19"),
        (lambda: paper.interpolate(np.ones((2, 19)), np.ones((2, 19)), "hamming"), "window"),
        (lambda: paper.phase_difference([0], np.ones((2, 19)), 79), "a number for each"),
        (lambda: paper.fit_snapshot(np.zeros(4096)), "clear tone"),
        (lambda: paper.nelder_mead(max, (0, 0), (1, 0), (1, 1)), "positive"),
        (lambda: paper.solve(Simulator("default", 0).recording(1, 0.1)), "too few"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(GpbError, match=cause):
        call()


@pytest.mark.slow
def test_the_example_draws_the_figures_and_prints_the_tables(tmp_path):
    command = [sys.executable, ROOT / "examples" / "paper_figures.py", tmp_path / "paper.png"]
    tables = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\nTable ")[1:]
    for table, limit in zip(tables, (1e-4, 0.005, 1000, 30e-9, 5e-4), strict=True):
        _, ours, truth = np.array(re.findall(r"^ +\d +(\S+) +(\S+) +(\S+)$", table, re.M), float).T
        assert (len(ours), np.abs(ours - truth).max() < limit) == (4, True), table
    assert (tmp_path / "paper.png").stat().st_size > 50_000
