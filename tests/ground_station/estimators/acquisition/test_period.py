from dataclasses import replace

import pytest

from ground_station.estimators.acquisition.period import find_period
from ground_station.estimators.results import Undecided
from tests.ground_station.estimators.made import TRUE_LOCK, series_of, times_s


def period_found_s(period_s, hours):
    return find_period(series_of(times_s(hours), replace(TRUE_LOCK, polhode_frequency_hz=1 / period_s)))


@pytest.mark.parametrize("period_s", [1234.5, 5003.3, 12_505.0])
def test_the_period_is_found_between_the_grid_steps(period_s):
    assert period_found_s(period_s, 24) == pytest.approx(period_s, abs=0.3)


def test_a_period_whose_first_repeat_falls_in_the_gaps_is_found_from_later_ones():
    """No two frames are between 2340 s and 3510 s apart."""
    assert period_found_s(3333.3, 24) == pytest.approx(3333.3, abs=0.3)


@pytest.mark.parametrize(
    ("period_s", "hours", "reason"),
    [(1234.5, 0.05, "not been seen to repeat"), (12_505, 2, "not been seen to repeat"), (5850, 24, "ambiguous")],
)
def test_too_little_data_or_a_polhode_in_step_with_the_orbit_cannot_decide(period_s, hours, reason):
    with pytest.raises(Undecided, match=reason):
        period_found_s(period_s, hours)
