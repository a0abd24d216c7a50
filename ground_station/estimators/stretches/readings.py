"""Readings: what one stretch says on its own, before anything is learnt from its neighbours.

A reading is a pure function of its packet. That is what lets packets arrive in any order.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ground_station.estimators.numerics import power_v2
from ground_station.estimators.stretches.merged import MERGED_COUNT
from ground_station.estimators.stretches.model import (
    CELL_HZ,
    FRAME_MEASURED,
    SNAPSHOT_MEASURED,
    Solution,
    StretchModel,
    frame_model,
    snapshot_model,
)
from ground_station.estimators.stretches.waves import ALL_LINES
from protocol.instrument import BIN_HZ, FRAME_HARMONICS, Bools, Floats, Ints
from protocol.packets import Stretch

Readings: TypeAlias = NDArray[np.void]
_Number = TypeVar("_Number", np.float64, np.complex128)

MIN_SIGNAL_TO_NOISE = 20  # below this the phase is too poor to count whole turns
_MAX_STEPS = 4  # the start is within a small part of a bin, and each step about squares the error
# A step leaves its cell if it passes both of these. More than half a cell keeps a tone on the edge from hopping,
# and a step that is mostly noise would only build models that are never used again.
_MOVE_HZ = 0.75 * CELL_HZ
_MOVE_SIGMAS = 3
# A last step longer than the sum of these has not converged, so there is no steady tone.
_SETTLED_HZ = 2 * CELL_HZ
_SETTLED_SIGMAS = 5
_OVERLAP_RATIO = 10  # a slope's variance over the clearest harmonic's, beyond which another tone must overlap it
_NOISE_FLOOR_V2 = 1e-9  # an eighth of the converter's rounding, so that no weight is infinite


def _row_type(key_size: int, measured: int, lines: int) -> np.dtype[np.void]:
    fields: list[Any] = [
        ("start_sample", np.int64),
        ("roll_rad", float),
        ("roll_rate_hz", float),
        ("clock_wander_s", float),
        ("clipped_samples", np.int64),
        ("has_tone", np.int64),
        ("model", np.int64, key_size),  # the cell; for a frame also Hann or not, and the six centre bins
        ("outputs", complex, 2 * measured + 1),
        ("residual_v2", float),
        ("line_evidence", complex, lines),
        ("merged", complex, MERGED_COUNT),
    ]
    return np.dtype(fields)


_FRAME_KEY_SIZE = 2 + FRAME_HARMONICS + 1
FRAME_ROW = _row_type(_FRAME_KEY_SIZE, len(FRAME_MEASURED), FRAME_HARMONICS)
SNAPSHOT_ROW = _row_type(1, len(SNAPSHOT_MEASURED), len(ALL_LINES))


class Outputs(NamedTuple, Generic[_Number]):
    """The parts of a solution's outputs, or of their variances."""

    amplitude: NDArray[_Number]  # A_n
    slope: NDArray[_Number]  # B_n
    calibration: NDArray[_Number]  # A_cal


def split_outputs(values: NDArray[_Number]) -> Outputs[_Number]:
    measured = values.shape[-1] // 2
    return Outputs(values[..., :measured], values[..., measured:-1], values[..., -1])


def blank_readings(packets: Sequence[Stretch], row_type: np.dtype[np.void]) -> Readings:
    readings = np.zeros(len(packets), row_type)
    for name in ("start_sample", "roll_rad", "roll_rate_hz", "clock_wander_s", "clipped_samples"):
        readings[name] = [getattr(packet, name) for packet in packets]
    return readings


def by_model(keys: Ints) -> Iterator[tuple[Any, Ints | slice]]:
    """Each model that these keys name, with its rows."""
    if len(keys) and (keys == keys[0]).all():
        yield _model(*keys[0].tolist()), slice(None)
        return
    rows: dict[tuple[int, ...], list[int]] = {}
    for row, key in enumerate(keys.tolist()):
        rows.setdefault(tuple(key), []).append(row)
    for key, members in rows.items():
        yield _model(*key), np.array(members)


def _model(cell: int, *frame_key: int) -> StretchModel:
    if not frame_key:
        return snapshot_model(cell)
    return frame_model(cell, "hann" if frame_key[0] else "none", frame_key[1:])


def fit_frequency(readings: Readings, start_hz: Floats, solve: Callable[[Any, Ints], Solution]) -> None:
    """Gauss–Newton from `start_hz`: solve, and move to another cell while the step leaves this one."""
    readings["model"][:, 0] = np.maximum(np.rint(start_hz / CELL_HZ), 1)
    pending = np.arange(len(readings))
    for steps_left in reversed(range(_MAX_STEPS)):
        moved = []
        for model, members in by_model(readings["model"][pending]):
            rows = pending[members]
            solution = solve(model, rows)
            for name, values in zip(solution._fields, solution, strict=True):
                readings[name][rows] = values
            step_hz, sigma_hz, has_tone = _step(model, solution)
            readings["has_tone"][rows] = has_tone & (np.abs(step_hz) < _SETTLED_HZ + _SETTLED_SIGMAS * sigma_hz)
            move = (np.abs(step_hz) > np.maximum(_MOVE_HZ, _MOVE_SIGMAS * sigma_hz)) & (np.abs(step_hz) < BIN_HZ)
            if steps_left and move.any():
                cells = readings["model"][rows[move], 0] + np.rint(step_hz[move] / CELL_HZ)
                readings["model"][rows[move], 0] = np.maximum(cells, 1)
                moved.append(rows[move])
        if not moved:
            return
        pending = np.concatenate(moved)


def noise_variance_v2(residual_v2: Floats, freedom: Floats | float) -> Floats:
    return np.maximum(residual_v2 / freedom, _NOISE_FLOOR_V2)


def harmonic_weights(n: Ints, harmonic_power_v2: Floats, slope_variance: Floats) -> Floats:
    """n²|A_n|², the inverse variance of each harmonic's frequency, cut where another tone overlaps it."""
    clear = np.minimum(1, _OVERLAP_RATIO * slope_variance.min(axis=-1, keepdims=True) / slope_variance)
    weights: Floats = n**2 * harmonic_power_v2 * clear
    return weights


def _step(model: StretchModel, solution: Solution) -> tuple[Floats, Floats, Bools]:
    """The weighted mean of Im(B_n/A_n)/2πn, its error, and whether the harmonics stand clear of the noise."""
    amplitude_v, slope_v_per_s, _ = split_outputs(solution.outputs)
    n, power, unit_variance = model.measured, power_v2(amplitude_v), split_outputs(model.variance)
    noise_v2 = noise_variance_v2(solution.residual_v2, model.freedom)
    weights = harmonic_weights(n, power, unit_variance.slope)
    rates_rad_per_s = (slope_v_per_s * amplitude_v.conj()).imag / (power * n)
    step_hz = np.vecdot(weights, rates_rad_per_s) / (2 * np.pi * weights.sum(1))
    sigma_hz = np.sqrt(noise_v2 / ((power * n**2) @ (1 / unit_variance.slope))) / (2 * np.pi)
    return step_hz, sigma_hz, power @ (1 / unit_variance.amplitude) > MIN_SIGNAL_TO_NOISE**2 * noise_v2
