import numpy as np
import pytest

from ground_station.estimators.stretches.pooling import Pool

VALUES = np.array([1.0, 2, 4, 8, 16])
SOUND = np.array([False, True, True, False, True])


@pytest.mark.parametrize(
    ("memory", "sums", "means"),
    [
        (2, [1, 3, 6, 12, 24], [0, 2, 3, 4, 16]),
        (9, [1, 3, 7, 15, 31], [0, 2, 3, 3, 22 / 3]),
        (None, [31] * 5, [22 / 3] * 5),
    ],
)
def test_a_pool_ends_with_its_row_and_averages_only_sound_rows(memory, sums, means):
    pool = Pool(SOUND, memory)
    assert pool.sum(VALUES).tolist() == sums
    assert pool.mean(VALUES) == pytest.approx(means)
