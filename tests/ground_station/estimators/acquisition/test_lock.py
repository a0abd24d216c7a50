import numpy as np
import pytest

from ground_station.estimators.acquisition.lock import (
    LagProducts,
    decay_from_neighbours,
    lock_on,
    offset_modulo_polhode,
    refine,
)
from tests.ground_station.estimators.made import PERIOD_S, TRUE_LOCK, series_of, times_s


def twins_of(offset_hz, decay_hz_per_s):
    """Lags of 2, 3 and 5 periods, none of which decides the offset alone, with a gap."""
    lag_s = PERIOD_S * np.array([2, 3, 5])
    middle_s = np.arange(-80_000, -20_000, 10.0) + lag_s[:, None] / 2
    product_v2 = np.exp(2j * np.pi * lag_s[:, None] * (offset_hz - decay_hz_per_s * middle_s))
    product_v2[:, 1000:3000] = 0
    return LagProducts(lag_s, middle_s, product_v2)


@pytest.mark.parametrize("decay_hz_per_s", [2e-10, -1e-10, 1e-7])  # the last turns the phase a hundred times
def test_neighbours_give_the_decay_whatever_the_whole_turns(decay_hz_per_s):
    assert decay_from_neighbours(twins_of(77e-6, decay_hz_per_s)) == pytest.approx(decay_hz_per_s, rel=1e-9, abs=0)


@pytest.mark.parametrize("offset", [0.13, 0.61, 0.97, 3.13, -1.39])
def test_the_offset_is_found_modulo_the_polhode_frequency(offset):
    found_hz = offset_modulo_polhode(twins_of(offset / PERIOD_S, 2e-9), 2e-9, PERIOD_S)
    assert found_hz * PERIOD_S == pytest.approx(offset % 1, abs=0.5 / (64 * 5))


def test_refining_removes_what_the_trials_leave():
    assert refine(twins_of(77e-6, 2e-10), 78e-6, 2.5e-10) == pytest.approx((77e-6, 2e-10), rel=1e-9, abs=0)


@pytest.mark.parametrize("rough_error_hz", [0, 35e-6, -400e-6])  # the last is more than f_p
def test_lock_does_not_depend_on_the_rough_frequency(rough_error_hz):
    lock = lock_on(series_of(times_s(24)), PERIOD_S, TRUE_LOCK.frequency_hz + rough_error_hz)
    assert lock.frequency_hz == pytest.approx(TRUE_LOCK.frequency_hz, abs=1e-10)
    assert lock.decay_rate_hz_per_s == pytest.approx(TRUE_LOCK.decay_rate_hz_per_s, abs=2e-15)
    assert lock.polhode_frequency_hz == 1 / PERIOD_S
