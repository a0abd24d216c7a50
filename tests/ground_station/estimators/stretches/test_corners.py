"""Corners of the scenario's ranges in which `ok` is hard to keep true."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks.ranges import draw_scenario
from ground_station.estimators.results import doubts, mean_over_harmonics
from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from ground_station.pipeline import Pipeline
from protocol.messages import STAGE_KINDS as STAGES
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.ground_station.estimators import made
from tests.ground_station.estimators.made import NOISE_V, SPIN_HZ, frames_of, rms, snapshots_of, steady_volts

HOURS = 0.4
# The gyroscope, the readout, and the least share of each stage that is ok.
CORNERS = {
    "weaker than the calibration tone": ({"signal_v": 1e-3}, {}, (0.9, 0, 0.9)),
    "wide polhode": ({"gamma_min_deg": 60.0, "q2": 0.2}, {}, (0.9, 0.7, 0.9)),
    "fast polhode": ({"polhode_frequency_hz": 2e-3, "gamma_min_deg": 25.0}, {}, (0.9, 0.7, 0.9)),
    "spin on the calibration tone": ({"frequency_hz": 110.0, "gamma_min_deg": 45.0}, {}, (0.5, 0, 0)),
    "upper harmonics in the noise": ({"radius_ratio": 0.5}, {"noise_v": 0.5}, (0.9, 0.9, 0.9)),
    "large lines": ({}, {"lines_v": 0.06, "window": "none"}, (0.9, 0.9, 0.9)),
    "a large line under a harmonic": ({"frequency_hz": 66.6955}, {"lines_v": 0.1}, (0.9, 0.9, 0.9)),
    "jitter": ({"fluxon_pairs": 1}, {"jitter_s": 1e-5}, (0.9, 0.9, 0.9)),
    "flux jumps": ({}, {"flux_jumps_per_hour": 1500.0, "window": "none"}, (0.7, 0.5, 0.3)),
    "spikes": ({}, {"spikes_per_hour": 2000.0, "noise_v": 0.01}, (0.8, 0.7, 0.8)),
}


class Errors(NamedTuple):
    """One stage's estimates in one scenario."""

    error_hz: np.ndarray
    sigma_hz: np.ndarray
    ok: np.ndarray

    @property
    def ok_sigmas(self) -> np.ndarray:
        return np.abs(self.error_hz / self.sigma_hz)[self.ok]


def errors_of(simulator, hours=0.65):
    recording = simulator.recording(1, hours)
    estimates = Pipeline(recording.craft, recording.run, 1).add([*recording.frames, *recording.snapshots])
    errors = {}
    for stage in STAGES:
        own = [estimate for estimate in estimates if estimate.stage == stage]
        errors[stage] = Errors(
            np.array([e.frequency_hz - simulator.true_frequency_hz(1, stage, e.time_s) for e in own]),
            np.array([e.frequency_sigma_hz for e in own]),
            np.array([e.quality == "ok" for e in own], bool),
        )
    return errors


def simulator_of(gyro, readout, seed=1):
    return Simulator(scenario_from({"gyro": [{"number": 1} | gyro], "readout": readout}), seed)


@pytest.mark.parametrize("corner", CORNERS)
def test_ok_estimates_are_within_five_sigmas(corner):
    gyro, readout, least_ok = CORNERS[corner]
    for errors, least in zip(errors_of(simulator_of(gyro, readout), HOURS).values(), least_ok, strict=True):
        assert errors.ok.mean() >= least
        assert errors.ok_sigmas.max(initial=0) < 5


def test_a_frequency_that_walks_between_two_frames_is_in_the_error_bar():
    quiet = {"noise_v": 1e-5, "lines_v": 1e-6, "jitter_s": 1e-10}
    runs = [errors_of(simulator_of({"torque_noise_hz": 1e-5}, quiet, seed))["phase_difference"] for seed in range(4)]
    assert 0.8 < rms(np.concatenate([run.ok_sigmas for run in runs])) < 1.1


@pytest.mark.parametrize("seed", [3, 10])
@pytest.mark.slow
def test_harmonics_that_nearly_alias_together(seed):
    errors = errors_of(simulator_of({"frequency_hz": 183.3, "gamma_min_deg": 30.0}, {}, seed), HOURS)["snapshot_fit"]
    assert errors.ok.all()
    assert errors.ok_sigmas.max() < 5


def test_harmonics_that_alias_exactly_together_say_so():
    snapshots = simulator_of({"frequency_hz": 2200 / 12}, {}).recording(1, 0.1).snapshots
    assert set(doubts(calibrate(read_snapshots(snapshots)))) == {"other tones lie on top of the harmonics"}


@pytest.mark.parametrize("seed", [20, 95, 235, 348, 539, 1796, 1925])
def test_lines_do_not_pass_for_a_weaker_rotor(seed):
    for errors in errors_of(Simulator(draw_scenario(seed), seed), HOURS).values():
        assert errors.ok_sigmas.max(initial=0) < 5


