import numpy as np
import pytest

from ground_station.estimators.acquisition.period import require_revisits, resample
from ground_station.estimators.results import Undecided


def bursts_s(*starts_s):
    return np.concatenate([start_s + np.arange(0, 400, 40.0) for start_s in starts_s])


def test_resampling_joins_neighbours_and_leaves_gaps_empty():
    time_s = np.array([0.0, 40, 200, 240])
    assert resample(time_s, time_s + 1j, np.array([-1.0, 10, 100, 230, 241])).tolist() == [0, 10 + 1j, 0, 230 + 1j, 0]


def test_the_lags_are_those_between_the_bursts():
    assert require_revisits(bursts_s(0, 2000, 5000), 1000) == [2, 3, 5]


@pytest.mark.parametrize(("starts_s", "reason"), [((0, 1500), "seen twice"), ((0, 2000, 6000), "every 2 periods")])
def test_bursts_that_miss_or_keep_step_cannot_decide(starts_s, reason):
    with pytest.raises(Undecided, match=reason):
        require_revisits(bursts_s(*starts_s), 1000)
