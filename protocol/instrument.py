"""Facts about the instrument that both ends of the link know.

"The paper" is Salomon et al., arXiv:1111.4521. A stretch is 4096 consecutive samples of one gyroscope's signal.
"""

from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:  # a health check needs these facts, and should not wait for NumPy to load
    import numpy as np
    from numpy.typing import NDArray

    Floats: TypeAlias = NDArray[np.float64]
    Complexes: TypeAlias = NDArray[np.complex128]
    Ints: TypeAlias = NDArray[np.int64]
    Bools: TypeAlias = NDArray[np.bool_]
else:
    Floats = Complexes = Ints = Bools = Any

Window: TypeAlias = Literal["hann", "none"]

# These values are the paper's, unless a comment says otherwise.
GYROS = (1, 2, 3, 4)
SAMPLE_RATE_HZ = 2200
STRETCH_SAMPLES = 4096
BIN_HZ = SAMPLE_RATE_HZ / STRETCH_SAMPLES
MIDDLE_SAMPLE = (STRETCH_SAMPLES - 1) / 2
FRAME_BINS = 19  # bin 0, and three bins about each of the five harmonics and the calibration tone
FRAME_HARMONICS = 5
FRAME_INTERVAL_S = 10
FRAME_INTERVAL_SAMPLES = FRAME_INTERVAL_S * SAMPLE_RATE_HZ
COUNTS_PER_VOLT = 3276.8  # 16 bits over ±10 V
FULL_SCALE_V = 10.0
LOW_PASS_HZ = 780.0
CALIBRATION_HZ = 110.0
CALIBRATION_V = 0.1  # our choice, well below the signal's few volts; the paper gives no amplitude
LINE_SPACING_HZ = 10  # the converter has noise at every multiple of this
LINE_PERIOD_SAMPLES = SAMPLE_RATE_HZ // LINE_SPACING_HZ
ORBIT_S = 5850  # 97.5 minutes, the period at the paper's height of 640 km
GSI_FRACTION = 0.4  # the part of each orbit with the guide star invalid, in which frames are made; we put it first
DAY_S = 86_400
YEAR_S = 365.25 * DAY_S
# Our limit, a century: far past any mission, and short of where dates and JSON integers overflow.
MAX_SAMPLE = int(100 * YEAR_S) * SAMPLE_RATE_HZ
EPOCH = datetime(2005, 2, 6, 7, 39, tzinfo=UTC)  # sample 0: the instant of the paper's frequency table


def window_weights(window: Window, length: int = STRETCH_SAMPLES) -> Floats:
    """Return the periodic Hann window, 0.5 − 0.5 cos(2πk/N), or ones for "none"."""
    import numpy as np

    if window == "none":
        return np.ones(length)
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)


def middle_time_s(start_sample: float) -> float:
    """Return the time of a stretch's middle, which is the instant that a measurement of it holds for."""
    return (start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ


def utc(time_s: float) -> str:
    """Return a mission time as UTC, in ISO 8601."""
    return (EPOCH + timedelta(seconds=time_s)).isoformat(timespec="microseconds").replace("+00:00", "Z")
