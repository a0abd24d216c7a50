import numpy as np
import pytest

from ground_station.estimators.acquisition.swing import strongest_swing
from tests.ground_station.estimators.made import times_s

TIME_S = times_s(12)


def swing_of(curve):
    noise = np.random.default_rng(0).standard_normal((len(TIME_S), 6)).view(complex) / np.sqrt(2)
    shape = noise + np.outer(curve, [0.6, 0.8j, 0])
    return strongest_swing(TIME_S, shape - shape.mean(axis=0))


def test_noise_has_no_period():
    swing = swing_of(0 * TIME_S)
    assert swing.chi2 < 20
    assert swing.period_s is None


@pytest.mark.parametrize("period_s", [500, 3125, 16_000])
def test_a_swing_under_the_noise_is_found_through_the_gaps(period_s):
    curve = 0.7 * np.sin(2 * np.pi * TIME_S / period_s)
    swing = swing_of(curve)
    assert swing.chi2 == pytest.approx(np.sum((curve - curve.mean()) ** 2), rel=0.2)
    assert 1 / swing.period_s == pytest.approx(1 / period_s, abs=0.2 / np.ptp(TIME_S))


def test_a_drift_counts_in_full_and_does_not_repeat():
    curve = 10 * TIME_S / np.ptp(TIME_S)
    swing = swing_of(curve)
    assert swing.chi2 == pytest.approx(np.sum((curve - curve.mean()) ** 2), rel=0.05)
    assert swing.period_s > np.ptp(TIME_S)


def test_two_swings_have_no_one_period():
    assert swing_of(5 * np.sin(TIME_S / 500) + 4 * np.sin(TIME_S / 700)).period_s is None
