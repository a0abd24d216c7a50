"""The estimates that a report draws."""

from array import array
from collections import defaultdict

import numpy as np

from protocol.instrument import Floats
from protocol.messages import Estimate, Stage

_MAX_POINTS = 4000  # in one trace; a browser slows down past some tens of thousands on a page


class Tracks:
    """Times and frequencies of the ok estimates, kept compactly since a long file has millions."""

    def __init__(self) -> None:
        self._values: dict[Stage, array[float]] = defaultdict(lambda: array("d"))

    def add(self, estimate: Estimate) -> None:
        if estimate.quality == "ok":
            self._values[estimate.stage].extend((estimate.time_s, estimate.frequency_hz, estimate.frequency_sigma_hz))

    def get(self, stage: Stage, since_s: float = 0) -> Floats:
        """Return three rows, of time, frequency and sigma, thinned to at most `_MAX_POINTS` columns."""
        points = np.array(self._values[stage]).reshape(-1, 3)
        points = points[points[:, 0] >= since_s]
        return points[:: len(points) // _MAX_POINTS + 1].T
