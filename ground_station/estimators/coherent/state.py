"""All that one update of the coherent fit hands to the next."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ground_station.estimators.coherent.noise import Noise
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.plain import Plain, PlainFloats
from protocol.instrument import Floats

_SAME_STRETCH_S = 1e-3  # far more than rounding, and less than the time between any two stretches


@dataclass(frozen=True)
class State(Plain):
    """Times are mission times. The steps, flux changes, priors and walks are in the timing model."""

    start_s: float  # no later fit reaches back past this
    end_s: float  # the newest stretch that has been seen
    timing: Timing | None = None  # None while there is no lock
    day_start_s: float = 0.0  # the oldest stretch that the last update was given
    noise_scales: PlainFloats = field(default_factory=lambda: np.zeros(0))
    outliers_s: PlainFloats = field(default_factory=lambda: np.zeros(0))
    stray_cycles2: float = 0.0
    turn: float = 0.0  # says which prior is tried next, and when
    is_established: bool = False  # the polhode period and its multiple are beyond doubt
    version: Literal[1] = 1

    def noise(self, time_s: Floats) -> Noise:
        """Return the last fit's noise for the stretches at these times."""
        outliers = (np.abs(time_s[:, None] - self.outliers_s) < _SAME_STRETCH_S).any(axis=1)
        return Noise(self.noise_scales, np.asarray(outliers), self.stray_cycles2)
