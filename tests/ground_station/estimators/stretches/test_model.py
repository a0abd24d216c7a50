import numpy as np
import pytest

from ground_station.estimators.stretches.frame_model import frame_model, whiten_bins
from ground_station.estimators.stretches.model import TAU_S
from ground_station.estimators.stretches.snapshot_model import snapshot_model
from protocol.instrument import window_weights
from tests.ground_station.estimators.made import SPIN_HZ, bins_of, centres_of

CELL = round(SPIN_HZ * 1000)
CENTRES = centres_of(SPIN_HZ)
OVERLAPPING = (68, 136, 204, 272, 340, 205)  # the third harmonic shares two bins with the calibration tone


def bin_values(volts, window, centres):
    return np.ascontiguousarray(np.fft.rfft(volts * window_weights(window))[:, bins_of(centres)])


@pytest.mark.parametrize("window", ["hann", "none"])
@pytest.mark.parametrize(("centres", "numbers"), [(CENTRES, 37), (OVERLAPPING, 33)])
def test_whitened_bins_are_orthonormal_sums_of_the_samples(window, centres, numbers):
    """Bin 0 is real, and a bin that is sent twice counts once."""
    from_samples, from_bins = whiten_bins(window, centres)
    volts = np.random.default_rng(0).standard_normal((3, 4096))
    assert from_samples.T @ from_samples == pytest.approx(np.eye(numbers), abs=1e-12)
    assert bin_values(volts, window, centres).view(float) @ from_bins == pytest.approx(volts @ from_samples, abs=1e-9)


@pytest.mark.parametrize("kind", ["hann", "none", "snapshot"])
def test_a_model_finds_each_amplitude_and_slope(kind):
    amplitudes_v, slopes_v_per_s = np.array([2j, 0.5 - 0.3j, -0.2]), np.array([1e-3, 2e-3j, -1e-3j])
    waves = np.exp(2j * np.pi * SPIN_HZ * np.outer(TAU_S, [1, 3, 5]))
    volts = (waves @ amplitudes_v + TAU_S * (waves @ slopes_v_per_s) + 0.1j * np.exp(220j * np.pi * TAU_S)).real + 0.02
    if kind == "snapshot":
        (outputs,) = snapshot_model(CELL).solve(volts[None]).outputs
    else:
        (outputs,) = frame_model(CELL, kind, CENTRES).solve(bin_values(volts[None], kind, CENTRES)).outputs
    assert outputs[:3] == pytest.approx(amplitudes_v, abs=1e-6)
    assert outputs[len(outputs) // 2 :][:3] == pytest.approx(slopes_v_per_s, abs=1e-6)
    assert outputs[-1] == pytest.approx(0.1j, abs=1e-6)


@pytest.mark.parametrize("window", ["hann", "none"])
def test_a_frame_model_states_the_variance_and_the_freedom_that_noise_gives(window):
    model, noise = frame_model(CELL, window, CENTRES), np.random.default_rng(0).standard_normal((1000, 4096))
    solution = model.solve(bin_values(noise, window, CENTRES))
    scatter = np.mean(np.abs(solution.outputs) ** 2, axis=0) / 2
    assert scatter == pytest.approx(model.variance - model.leak_variance, rel=0.12)
    assert solution.residual_v2.mean() == pytest.approx(model.freedom, rel=0.04)
