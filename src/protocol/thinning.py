"""The rule that thins histories. Both ends use it, so true and estimated tracks share their instants."""

import math

MAX_POINTS = 240
FINEST_INTERVAL_S = 60


def interval_s(newest_time_s: float) -> int:
    """Keep the first point of each interval this long. It doubles, so a kept point was always kept."""
    doublings = math.ceil(math.log2(max(1.0, newest_time_s / (MAX_POINTS * FINEST_INTERVAL_S))))
    return FINEST_INTERVAL_S << doublings
