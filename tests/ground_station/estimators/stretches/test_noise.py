import numpy as np
import pytest

from ground_station.estimators.stretches.noise import pooled_noise
from ground_station.estimators.stretches.pooling import Pool


def noise_of(variance_v2, freedom, sound=None, memory=None):
    sound = np.ones(len(variance_v2), bool) if sound is None else sound
    return pooled_noise(variance_v2 * freedom, np.full(len(sound), float(freedom)), Pool(sound, memory))


@pytest.mark.parametrize("freedom", [4, 16])
def test_pooled_noise_has_no_bias(freedom):
    """A plain geometric mean would be 24% and 6% low."""
    own_v2 = 1e-6 * np.random.default_rng(0).chisquare(freedom, 40_000) / freedom
    assert np.median(noise_of(own_v2, freedom).variance_v2) == pytest.approx(1e-6, rel=0.015)


def test_an_outlying_stretch_is_flagged_keeps_its_own_noise_and_hardly_moves_the_rest():
    own_v2 = np.full(200, 1e-6)
    own_v2[[50, 60, 70]] = 5e-6, 7e-6, 1e-3
    noise = noise_of(own_v2, 4000)
    assert np.flatnonzero(noise.misfit).tolist() == [60, 70]
    assert noise.variance_v2[[60, 70]] == pytest.approx([7e-6, 1e-3])
    assert noise.variance_v2[~noise.misfit] == pytest.approx(1e-6, rel=0.06)


def test_an_unsound_stretch_teaches_nothing_and_is_no_misfit():
    noise = noise_of(np.array([1e-6, 1.0, 1e-6]), 4000, sound=np.array([True, False, True]))
    assert noise.variance_v2 == pytest.approx([1e-6, 1, 1e-6], rel=1e-3)
    assert not noise.misfit.any()


def test_the_noise_is_forgotten_after_the_memory():
    noise = noise_of(np.repeat([4e-6, 1e-6], 20), 4000, memory=10)
    assert noise.variance_v2[[19, 24, 29]] == pytest.approx([4e-6, 2e-6, 1e-6], rel=1e-3)
