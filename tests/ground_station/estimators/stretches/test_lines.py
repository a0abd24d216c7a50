import numpy as np
import pytest

from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.lines import line_phasors, remove_lines
from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from tests.ground_station.estimators.made import NOISE_V, frames_of, rms, snapshots_of, steady_volts, stretch_times_s

COUNT = 100
READERS = {
    "frames": lambda volts: read_frames(frames_of(volts)),
    "snapshots": lambda volts: read_snapshots(snapshots_of(volts)),
}


def without_lines(readings, sound=True, memory=None):
    return remove_lines(readings, RowModels(readings), Pool(np.full(COUNT, sound), memory))


@pytest.fixture(scope="module", params=READERS)
def readings(request):
    """The same signal and noise, without and with a line as large as the noise beside the first harmonic."""
    volts, line_v = steady_volts(COUNT), NOISE_V * np.cos(2 * np.pi * 80 * stretch_times_s(COUNT) + 1)
    return READERS[request.param](volts), READERS[request.param](volts + line_v)


def test_a_line_is_learnt_and_taken_out_of_the_outputs_and_the_residual(readings):
    plain, lined = readings
    clean = without_lines(lined)
    leak_v, left_v = (rms(outputs[:, 0] - plain["outputs"][:, 0]) for outputs in (lined["outputs"], clean.outputs))
    assert leak_v > 0.03 * NOISE_V
    assert left_v < 0.1 * leak_v
    assert clean.residual_v2.sum() / clean.freedom.sum() == pytest.approx(NOISE_V**2, rel=0.1)


def test_what_is_not_known_of_a_line_falls_until_the_memory_is_full(readings):
    variance_v2 = without_lines(readings[0], memory=40).line_variance_v2[:, 0]
    assert variance_v2[39] < 0.5 * variance_v2[0]
    assert variance_v2[-1] == pytest.approx(variance_v2[39], rel=0.2)


def test_nothing_is_learnt_from_unsound_stretches(readings):
    assert np.array_equal(without_lines(readings[1], sound=False).outputs, readings[1]["outputs"])


def test_a_lines_phase_is_exact_after_a_century():
    start_sample = np.array([220 * 3 * 10**10 + 55])
    assert line_phasors(start_sample, np.array([1, 2, 109]))[0] == pytest.approx([1j, -1, 1j], abs=1e-14)
