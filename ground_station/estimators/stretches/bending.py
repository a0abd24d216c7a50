"""The error that the first harmonic's curvature between frames adds to a difference of two phases."""

import numpy as np

from protocol.instrument import FRAME_INTERVAL_S, FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Bools, Complexes, Floats, Ints

_ROWS = 4  # frames in a third difference
_SLACK_SAMPLES = FRAME_INTERVAL_SAMPLES // 100  # the differences take the frames as evenly spaced
_THIRD_DIFFERENCE_GAIN = 20  # 1 + 9 + 9 + 1, on the noise's variance
_RECENT = 8  # third differences that are averaged, since one alone passes through zero now and then
_NOISE_SHARE = 4  # times the noise's mean square is taken off, so that noise alone seldom passes for curvature
# A safety factor on the error: the differences lag the pair by a frame, and frames 10 s apart can miss a sharp curve.
_MARGIN = 5
# A frequency that walks at random makes a pair miss by this part of the third difference's variance.
_WALK_MISS = 1 / 12
_WALK_WINDOW = 96  # differences; with the rows that each needs, that stays inside the timeline's context
_WALK_SIGMAS = 2  # the detection threshold on the mean lean, in units of 1/√count; neighbours share their noise


def bending_variance_hz2(
    start_sample: Ints, amplitude_v: Complexes, variance_v2: Floats, frequency_hz: Floats, sound: Bools
) -> Floats:
    """Return the variance that curvature adds to the pair that ends with each row.

    It is NaN without the two frames before that pair. With Δ a difference between frames and the spin's rotation taken
    out, a chord misses the slope at its middle by Δ³A/24, and the value there by Δ²A/8.
    """
    variance_hz2 = np.full(len(start_sample), np.nan)
    steps = start_sample[1:] - start_sample[:-1]
    follows = (np.abs(steps - FRAME_INTERVAL_SAMPLES) < _SLACK_SAMPLES) & sound[1:] & sound[:-1]
    known = follows[2:] & follows[1:-1] & follows[:-2]
    if not known.any():
        return variance_hz2

    first, second, third = _differences_v(steps / SAMPLE_RATE_HZ, amplitude_v, frequency_hz)
    # Only this row's variance is used, since those before it would reach back beyond the timeline's context.
    noise_v2 = _NOISE_SHARE * _THIRD_DIFFERENCE_GAIN * 2 * variance_v2[3:]
    middle_v2 = np.abs(amplitude_v[3:] - first / 2) ** 2 + variance_v2[3:]
    third_v2 = np.abs(third) ** 2 * known
    recent_v2 = np.convolve(third_v2, np.full(_RECENT, 1 / _RECENT))[: len(third_v2)]
    slope_v2 = np.maximum(np.maximum(third_v2, recent_v2) - noise_v2, 0)
    miss_v2 = slope_v2 / 24**2 + np.abs(first * second) ** 2 / (8**2 * middle_v2)
    from_walk = _WALK_MISS * _walk_v2(third, amplitude_v[3:], variance_v2[3:], known) / middle_v2
    variance_hz2[_ROWS - 1 :] = np.where(known, miss_v2 / middle_v2 * _MARGIN**2 + from_walk, np.nan)
    return np.asarray(variance_hz2 / (2 * np.pi * FRAME_INTERVAL_S) ** 2)


def _walk_v2(third_v: Complexes, amplitude_v: Complexes, variance_v2: Floats, known: Bools) -> Floats:
    """Return what a random walk in frequency adds to the third difference's variance.

    A walk moves only the phase, while noise moves the size too. A difference's lean runs from −1 (all in size) to 1
    (all in phase), so no spike counts for much. For variances in the ratio R, the mean lean is (√R − 1)/(√R + 1).
    """

    def recent_sum(values: Floats) -> Floats:
        return np.convolve(values * known, np.ones(_WALK_WINDOW))[: len(values)]

    lean = -np.cos(2 * np.angle(third_v * amplitude_v.conj()))
    count = np.maximum(recent_sum(np.ones(len(lean))), 1)
    mean = np.minimum(recent_sum(lean) / count, 1 - 1 / count)
    excess = np.where(mean > _WALK_SIGMAS / np.sqrt(count), ((1 + mean) / (1 - mean)) ** 2 - 1, 0)
    along_v2 = recent_sum(np.abs(third_v) ** 2 * (1 + lean) / 2) / count
    return np.asarray(np.minimum(excess * _THIRD_DIFFERENCE_GAIN * variance_v2, along_v2))


def _differences_v(steps_s: Floats, amplitude_v: Complexes, frequency_hz: Floats) -> tuple[Complexes, ...]:
    """Return the first three backward differences from the fourth row on, demodulated at each pair's frequency."""
    pair_hz = (frequency_hz[3:] + frequency_hz[2:-1]) / 2
    # Only the part of a turn counts, and a small angle has a quicker sine.
    turns = pair_hz * np.array([steps_s[2:], steps_s[1:-1], steps_s[:-2]])
    last, middle, oldest = np.exp(2j * np.pi * (turns - np.rint(turns)))
    a0, a1 = amplitude_v[3:], amplitude_v[2:-1] * last
    a2, a3 = amplitude_v[1:-2] * last * middle, amplitude_v[:-3] * last * middle * oldest
    return a0 - a1, a0 - 2 * a1 + a2, a0 - 3 * (a1 - a2) - a3
