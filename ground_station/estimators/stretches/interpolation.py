"""Stage 1: the frequency between the bins of one frame.

The paper's amplitude ratios give the start. One step on the exact response of the window then uses the phases
too, and takes out what the other tones leak into these bins.
"""

from collections.abc import Sequence

import numpy as np

from ground_station.estimators.numerics import TINY
from ground_station.estimators.stretches.model import CELL_HZ, FRAME_MEASURED
from ground_station.estimators.stretches.readings import FRAME_ROW, Readings, blank_readings, cells_near, fit_frequency
from protocol.instrument import BIN_HZ, FRAME_BINS, FRAME_HARMONICS, Bools, Complexes, Floats, Ints
from protocol.packets import Frame

_PEAKEDNESS = np.array([-0.5, 1, -0.5])  # leakage from far tones is nearly the same in three bins, and cancels
_LEAST_PEAK_POWER = 300  # of the odd harmonics over the even ones' noise; noise alone passes it once in 5,000
# The bins were chosen about the harmonics. A tone that puts the fifth two bins from their middle is some other one.
_REACH_CELLS = 2 * BIN_HZ / FRAME_HARMONICS / CELL_HZ
_START_SIGMA_HZ = 0.3  # the amplitude ratios' error, for a first harmonic as strong as the even ones' noise


def hann_offset_bins(below: Floats, centre: Floats, above: Floats) -> Floats:
    """Return the offset 2(|F₊| − |F₋|)/(|F₋| + 2|F₀| + |F₊|), exact for a lone tone under a periodic Hann window."""
    return 2 * (above - below) / (below + 2 * centre + above + TINY)


def unwindowed_offset_bins(below: Floats, centre: Floats, above: Floats) -> Floats:
    """Return the offset ±½[R/(R + 1) + r/(1 − r)] of a tone from its bin, when there is no window.

    R is the larger neighbour over |F₀| and r the smaller (paper, eq. 6). This is the paper's eq. 9 for a tone below
    the bin and its eq. 12 for one above. Eq. 12 is printed with r/(r − 1), which errs by up to half a bin.
    """
    near, far = np.maximum(above, below), np.minimum(above, below)
    # r is at most 1/3 for a real tone; the floor only keeps noise from dividing by zero.
    size = (near / (near + centre + TINY) + far / np.maximum(centre - far, far + TINY)) / 2
    return np.where(above >= below, size, -size)


def three_bin_frequency_hz(bins: Ints, values: Complexes, is_hann: Bools) -> Floats:
    """Return each frame's frequency from its harmonics 1, 3 and 5. The paper takes their plain mean.

    That fails when a harmonic fades, so they are weighted by inverse variance.
    """
    middles = 3 * FRAME_MEASURED - 1  # after bin 0 come three bins for each harmonic
    sizes = [np.abs(values[:, middles + step]) for step in (-1, 0, 1)]
    offsets = np.where(is_hann[:, None], hann_offset_bins(*sizes), unwindowed_offset_bins(*sizes))
    weights = (FRAME_MEASURED * sizes[1]) ** 2 + TINY
    each_hz = (bins[:, middles] + offsets) * BIN_HZ / FRAME_MEASURED
    return np.asarray(np.vecdot(weights / weights.sum(axis=1, keepdims=True), each_hz))


def read_frames(frames: Sequence[Frame]) -> Readings:
    readings = blank_readings(frames, FRAME_ROW)
    values = np.array([frame.values for frame in frames], complex).reshape(-1, FRAME_BINS)
    bins = np.array([frame.bins for frame in frames], np.int64).reshape(-1, FRAME_BINS)
    hann, centres = np.array([frame.window == "hann" for frame in frames], bool), bins[:, 2::3]
    readings["model"][:, 1], readings["model"][:, 2:] = hann, centres

    start_hz = three_bin_frequency_hz(bins, values, hann)
    has_peak, sigma_hz = _detect_peak(values[:, 1:].reshape(-1, FRAME_HARMONICS + 1, 3))
    # Frames with no plain peak share the model at the middle of their bins, and step from there if it finds a tone.
    middle_cells = np.rint(centres[:, FRAME_HARMONICS - 1] * (BIN_HZ / FRAME_HARMONICS / CELL_HZ))

    def is_in_bins(rows: Ints | slice, cells: Ints) -> Bools:
        return np.asarray(np.abs(cells - middle_cells[rows]) < _REACH_CELLS)

    cells = cells_near(start_hz, sigma_hz)
    readings["model"][:, 0] = np.where(has_peak & is_in_bins(slice(None), cells), cells, middle_cells)
    fit_frequency(readings, lambda model, rows: model.solve(values[rows]), is_in_bins)
    return readings


def _detect_peak(triples: Complexes) -> tuple[Bools, Floats]:
    """Say whether the odd harmonics stand out, and return the error of the frequency from their amplitude ratios."""
    power = np.abs(triples[:, :FRAME_HARMONICS] @ _PEAKEDNESS) ** 2 + TINY
    odd, noise = power[:, ::2], (power[:, 1] + power[:, 3]) / 2
    sigma_hz = _START_SIGMA_HZ * np.sqrt(noise) / np.sqrt(odd @ FRAME_MEASURED**2)
    return odd.sum(axis=1) > _LEAST_PEAK_POWER * noise, sigma_hz
