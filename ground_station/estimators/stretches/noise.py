"""The noise of each stretch, pooled with its neighbours', and the variances that follow from it."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ground_station.estimators.stretches.pooling import Pool, RowModels
from ground_station.estimators.stretches.readings import noise_variance_v2
from protocol.instrument import Bools, Floats

_MISFIT_RATIO = 6  # a residual this many times the usual variance is not chance


class Noise(NamedTuple):
    variance_v2: Floats  # of one sample
    misfit: Bools


def pooled_noise(residual_v2: Floats, freedom: Floats, pool: Pool) -> Noise:
    """The pool's noise, since one frame has too little freedom to know its own. A doubtful stretch keeps its own."""
    own_v2 = noise_variance_v2(residual_v2, freedom)
    # A geometric mean, which one wild stretch hardly moves. ⟨ln(χ²/ν)⟩ = ψ(ν/2) − ln(ν/2) is its bias.
    pooled_v2 = np.exp(pool.mean(np.log(own_v2) - digamma(freedom / 2) + np.log(freedom / 2)))
    misfit = pool.sound & (own_v2 > _MISFIT_RATIO * pooled_v2)
    return Noise(np.where(pool.sound & ~misfit, pooled_v2, own_v2), misfit)


def output_variance_v2(noise_v2: Floats, power_v2: Floats, models: RowModels, pool: Pool) -> tuple[Floats, Floats]:
    """Each output's variance has a part from the noise, and a part from overlapping tones that follows the signal."""
    # The noise variance at which the priors would expect harmonics as strong as these.
    level_v2 = np.mean(power_v2 / models.expected_power, axis=1)
    level_v2 = np.where(pool.sound, np.exp(pool.mean(np.log(level_v2))), level_v2)
    from_noise_v2 = np.maximum(models.variance - models.leak_variance, 0) * noise_v2[:, None]
    return from_noise_v2, models.leak_variance * level_v2[:, None]
