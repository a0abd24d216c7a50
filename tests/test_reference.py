"""Recordings made outside the project. They are not in the repository: set REFERENCE_DATA to their folder."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from gpb import paper
from protocol.messages import FIT_STAGES
from protocol.recording import load_recording
from tests.support.rig import gpb, strict_json

FOLDER = Path(os.environ.get("REFERENCE_DATA", "unset"))
pytestmark = pytest.mark.reference


def analyze(name, *options):
    return [strict_json(line) for line in gpb("analyze", FOLDER / name, "--json", *options).stdout.splitlines()]


# For each stage, the limits on the frequency in Hz and on its decay in Hz/s. They are three to five times the errors,
# but for `coherent` on a rigid rotor no less than 2e-11 Hz, or the decay that gives as much in half a day.
LIMITS = {
    "gyro1_hann": {"nelder_mead": (5e-11, 6e-16), "coherent": (2e-11, 5e-16)},
    "gyro2_no_window": {"nelder_mead": (5e-9, 3e-14), "coherent": (4e-11, 8e-16)},
    "wide_polhode": {"coherent": (2e-11, 5e-16)},
    "damped": {"coherent": (0.7e-9, 7e-15)},
}


@pytest.mark.parametrize("name", LIMITS)
def test_independent_simulations(name):
    truth = json.loads((FOLDER / "truth.json").read_text())[name]
    time_s, true_hz = np.array([(float(t), hz) for t, hz in truth["frequency_hz_at_s"].items()]).T
    estimates = {estimate["stage"]: estimate for estimate in analyze(f"{name}.npz")}
    for stage, (limit_hz, decay_limit_hz_per_s) in LIMITS[name].items():
        e = estimates[stage]
        errors_hz = e["frequency_hz"] - e["decay_rate_hz_per_s"] * (time_s - e["time_s"]) - true_hz
        decay_error = e["decay_rate_hz_per_s"] - truth["decay_rate_hz_per_s"]
        print(
            name, stage, f"{np.abs(errors_hz).max():.2g} Hz, σ {e['frequency_sigma_hz']:.2g}, decay {decay_error:.1g}"
        )
        assert e["quality"] == "ok"
        assert np.abs(errors_hz).max() < limit_hz
        assert abs(errors_hz[-1]) < 3 * e["frequency_sigma_hz"]
        assert abs(decay_error) < decay_limit_hz_per_s


@pytest.mark.parametrize("name", LIMITS)
def test_the_polhode_and_the_scale_factor_with_no_ephemeris(name, tmp_path):
    truth, slopes = (json.loads((FOLDER / file).read_text()) for file in ("truth.json", "scale_factor.json"))
    with np.load(FOLDER / f"{name}.npz") as saved:
        np.savez(tmp_path / "bare.npz", **{key: saved[key] for key in saved if not key.startswith("polhode")})
    estimates = {e["stage"]: e for e in analyze(tmp_path / "bare.npz", "--findings", tmp_path / "findings.json")}
    findings, truth, fit = strict_json((tmp_path / "findings.json").read_text()), truth[name], estimates["nelder_mead"]
    polhode, track, end_s = findings["polhode"], findings["flux"]["scale_factor"], findings["polhode"]["time_s"]
    assert (polhode["quality"], findings["flux"]["quality"], fit["polhode_source"]) == ("ok", "ok", "measured")

    # The truth is stated at 0 s, so the measured rates carry our values back to it.
    laps = (polhode["frequency_hz"] - polhode["frequency_rate_hz_per_s"] * end_s / 2) * end_s
    phase_deg = 360 * ((polhode["phase_cycles"] - laps - truth["polhode_phase_cycles_at_0_s"] + 0.25) % 0.5 - 0.25)
    gamma_deg = np.degrees(polhode["gamma_min_rad"] - polhode["gamma_min_rate_rad_per_s"] * end_s)
    q2_error, gamma_error_deg = polhode["q2"] - truth["q2"], gamma_deg - truth["gamma_min_deg_at_0_s"]
    true = np.array(slopes[name])
    ours = np.interp(
        slopes["time_step_s"] * np.arange(len(true)), track["time_s"], track["volts_per_rad"], right=np.nan
    )
    true, ours = true[np.isfinite(ours)], ours[np.isfinite(ours)]
    share = np.linalg.norm(ours * np.sign(ours @ true) - true) / np.linalg.norm(true)
    time_s, true_hz = np.array([(float(t), hz) for t, hz in truth["frequency_hz_at_s"].items()]).T
    error_hz = fit["frequency_hz"] - np.interp(fit["time_s"], time_s, true_hz)
    print(
        name, f"Q² {q2_error:.1g}, γ {gamma_error_deg:.1g}°, phase {phase_deg:.1g}°, C {share:.2%}, {error_hz:.2g} Hz"
    )
    assert abs(q2_error) < 3e-4
    assert abs(gamma_error_deg) < 0.02
    assert abs(phase_deg) < 0.1
    assert share < 0.03
    assert (fit["quality"], abs(error_hz) < 10e-9) == ("ok", True)


# The limit on `coherent`'s frequency in Hz, and each anomaly's kind, time and size, which truth.json gives in words.
DISTURBED = {
    "spin_step": (1e-9, [("gain_step", 30_000, 0.01), ("frequency_step", 64_800, 50e-9)]),
    "torque_noise": (10e-9, []),
    "clock_step": (1e-9, [("phase_step", 59_500, 62.33877e-6)]),
    "line_beside": (30e-9, []),
    "late_snapshots": (30e-9, []),
}


@pytest.mark.parametrize("name", DISTURBED)
def test_independent_simulations_of_disturbed_days(name, tmp_path):
    truth = json.loads((FOLDER / "truth.json").read_text())[name]
    time_s, true_hz = np.array([(float(t), hz) for t, hz in truth["frequency_hz_at_s"].items()]).T
    limit_hz, steps = DISTURBED[name]
    estimates = {e["stage"]: e for e in analyze(f"{name}.npz", "--findings", tmp_path / "findings.json")}
    anomalies = strict_json((tmp_path / "findings.json").read_text())["anomalies"]
    print(name, anomalies)
    assert estimates["coherent"]["quality"] == "ok"
    for e in (estimates[stage] for stage in FIT_STAGES if stage in estimates):
        error_hz = e["frequency_hz"] - np.interp(e["time_s"], time_s, true_hz)
        print(name, e["stage"], e["quality"], f"{error_hz:.2g} Hz, σ {e['frequency_sigma_hz']:.2g}")
        assert e["quality"] != "ok" or abs(error_hz) < 3 * e["frequency_sigma_hz"]
        assert e["stage"] != "coherent" or abs(error_hz) < limit_hz
    assert [anomaly["kind"] for anomaly in anomalies] == [kind for kind, _, _ in steps]
    for anomaly, (_, at_s, size) in zip(anomalies, steps, strict=True):
        assert at_s - 3600 < anomaly["earliest_s"] <= at_s <= anomaly["latest_s"] < at_s + 3600
        assert abs(anomaly["size"] - size) < min(0.1 * size, 4 * anomaly["size_sigma"])


def test_real_mains_voltage_follows_a_count_of_zero_crossings():
    samples, rate_hz = soundfile.read(FOLDER / "mains_400hz.wav")
    samples -= samples.mean()
    rising = np.flatnonzero((samples[:-1] < 0) & (samples[1:] >= 0))
    crossings_s = (rising + samples[rising] / (samples[rising] - samples[rising + 1])) / rate_hz
    pairs = [e for e in analyze("mains_400hz.wav", "--near", 50, "--all") if e["stage"] == "phase_difference"]
    time_s, frequency_hz = np.array([(e["time_s"], e["frequency_hz"]) for e in pairs]).T
    step_s = time_s[1] - time_s[0]
    counted_hz = (
        np.diff(
            [np.interp(time_s + side * step_s / 2, crossings_s, np.arange(len(rising))) for side in (-1, 1)], axis=0
        )[0]
        / step_s
    )
    rms_hz = np.sqrt(np.mean((frequency_hz - counted_hz) ** 2))
    print(f"mean {frequency_hz.mean():.6f} Hz, rms from the count {rms_hz:.2g} Hz")
    assert {e["quality"] for e in pairs} == {"ok"}
    assert rms_hz < 1e-3
    assert frequency_hz.mean() == pytest.approx(50.009166, abs=0.15e-3)


CASES = FOLDER.parent / "signals" / "cases.json"


@pytest.mark.parametrize(
    "case", json.loads(CASES.read_text()) if CASES.is_file() else [], ids=lambda case: case["file"]
)
def test_files_in_the_layouts_of_real_instruments(case):
    result = gpb("analyze", CASES.parent / case["file"], "--json", "--all", *case["args"], check=False)
    if result.returncode and case.get("may_refuse"):
        assert re.search("steps vary|no tone|too near 0 Hz|several data chunks", result.stderr), result.stderr
        assert not result.stdout
        return
    ok = [e for e in map(strict_json, result.stdout.splitlines()) if e["quality"] == "ok"]
    if case["expect_hz"] is None:
        assert not ok
        return
    assert min(abs(e["frequency_hz"] - case["expect_hz"]) for e in ok) < case["tolerance_hz"]
    assert all(abs(e["frequency_hz"] - case["expect_hz"]) < 5 * e["frequency_sigma_hz"] for e in ok)


@pytest.mark.parametrize("name", ["gyro1_hann", "gyro2_no_window"])
def test_the_papers_chain_alone_on_independent_simulations(name):
    truth = json.loads((FOLDER / "truth.json").read_text())[name]
    solution = paper.solve(load_recording(FOLDER / f"{name}.npz"))
    error_hz = solution.frequency_hz - truth["frequency_hz_at_s"]["0"] + truth["decay_rate_hz_per_s"] * solution.time_s
    print(name, f"paper {error_hz:.2g} Hz, σ {solution.frequency_sigma_hz:.2g}")
    assert abs(error_hz) < min(30e-9, 5 * solution.frequency_sigma_hz)
