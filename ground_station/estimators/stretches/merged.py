"""The low harmonics' amplitudes with their aliased partners left in, for the coherent fit.

Where two harmonics nearly coincide, telling them apart within one stretch multiplies the noise by up to a hundred.
Their sum is measured as well as ever, and a day of sums can be told apart at no such cost.
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.stretches.waves import ODD, TONE_COUNT, aliased_hz, per_pair
from protocol.instrument import BIN_HZ, Bools, Floats

MERGED_COUNT = 3  # harmonics 1, 3 and 5
_OVERLAP_HZ = 3 * BIN_HZ  # a frame's three bins see little of a tone that is further off


class Merged(NamedTuple):
    """The estimator of the merged amplitudes, by real and imaginary part, in the units of `StretchModel`."""

    from_projection: Floats  # from the data's projection on the design
    response: Floats  # to each true unknown
    noise_variance: Floats  # of one part, for each harmonic


def overlapping(reference_hz: float) -> Bools:
    """Say which unknowns belong to an upper harmonic that aliases onto a low one."""
    seen_hz = aliased_hz(ODD.astype(float) * reference_hz)
    near = np.abs(seen_hz[:, None] - seen_hz[:MERGED_COUNT]).min(axis=1) < _OVERLAP_HZ
    near[:MERGED_COUNT] = False
    return np.repeat(np.concatenate([near, np.zeros(TONE_COUNT - len(ODD), bool), near]), 2)


def merged_from(design: Floats, covariance: Floats) -> Merged:
    """Build the merged amplitudes' estimator from the `covariance` of a model with no `overlapping` unknowns."""
    from_projection = covariance[: 2 * MERGED_COUNT].copy()
    from_data = from_projection @ design.T
    return Merged(from_projection, from_data @ design, per_pair(np.sum(from_data**2, axis=1)))
