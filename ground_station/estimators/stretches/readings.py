"""Readings: what one stretch says on its own, before anything is learnt from its neighbours.

A reading is a pure function of its packet. That is what lets packets arrive in any order.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ground_station.estimators.numerics import power_v2
from ground_station.estimators.stretches.frame_model import PROBE_COUNT, frame_model
from ground_station.estimators.stretches.model import (
    ALL_LINES,
    CELL_HZ,
    FRAME_MEASURED,
    LOW,
    SNAPSHOT_MEASURED,
    Solution,
    StretchModel,
)
from ground_station.estimators.stretches.snapshot_model import snapshot_model
from protocol.instrument import BIN_HZ, FRAME_HARMONICS, Bools, Floats, Ints
from protocol.packets import Stretch

Readings: TypeAlias = NDArray[np.void]
_Number = TypeVar("_Number", np.float64, np.complex128)

MIN_SIGNAL_TO_NOISE = 20  # below this the phase is too poor to count whole turns
_WORTH_A_STEP = 8  # in signal to noise; noise does not reach it, and a tone that the start has half missed does
_MAX_STEPS = 5  # the start is within a small part of a bin, and each step about squares the error
# A step leaves its cell if it passes both of these. More than half a cell keeps a tone on the edge from hopping,
# and a step that is mostly noise would only build models that are never used again.
_MOVE_HZ = 0.75 * CELL_HZ
_MOVE_SIGMAS = 3
# A weak tone's cells are at least this far apart. A line beside it makes it wander by more than its error says.
_SPACING_SIGMAS = 16
_COARSEST_CELLS = 64  # half of this turns the first harmonic by 0.2 rad
# A last step longer than the sum of these has not converged, so there is no steady tone.
_CONVERGED_HZ = 2 * CELL_HZ
_CONVERGED_SIGMAS = _SPACING_SIGMAS
_OVERLAP_RATIO = 10  # a slope's variance over the clearest harmonic's, beyond which another tone must overlap it
# A harmonic's power over a part's variance, which noise passes once in three million. One that is only noise would
# pull the frequency towards the model's reference, with a weight of n².
CLEAR_POWER = 30
_NOISE_FLOOR_V2 = 1e-9  # an eighth of the converter's rounding, so that no weight is infinite


class NoTone(IntEnum):
    """Why a stretch has no tone that can be trusted."""

    WEAK = 0
    LINE = 1
    WHICH_HARMONIC = 2
    OVERLAP = 3


def _row_type(key_size: int, measured: int, lines: int, probes: int) -> np.dtype[np.void]:
    fields: list[Any] = [
        ("start_sample", np.int64),
        ("roll_rad", float),
        ("roll_rate_hz", float),
        ("clipped_samples", np.int64),
        ("has_tone", np.int64),
        ("no_tone", np.int64),  # the cause, if there is none
        ("model", np.int64, key_size),  # the cell; for a frame also Hann or not, and the six centre bins
        ("outputs", complex, 2 * measured + 1),
        ("residual_v2", float),
        ("line_evidence", complex, lines),
        ("probes", complex, (probes,)),
        ("timing_excess_v2", float),
        ("merged", complex, LOW),
    ]
    return np.dtype(fields)


_FRAME_KEY_SIZE = 2 + FRAME_HARMONICS + 1
FRAME_ROW = _row_type(_FRAME_KEY_SIZE, len(FRAME_MEASURED), FRAME_HARMONICS, PROBE_COUNT)
SNAPSHOT_ROW = _row_type(1, len(SNAPSHOT_MEASURED), len(ALL_LINES), 0)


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
    for name in ("start_sample", "roll_rad", "roll_rate_hz", "clipped_samples"):
        readings[name] = [getattr(packet, name) for packet in packets]
    return readings


def by_model(keys: Ints) -> Iterator[tuple[Any, Ints | slice]]:
    """Yield each model that these keys name, with its rows."""
    if len(keys) and (keys == keys[0]).all():
        yield _model(*keys[0].tolist()), slice(None)
        return
    # Neighbouring rows mostly share a model, so it is looked up only where the key changes.
    is_first = np.ones(len(keys), bool)
    is_first[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    numbers: dict[tuple[int, ...], int] = {}
    runs = [numbers.setdefault(tuple(key), len(numbers)) for key in keys[is_first].tolist()]
    groups = np.array(runs, np.intp)[is_first.cumsum() - 1]
    for key, number in numbers.items():
        yield _model(*key), np.flatnonzero(groups == number)


def _model(cell: int, *frame_key: int) -> StretchModel:
    if not frame_key:
        return snapshot_model(cell)
    return frame_model(cell, "hann" if frame_key[0] else "none", frame_key[1:])


def cells_near(frequency_hz: Floats, sigma_hz: Floats) -> Ints:
    """Round frequencies to cells. A weak tone keeps to every 2ᵏth cell, so that its scatter needs few models."""
    wanted = np.minimum(np.maximum(sigma_hz * (_SPACING_SIGMAS / CELL_HZ), 1), _COARSEST_CELLS)
    spacing = np.exp2(np.ceil(np.log2(wanted)))
    return np.asarray(np.maximum(np.rint(frequency_hz / CELL_HZ / spacing), 1) * spacing, np.int64)


def fit_frequency(
    readings: Readings, solve: Callable[[Any, Ints], Solution], is_allowed: Callable[[Ints, Ints], Bools]
) -> None:
    """Fit each reading in place by Gauss–Newton: solve, and move to another cell while the step leaves this one.

    `is_allowed` says of some rows and a cell for each whether a tone there could be the rotor's.
    """
    pending = np.arange(len(readings))
    for steps_left in reversed(range(_MAX_STEPS)):
        moved = []
        for model, members in by_model(readings["model"][pending]):
            rows = pending[members]
            solution = solve(model, rows)
            for name, values in zip(Solution._fields, solution, strict=True):
                readings[name][rows] = values
            step_hz, sigma_hz, signal_to_noise = _step(model, solution)
            length_hz = np.abs(step_hz)
            has_converged = length_hz < _CONVERGED_HZ + _CONVERGED_SIGMAS * sigma_hz
            readings["has_tone"][rows] = has_converged & (signal_to_noise > MIN_SIGNAL_TO_NOISE)
            move = length_hz > np.maximum(_MOVE_HZ, _MOVE_SIGMAS * sigma_hz)
            if steps_left and move.any():
                cells = cells_near(model.reference_hz + step_hz, sigma_hz)
                move &= (length_hz < BIN_HZ) & (signal_to_noise > _WORTH_A_STEP) & (cells != readings["model"][rows, 0])
                refused = move & ~is_allowed(rows, cells)
                readings["has_tone"][rows[refused]] = False
                move &= ~refused
                readings["model"][rows[move], 0] = cells[move]
                moved.append(rows[move])
        if not moved or not len(pending := np.concatenate(moved)):
            return


def noise_variance_v2(residual_v2: Floats, freedom: Floats | float) -> Floats:
    return np.maximum(residual_v2 / freedom, _NOISE_FLOOR_V2)


def clear_shares(harmonic_power_v2: Floats, variance_v2: Floats, slope_variance: Floats) -> Floats:
    """Return the share of its weight that each harmonic keeps: less under another tone, and none in the noise.

    If all are in the noise, the clearest stays.
    """
    over_noise = harmonic_power_v2 / variance_v2
    is_clear = over_noise >= np.minimum(over_noise.max(axis=-1, keepdims=True), CLEAR_POWER)
    shares = np.minimum(1, _OVERLAP_RATIO * slope_variance.min(axis=-1, keepdims=True) / slope_variance)
    return np.asarray(shares * is_clear)


def _step(model: StretchModel, solution: Solution) -> tuple[Floats, Floats, Floats]:
    """Return the frequency step, which is Im(B_n/A_n)/2πn weighted by n²|A_n|², its error, and the signal to noise."""
    amplitude_v, slope_v_per_s, _ = split_outputs(solution.outputs)
    n, power, unit_variance = model.measured, power_v2(amplitude_v), split_outputs(model.variance)
    noise_v2 = noise_variance_v2(solution.residual_v2, model.freedom)
    # The lines are not out yet, and stand above the noise that they add to.
    shares = clear_shares(power, np.outer(2 * noise_v2, unit_variance.amplitude), unit_variance.slope)
    weights = shares * power
    total = 2 * np.pi * (weights @ n**2)
    step_hz = (shares * (slope_v_per_s * amplitude_v.conj()).imag) @ n / total
    sigma_hz = np.sqrt(noise_v2 * ((weights * shares) @ (n**2 * unit_variance.slope))) / total
    return step_hz, sigma_hz, np.sqrt(power @ (1 / unit_variance.amplitude) / noise_v2)
