"""What is measured on single stretches: offsets from the template, breaks, outliers and noise levels."""

import numpy as np
import pytest

from ground_station.estimators.coherent.noise import find_outliers, group_sums, mean_chi2, white_chi2
from ground_station.estimators.coherent.tracking import find_breaks, measure, unwrapped
from tests.ground_station.estimators.made import times_s

N = np.array([1, 3, 5])
TIME_S = times_s(4)


def noise(variance=1.0):
    return np.sqrt(variance / 2) * np.random.default_rng(0).standard_normal((len(TIME_S), 6)).view(complex)


def test_a_stretch_gives_its_phase_and_gain_within_the_stated_errors():
    cycles, model_v = np.linspace(-0.48, 0.48, len(TIME_S)), np.tile([1, 0.3j, -0.2], (len(TIME_S), 1))
    value_v = 1.02 * model_v * np.exp(2j * np.pi * np.outer(cycles, N)) + noise(1e-8)
    offsets = measure(N, value_v, model_v, np.full(model_v.shape, 1e8))
    assert np.std((offsets.cycles - cycles) / np.sqrt(offsets.cycles_variance)) == pytest.approx(1, abs=0.1)
    assert np.std((offsets.log_gain - np.log(1.02)) / np.sqrt(offsets.log_gain_variance)) == pytest.approx(1, abs=0.1)
    assert 3e8 * mean_chi2(offsets.leftover_v) == pytest.approx(2, abs=0.2)  # two of six real numbers are taken out


def test_the_phase_is_unwrapped_across_gaps_in_which_it_turns_more_than_half():
    cycles = 3e-4 * TIME_S
    assert np.ptp(unwrapped(TIME_S, (cycles + 0.5) % 1 - 0.5) - cycles) < 1e-9


def test_a_jump_is_a_break_and_a_steep_slope_is_none():
    sloping, variance = noise() + 5 * TIME_S[:, None], np.ones((len(TIME_S), 3))
    assert find_breaks(TIME_S, sloping, variance) == []
    assert find_breaks(TIME_S, sloping + 30 * (TIME_S[:, None] > TIME_S[300]), variance) == [TIME_S[300] + 5]


def test_a_spike_is_an_outlier_and_a_lasting_change_is_not():
    residuals = noise()
    residuals[100, 2] += 12
    residuals[400:] += 100
    assert np.flatnonzero(find_outliers(np.zeros(len(TIME_S), int), residuals)).tolist() == [100]


def test_a_smooth_misfit_shows_in_the_groups_and_not_in_the_white_noise():
    misfit = noise()[:, 0] + np.sin(TIME_S / 200)
    assert white_chi2(misfit) == pytest.approx(1, abs=0.15)
    assert mean_chi2(group_sums(misfit)) > 5 * mean_chi2(group_sums(noise()[:, 0]))
