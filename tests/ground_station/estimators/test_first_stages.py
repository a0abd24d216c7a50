from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rotors
from ground_station.estimators.stretches.interpolation import hann_offset_bins, unwindowed_offset_bins
from ground_station.pipeline import Pipeline
from protocol.instrument import BIN_HZ, COUNTS_PER_VOLT, window_weights
from protocol.packets import Frame, Snapshot
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.checks import simulated

RUN = "0" * 16
# No limit is more than about four times the worst error of its cases.
LIMITS_HZ = {"interpolation": 15e-6, "phase_difference": 1e-6, "snapshot_fit": 7e-6}
LONE_TONE_LIMITS_HZ = {"interpolation": 22e-6, "phase_difference": 1e-6, "snapshot_fit": 10e-6}


def estimates_of(packets):
    return Pipeline("gpb1", RUN, 1).add(packets)


def errors_and_sigmas(simulator, recording, stage):
    """Of the ok estimates. Where the first harmonic fades, no method has its frequency to a microhertz."""
    every = [e for e in estimates_of([*recording.frames, *recording.snapshots]) if e.stage == stage]
    estimates = [e for e in every if e.quality == "ok"]
    assert {e.reason for e in every} <= {None, "the first harmonic has faded"}
    assert len(estimates) > 0.7 * len(every)
    errors = [e.frequency_hz - simulator.true_frequency_hz(recording.gyro, stage, e.time_s) for e in estimates]
    return np.array(errors), np.array([e.frequency_sigma_hz for e in estimates])


def tone_packets(frequency_hz, window, amplitudes=(2.0,), count=30):
    """Made here, not by the simulator."""
    random, packets = np.random.default_rng(0), []
    centres = [*(round(n * frequency_hz / BIN_HZ) for n in range(1, 6)), 205]
    bins = np.array([0, *(centre + step for centre in centres for step in (-1, 0, 1))], np.uint16)
    for index in range(count):
        time_s = 10 * index + np.arange(4096) / 2200
        volts = sum(a * np.cos(2 * np.pi * (2 * k + 1) * frequency_hz * time_s + k) for k, a in enumerate(amplitudes))
        volts = volts + 0.1 * np.cos(2 * np.pi * 110 * time_s) + 0.02 + 1e-3 * random.standard_normal(4096)
        header = {"run": RUN, "gyro": 1, "index": index, "start_sample": 22000 * index}
        values = np.fft.rfft(volts * window_weights(window))[bins].astype(np.complex64)
        packets.append(Frame(**header, window=window, bins=bins, values=values))
        packets.append(Snapshot(**header, counts=np.rint(volts * COUNTS_PER_VOLT).astype(np.int16)))
    return packets


@pytest.mark.parametrize(("window", "formula"), [("hann", hann_offset_bins), ("none", unwindowed_offset_bins)])
@pytest.mark.parametrize("offset", [-0.5, -0.3, -1e-3, 0, 1e-3, 0.3, 0.5])
def test_the_amplitude_ratio_formulas(window, formula, offset):
    tone = np.exp(2j * np.pi * (150 + offset) * np.arange(4096) / 4096)
    assert formula(*np.abs(np.fft.fft(tone * window_weights(window))[149:152])) == pytest.approx(offset, abs=3e-7)


@pytest.mark.parametrize("window", ["hann", "none"])
@pytest.mark.parametrize("bins", [148, 148.5, 121.4999, 120.0001, 133.27])
@pytest.mark.parametrize(
    ("amplitudes", "limits_hz"),
    [((2.0,), LONE_TONE_LIMITS_HZ), ((2.0, 0.6, 0.3, 0.2), LIMITS_HZ)],
    ids=["lone", "four"],
)
def test_tones_on_a_bin_and_half_way(window, bins, amplitudes, limits_hz):
    estimates = estimates_of(tone_packets(bins * BIN_HZ, window, amplitudes))
    assert {estimate.quality for estimate in estimates} == {"ok"}
    for stage, limit_hz in limits_hz.items():
        errors = np.array([e.frequency_hz for e in estimates if e.stage == stage]) - bins * BIN_HZ
        assert len(errors) >= 29
        assert np.sqrt(np.mean(errors**2)) < limit_hz


@pytest.mark.parametrize("scenario", ["default", "no_window", "flight"])
@pytest.mark.parametrize("stage", LIMITS_HZ)
def test_accuracy_and_error_bars_on_the_papers_gyroscopes(scenario, stage):
    each = [errors_and_sigmas(*simulated(scenario, 11, gyro, 5), stage) for gyro in (1, 2, 3, 4)]
    assert max(np.sqrt(np.mean(errors**2)) for errors, _ in each) < LIMITS_HZ[stage]
    errors, sigmas = np.concatenate(each, axis=1)
    assert 0.92 < np.mean(np.abs(errors) < 2 * sigmas) < 0.98


@pytest.mark.parametrize("noise_v", [1e-4, 0.03])
def test_error_bars_follow_the_noise(noise_v):
    simulator = Simulator(scenario_from({"readout": {"noise_v": noise_v}}), 2)
    for stage in LIMITS_HZ:
        errors, sigmas = errors_and_sigmas(simulator, simulator.recording(3, 4), stage)
        assert np.sqrt(np.mean((errors / sigmas) ** 2)) == pytest.approx(1, abs=0.3)


def test_a_faded_first_harmonic_misleads_no_stage():
    for estimate in estimates_of(tone_packets(70.123, "hann", (1e-4, 1.0, 0.5, 0.3))):
        if estimate.stage == "phase_difference":
            assert estimate.reason == "the first harmonic has faded"
        else:
            assert (estimate.quality, estimate.frequency_hz) == ("ok", pytest.approx(70.123, abs=2e-5))


def test_a_line_beside_the_tone_is_learnt_and_removed():
    """Lines of 1 mV would put 20 µHz into phase differencing at 80.6 Hz."""
    scenario = rotors.rigid(0, frequency_hz=80.63, gamma_min_deg=5.0)
    simulator = Simulator(
        scenario.model_copy(update={"readout": scenario.readout.model_copy(update={"lines_v": 1e-3})}), 0
    )
    for stage in ("phase_difference", "snapshot_fit"):
        errors, _ = errors_and_sigmas(simulator, simulator.recording(1, 1), stage)
        assert np.sqrt(np.mean(errors[-50:] ** 2)) < 0.5 * LIMITS_HZ[stage]


def test_the_roll_must_be_removed():
    simulator, recording = simulated("flight", hours=0.05)
    unrolled = [replace(frame, roll_rad=0.0, roll_rate_hz=0.0) for frame in recording.frames]
    truth_hz = simulator.true_frequency_hz(1, "coherent", 0)
    assert estimates_of(recording.frames)[-1].frequency_hz == pytest.approx(truth_hz, abs=2e-4)
    assert estimates_of(unrolled)[-1].frequency_hz == pytest.approx(truth_hz - 12.9e-3, abs=2e-4)


@pytest.mark.parametrize("amplitude_v", [0, 1e-3])
def test_silence_and_noise_are_never_ok(amplitude_v):
    random = np.random.default_rng(1)
    packets = [
        replace(packet, values=(amplitude_v * random.standard_normal(19)).astype(np.complex64))
        if packet.kind == "frame"
        else replace(
            packet, counts=np.rint(amplitude_v * COUNTS_PER_VOLT * random.standard_normal(4096)).astype(np.int16)
        )
        for packet in tone_packets(70, "hann", count=4)
    ]
    assert {(e.reason, e.frequency_sigma_hz) for e in estimates_of(packets)} == {
        ("no clear tone in this stretch", BIN_HZ)
    }
