"""The one flux pattern that hides the multiple of f_p altogether: a single pair of fluxons.

A fluxon inside the polhode's cone turns f_p faster than one outside it. Many fluxons show which is the rule. Two that
are both inside look just like a rotor that spins f_p faster, with a narrower polhode.
"""

import numpy as np

from ground_station.estimators.acquisition.outcomes import Undecided
from ground_station.estimators.series import Series

_CLEAR_OF_NOISE = 1e4  # power over variance; noise is then 1% of the amplitude, well under the limits below
# The third singular value over the first is under this for one pair, and several times more for many. It goes by the
# number of harmonics that are clear of the noise, which is odd for a square matrix.
_RANK_TWO = {9: 0.2, 7: 0.1, 5: 0.04}
_NARROW_SIN_GAMMA = 0.1  # both fluxons would have to lie this near a pole, as in one rotor of 10,000


def require_more_than_one_pair(series: list[Series], sin_gamma: float) -> None:
    """Raise `Undecided` if the snapshots look like those of a single pair of fluxons.

    Across a snapshot's harmonics each fluxon is a geometric series, and adds 1 to their Hankel matrix's rank.
    """
    clear = [np.mean(np.abs(one.value_v) ** 2) > _CLEAR_OF_NOISE * np.median(one.variance_v2) for one in series]
    count = next((count for count in _RANK_TWO if sum(clear[:count]) == count), 0)
    if not count or sin_gamma < _NARROW_SIN_GAMMA:
        return
    snapshot_times_s = series[count - 1].time_s
    value_v = np.array([one.value_v[np.searchsorted(one.time_s, snapshot_times_s)] for one in series[:count]]).T
    # The harmonics fall off as a power of n times an exponential, which is divided out.
    n = np.array([one.n for one in series[:count]])
    trends = np.column_stack([np.ones(count), n, np.log(n)])
    log_sizes = trends @ np.linalg.lstsq(trends, np.log(np.mean(np.abs(value_v) ** 2, axis=0)) / 2)[0]
    side = np.arange((count + 1) // 2)
    singular = np.linalg.svd((value_v / np.exp(log_sizes))[:, np.add.outer(side, side)], compute_uv=False)
    if np.median(singular[:, 2] / singular[:, 0]) < _RANK_TWO[count]:
        raise Undecided("one pair of fluxons leaves the multiple of the polhode frequency open")
