from dataclasses import replace

import numpy as np
import pytest

from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from tests.ground_station.estimators import made
from tests.ground_station.estimators.made import SPIN_HZ, frames_of, rms, snapshots_of, steady_volts


def test_amplitudes_and_frequencies_scatter_as_their_variances_say():
    harmonics = calibrate(read_frames(frames_of(steady_volts(300))))
    error_v = harmonics.amplitude_v - made.true_amplitudes_v(harmonics.time_s)
    assert harmonics.usable.all()
    assert rms(error_v / np.sqrt(2 * harmonics.variance_v2)) == pytest.approx(1, abs=0.1)
    assert rms((harmonics.frequency_hz - SPIN_HZ) / harmonics.frequency_variance_hz2**0.5) == pytest.approx(1, abs=0.1)
    assert harmonics.calibration_v.mean() == pytest.approx(0.1, abs=1e-5)
    # Harmonics of 2/n volts tell the frequency equally well.
    assert harmonics.weights == pytest.approx(1 / 3, abs=1e-3)


def test_the_roll_is_taken_out_of_the_phase_and_the_frequency():
    time_s, roll_hz = made.stretch_times_s(4), 0.013
    roll_turns = 0.2 + roll_hz * time_s
    frames = frames_of(made.volts_of(SPIN_HZ * time_s - roll_turns, time_s, noise_v=0))
    frames = [
        replace(frame, roll_rad=2 * np.pi * turns[0], roll_rate_hz=roll_hz)
        for frame, turns in zip(frames, roll_turns, strict=True)
    ]
    harmonics = calibrate(read_frames(frames))
    assert harmonics.amplitude_v == pytest.approx(made.true_amplitudes_v(harmonics.time_s), abs=1e-6)
    assert harmonics.frequency_hz == pytest.approx(SPIN_HZ, abs=1e-7)


def test_a_tone_at_the_edge_of_its_cell_keeps_its_size():
    """The fit alone finds the fifth harmonic smaller by 3e-5."""
    time_s = made.stretch_times_s(100)
    volts = made.volts_of((SPIN_HZ + 0.45e-3) * time_s, time_s, noise_v=2e-4)
    sizes_v = np.abs(calibrate(read_snapshots(snapshots_of(volts))).amplitude_v[:, :3]).mean(axis=0)
    assert sizes_v == pytest.approx([2, 2 / 3, 2 / 5], rel=5e-6)


def test_each_kind_of_bad_stretch_gets_its_own_flag():
    volts = steady_volts(30)
    volts[5, 2000] += 1  # a spike
    volts[10, 100] = -10
    volts[15] = 0
    harmonics = calibrate(read_snapshots(snapshots_of(volts)))
    flagged = [np.flatnonzero(flag).tolist() for flag in (harmonics.misfit, harmonics.clipped, ~harmonics.has_tone)]
    assert flagged == [[5], [10], [15]]
    assert np.flatnonzero(~harmonics.usable).tolist() == [5, 10, 15]


def test_no_readings_give_no_harmonics():
    assert len(calibrate(read_snapshots([]))) == 0
