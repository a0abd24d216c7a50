"""The spacing of a table's rows, from time stamps that may be rounded, jittery or bunched."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from protocol.errors import GpbError
from protocol.instrument import Floats

_WINDOW = 128  # rows on each side of a suspected gap; a logger's bursts are shorter
_SHIFT_ROWS = 0.6  # a missing row shifts all later stamps by 1
_PART_BURST = 1 / 8  # of the roughness; a window that ends inside a burst can shift by this much
_EXACT_ROWS = 0.3  # stamps that keep this close to their line leave no doubt about a gap
_MOST_MISSING = 0.005  # of the rows; more odd steps than this are the stamps' habit
# How far a rate may move to reach a round value, and the detection threshold for a gap or for truly uneven steps.
_SNAP_SIGMAS, _REAL_SIGMAS = 4, 5


class Uneven(GpbError):
    """The rows may not be evenly spaced."""


class Missing(Uneven):
    """A row is missing among rows that are otherwise evenly spaced."""


class Spacing(NamedTuple):
    rate: float  # rows for each unit of the column
    relative_sigma: float
    is_rough: bool


class Piece(NamedTuple):
    lines: list[int]
    times: Floats
    values: Floats


def spacing_of(pieces: Iterable[Piece]) -> Spacing:
    """Fit the rows' rate by least squares. Raise `Uneven` if any piece is not evenly spaced."""
    count, sums, before, burst = 0, np.zeros(3), Piece([], np.zeros(0), np.zeros(0)), 1.0
    for piece in pieces:
        if not (known := np.isfinite(piece.times)).all():
            raise Uneven(f"line {piece.lines[int(np.argmin(known))]}: the time is missing or not finite")
        joined = Piece(before.lines + piece.lines, *(np.concatenate([before[k], piece[k]]) for k in (1, 2)))
        step = _checked_step(joined)
        if not count:
            first, guess = piece.times[0], step
            may_lean = first < 0 < piece.times[-1] and np.mean(np.diff(piece.times) < step / 2) > 0.1
            burst = float(np.max(np.diff(piece.times)) / step)  # about this many rows share one stamp's error
        elif abs(step - guess) * len(joined.times) > 4 * burst * guess + 0.001 * guess * len(joined.times):
            raise Uneven(f"line {piece.lines[0]}: the time steps vary, from {guess:.6g} to {step:.6g}")
        before = Piece(*(column[-4 * _WINDOW :] for column in piece))  # type: ignore[arg-type]
        rows = count + np.arange(len(piece.times))
        off = piece.times - first - guess * rows
        sums += [off.sum(), off @ rows, off @ off]
        count += len(rows)
    spread = count * (count**2 - 1) / 12
    slope = (sums[1] - sums[0] * (count - 1) / 2) / spread
    scatter = math.sqrt(max(sums[2] - sums[0] ** 2 / count - slope**2 * spread, 0) / count)
    rate = 1 / (guess + slope)
    sigma = scatter * rate * math.sqrt(burst / spread)
    if may_lean:  # coarse stamps can be rounded outward on each side of zero, and that does not average out
        sigma = math.hypot(sigma, scatter * rate / count)
    simplest = _simplest(rate, _SNAP_SIGMAS * sigma + 1e-12)
    return Spacing(simplest, math.hypot(sigma, simplest / rate - 1), scatter * rate > _EXACT_ROWS)


def _simplest(rate: float, tolerance: float) -> float:
    """Return the rate within `tolerance` that has the fewest digits, itself or as a step. Rounded times blur it."""
    candidates = (
        candidate
        for digits in range(1, 16)
        for candidate in (float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}"))
    )
    return next(candidate for candidate in candidates if abs(candidate / rate - 1) <= tolerance)


def _checked_step(piece: Piece) -> float:
    times, rows = piece.times - piece.times[0], np.arange(len(piece.times))
    steps, lag = np.diff(times), max(min(_WINDOW, len(times) // 4), 1)
    if len(times) < 3 or (usual := float(np.median(times[lag:] - times[:-lag])) / lag) <= 0:
        raise Uneven("the time column does not rise")
    is_usual = np.abs(steps - np.median(steps)) < _EXACT_ROWS * np.median(steps)
    is_exact = np.count_nonzero(~is_usual) <= 2 + len(steps) * _MOST_MISSING
    usual = float(steps[is_usual].mean()) if is_exact else usual
    line = np.polynomial.Polynomial.fit(rows, times, 1)
    step, place = float(line.deriv()(0)), _gap(times / usual - rows, steps / usual, lag)
    varies = np.ptp(times - line(rows)) > 2 * np.abs(steps).max() + step or _stamps_are_real(piece, steps, step)
    if varies and (place is None or not is_exact):
        raise Uneven(f"the time steps vary, from {steps.min():.3g} to {steps.max():.3g}; resample it at even steps")
    if place is not None:
        text = f"line {piece.lines[place + 1]}: time steps by {steps[place]:.6g}, not {usual:.6g}"
        wraps = steps[place] < -np.ptp(times) / 2
        raise (Missing if is_exact and not wraps else Uneven)(f"{text}; rows must be evenly spaced")
    return step


def _gap(off_rows: Floats, steps_rows: Floats, window: int) -> int | None:
    """Find where the stamps shift for good. A late stamp moves only their mean, and coarser rounding their least."""
    windows = sliding_window_view(np.pad(off_rows, window, mode="edge"), window)
    before, after = slice(1, len(off_rows)), slice(window + 1, window + len(off_rows))
    by_mean, by_least = (level[after] - level[before] for level in (windows.mean(axis=1), windows.min(axis=1)))
    # Where a window is cut short by an end, the stamps' own roughness passes for a shift.
    near_an_end = np.minimum(np.arange(len(steps_rows)), np.arange(len(steps_rows))[::-1]) < window
    roughness = 2 * np.quantile(np.abs(steps_rows - 1), 1 - 1 / _WINDOW)
    shifted = np.ones(len(steps_rows), bool)
    for change in (by_mean, by_least):
        departure = np.abs(change - np.median(change))
        by_chance = min(_REAL_SIGMAS * float(np.median(departure)), _SHIFT_ROWS + roughness)
        shifted &= departure > max(_SHIFT_ROWS, by_chance, _PART_BURST * roughness) + roughness * near_an_end
    return int(np.argmax(np.abs(steps_rows - 1) * shifted)) if shifted.any() else None


def _stamps_are_real(piece: Piece, steps: Floats, step: float) -> bool:
    """Say whether the samples were taken at their uneven stamps, as a simulator's are and a jittery logger's not."""
    before, middle, after = piece.values[:-2], piece.values[1:-1], piece.values[2:]
    spans = steps[:-1] + steps[1:]
    known = (spans > 0) & np.isfinite(before + middle + after)
    if np.ptp(steps) < _EXACT_ROWS * step or not (known & (after != before)).any():
        return False
    # How far each sample is from its neighbours' mean, and how far it should be if it was taken at its stamp.
    found = (middle - (before + after) / 2)[known]
    expected = (steps[:-1][known] / spans[known] - 0.5) * (after - before)[known]
    together, size = float(found @ expected), float(expected @ expected)
    return together > max(size / 2, _REAL_SIGMAS * float(np.linalg.norm(found * expected)))
