"""Stage 1: the frequency between the bins of one frame.

The paper's amplitude ratios give the start. One step on the exact response of the window then uses the phases
too, and takes out what the other tones leak into these bins.
"""

from collections.abc import Sequence

import numpy as np

from ground_station.estimators.stretches.model import FRAME_MEASURED
from ground_station.estimators.stretches.readings import FRAME_ROW, Readings, blank_readings, fit_frequency
from protocol.instrument import BIN_HZ, FRAME_BINS, Floats
from protocol.packets import Frame

_TINY = 1e-300


def hann_offset_bins(below: Floats, centre: Floats, above: Floats) -> Floats:
    """2(|F₊| − |F₋|)/(|F₋| + 2|F₀| + |F₊|), exact for a lone tone under a periodic Hann window."""
    return 2 * (above - below) / (below + 2 * centre + above + _TINY)


def unwindowed_offset_bins(below: Floats, centre: Floats, above: Floats) -> Floats:
    """±½[R/(R + 1) + r/(1 − r)], with R the larger neighbour over |F₀| and r the smaller.

    The paper prints r/(r − 1) for a tone above the bin, which errs by up to half a bin.
    """
    near, far = np.maximum(above, below), np.minimum(above, below)
    # r is at most 1/3 for a real tone; the floor only keeps noise from dividing by zero.
    size = (near / (near + centre + _TINY) + far / np.maximum(centre - far, far + _TINY)) / 2
    return np.where(above >= below, size, -size)


def read_frames(frames: Sequence[Frame]) -> Readings:
    readings = blank_readings(frames, FRAME_ROW)
    values = np.array([frame.values for frame in frames], complex).reshape(-1, FRAME_BINS)
    centres = np.array([frame.bins for frame in frames], np.int64).reshape(-1, FRAME_BINS)[:, 2::3]
    hann = np.array([frame.window == "hann" for frame in frames], bool)
    readings["model"][:, 1], readings["model"][:, 2:] = hann, centres

    below, centre, above = np.abs(values[:, 1:].reshape(-1, 6, 3)[:, FRAME_MEASURED - 1]).transpose(2, 0, 1)
    offsets = np.where(
        hann[:, None], hann_offset_bins(below, centre, above), unwindowed_offset_bins(below, centre, above)
    )
    # Inverse variance: a plain mean fails when a harmonic fades.
    weights = (FRAME_MEASURED * centre) ** 2 + _TINY
    each_hz = (centres[:, FRAME_MEASURED - 1] + offsets) * BIN_HZ / FRAME_MEASURED
    start_hz = np.vecdot(weights / weights.sum(axis=1, keepdims=True), each_hz)
    fit_frequency(readings, start_hz, lambda model, rows: model.solve(values[rows]))
    return readings