@pytest.mark.parametrize("stage", STAGES)
def test_error_bars_hold_in_pink_noise(stage):
    errors = errors_of(simulator_of({"frequency_hz": 41.3}, {"pink_corner_hz": 800.0}), 1)[stage]
    assert rms(errors.ok_sigmas) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("read", "kind"), [(read_frames, "frames"), (read_snapshots, "snapshots")])
def test_each_harmonics_variance_follows_pink_noise(read, kind):
    recording = simulator_of({}, {"pink_corner_hz": 500.0}).recording(1, 1)
    harmonics = calibrate(read(getattr(recording, kind)))
    white = calibrate(read(getattr(simulator_of({}, {}).recording(1, 1), kind)))
    ratio = np.median(harmonics.variance_v2 / white.variance_v2, axis=0)[:7]
    assert ratio == pytest.approx(1 + 500 / (79.39 * harmonics.n[:7]), rel=0.15)


def test_large_lines_leave_a_snapshots_noise_as_it_is():
    plain, lined = (
        calibrate(read_snapshots(simulator_of({}, {"lines_v": size_v}).recording(1, 1).snapshots))
        for size_v in (0.0, 2e-3)
    )
    assert np.median(lined.variance_v2 / plain.variance_v2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("read", "packets_of"), [(read_frames, frames_of), (read_snapshots, snapshots_of)])
def test_a_lone_line_is_not_the_rotor(read, packets_of):
    time_s = made.stretch_times_s(10)
    volts = 0.05 * np.cos(2 * np.pi * 80.0 * time_s) + NOISE_V * np.random.default_rng(0).standard_normal(time_s.shape)
    packets = packets_of(volts)
    if read is read_frames:
        bins = made.bins_of(made.centres_of(80.0))
        values = np.fft.rfft(volts * np.hanning(4097)[:-1])[:, bins].astype(np.complex64)
        packets = [replace(frame, bins=bins, values=row) for frame, row in zip(packets, values, strict=True)]
    assert set(doubts(calibrate(read(packets)))) == {"the tone cannot be told from a 10 Hz line"}


def test_a_snapshot_with_a_second_rotor_is_in_doubt():
    volts = steady_volts(3) + 0.5 * np.cos(2 * np.pi * 135.1 * made.stretch_times_s(3))
    reasons = doubts(calibrate(read_snapshots(snapshots_of(volts))))
    assert set(reasons) == {"the tones do not show which harmonic is the first"}


def test_turns_are_not_counted_from_too_rough_a_frequency():
    time_s = made.stretch_times_s(40)
    noise_v = NOISE_V * np.random.default_rng(0).standard_normal(time_s.shape)
    estimates = Pipeline("gpb1", made.RUN, 1).add(frames_of(0.8e-3 * np.cos(2 * np.pi * SPIN_HZ * time_s) + noise_v))
    reasons = {stage: {e.reason for e in estimates if e.stage == stage} for stage in STAGES}
    assert None in reasons["interpolation"]
    assert "the frames are too noisy to count the turns between them" in reasons["phase_difference"]
    assert None not in reasons["phase_difference"]


@pytest.mark.parametrize(("signal_v", "most_models"), [(1e-6, 1), (1.5e-3, 8)])
def test_weak_and_absent_tones_need_few_models(signal_v, most_models):
    recording = simulator_of({"signal_v": signal_v}, {}).recording(1, HOURS)
    for readings in (read_frames(recording.frames), read_snapshots(recording.snapshots)):
        assert len(np.unique(readings["model"], axis=0)) <= most_models
        assert mean_over_harmonics(calibrate(readings)).reasons.count(None) == (len(readings) if most_models > 1 else 0)


def test_the_newest_estimates_do_not_depend_on_the_order_of_arrival():
    readout = {"pink_corner_hz": 300.0, "jitter_s": 3e-6, "lines_v": 3e-3, "spikes_per_hour": 300.0}
    recording = simulator_of({"gamma_min_deg": 40.0}, readout).recording(1, 2)
    packets = [*recording.frames, *recording.snapshots]
    whole, shuffled = Pipeline("gpb1", recording.run, 1), Pipeline("gpb1", recording.run, 1)
    whole.add(packets)
    late = [recording.frames[-2], recording.snapshots[-2]]
    shuffled.add([packet for packet in packets[::-1] if packet not in late])
    shuffled.add(late)
    for stage in STAGES:
        first, second = whole.latest[stage], shuffled.latest[stage]
        assert second.frequency_hz == pytest.approx(first.frequency_hz, abs=1e-10)
        assert second.frequency_sigma_hz == pytest.approx(first.frequency_sigma_hz, rel=1e-6)


def test_a_harmonic_on_the_calibration_tone_is_no_misfit():
    snapshots = simulator_of({"frequency_hz": 110 / 3 + 5e-6}, {}).recording(1, HOURS).snapshots
    assert calibrate(read_snapshots(snapshots)).usable.all()


@pytest.mark.parametrize("seed", [6173, 6256], ids=["2200 Hz over 13, in red noise", "2200 Hz over 12, one pair"])
@pytest.mark.slow
def test_overlapping_tones_pull_no_ok_estimate_beyond_its_error_bar(seed):
    for errors in errors_of(Simulator(draw_scenario(seed), seed), 4).values():
        assert errors.ok_sigmas.max(initial=0) < 4.5
