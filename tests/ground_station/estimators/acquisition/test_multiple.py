from dataclasses import replace

import numpy as np
import pytest

from ground_station.estimators.acquisition.lock import (
    MeanOffset,
    choose_multiple,
    mean_offset,
    phase_coverage,
    require_clear_multiple,
)
from ground_station.estimators.results import Undecided
from tests.ground_station.estimators.made import PERIOD_S, TRUE_LOCK, series_of, times_s

TIME_S = times_s(3 * PERIOD_S / 3600, seen_part=1)
CLEAR = {"offset": MeanOffset(0.1, 0.02, 9), "sin_gamma": 0.4, "coverage": 1}


def moved(multiple):
    return replace(TRUE_LOCK, frequency_hz=TRUE_LOCK.frequency_hz + multiple / PERIOD_S)


@pytest.mark.parametrize("offset", [0, 0.1, 0.35])
def test_the_mean_offset_is_the_sidebands_share_of_the_power(offset):
    assert mean_offset(series_of(TIME_S, mean_offset=offset), TRUE_LOCK) == pytest.approx((offset, 0, 9), abs=1e-3)


def test_a_harmonic_lost_in_noise_does_not_count():
    series = [*series_of(TIME_S)[:2], series_of(TIME_S, noise_v=1.0)[2]]
    offset = mean_offset(series, TRUE_LOCK)
    assert (offset.value, offset.weight) == pytest.approx((0.1, 1 + 3), abs=0.01)


@pytest.mark.parametrize("multiple", [-2, -1, 0, 1, 3])
@pytest.mark.parametrize("offset", [0, 0.6, 0.75])
def test_the_right_multiple_is_chosen(multiple, offset):
    lock = choose_multiple(series_of(TIME_S, mean_offset=offset), moved(multiple))
    assert lock.frequency_hz == pytest.approx(TRUE_LOCK.frequency_hz, abs=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"offset": MeanOffset(0.7, 0.1, 9)},
        {"offset": MeanOffset(1.1, 0.02, 9)},
        {"offset": MeanOffset(0.1, 0.25, 9)},
        {"offset": MeanOffset(0.1, 0.02, 0.3)},
        {"offset": MeanOffset(-0.2, 0.02, 9)},
        {"coverage": 1 / 32},
    ],
    ids=["half way", "the next one", "harmonics disagree", "little weight", "below f_z", "little seen"],
)
def test_each_doubt_alone_makes_the_multiple_unclear(change):
    require_clear_multiple(**CLEAR)
    with pytest.raises(Undecided, match="multiple"):
        require_clear_multiple(**CLEAR | change)


def test_coverage_counts_each_phase_once():
    quarter_s = np.arange(1.0, 250)
    assert phase_coverage(np.concatenate([quarter_s - 3000, quarter_s - 1000]), 1e-3) == 0.25
