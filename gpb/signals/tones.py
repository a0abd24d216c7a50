"""The public API for users' own signals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpb.signals.signal import PIECE_SAMPLES, Samples, Signal, as_samples
from gpb.signals.tracker import Point, ToneTracker
from ground_station.threads import one_thread
from protocol.errors import GpbError
from protocol.instrument import Bools, Floats


@dataclass(frozen=True)
class FrequencyTrack:
    """One stage's estimates, as arrays of equal length."""

    time_s: Floats
    frequency_hz: Floats
    frequency_sigma_hz: Floats
    ok: Bools
    reasons: list[str | None]


@dataclass(frozen=True)
class ToneTracks:
    interpolation: FrequencyTrack
    phase_difference: FrequencyTrack
    snapshot_fit: FrequencyTrack
    notes: list[str]
    """Stretches that were skipped or are in doubt, and why."""


@one_thread()
def track_tone(
    samples: ArrayLike, rate_hz: float, *, near_hz: float | None = None, stretch_samples: int | None = None
) -> ToneTracks:
    """Follow the tone nearest `near_hz` within 5%, or the strongest one, through real or I/Q `samples` of any scale.

    A stretch defaults to about 128 cycles, or more if the tone needs it. Raises `GpbError` if no stretch has a tone.
    """
    array = np.asarray(samples)
    if array.ndim != 1 or array.dtype.kind not in "iufc":
        raise GpbError(f"samples must be numbers along one axis, not {array.dtype} with shape {array.shape}")

    def pieces() -> Iterator[Samples]:
        return (as_samples(array[first : first + PIECE_SAMPLES]) for first in range(0, len(array), PIECE_SAMPLES))

    tracker = ToneTracker(Signal(rate_hz, len(array), pieces), rate_hz, near_hz, stretch_samples)
    points = list(tracker.track())
    stages = ("interpolation", "phase_difference", "snapshot_fit")
    interpolation, phase_difference, snapshot_fit = (_track([p for p in points if p.stage == s]) for s in stages)
    return ToneTracks(interpolation, phase_difference, snapshot_fit, tracker.notes())


def _track(points: list[Point]) -> FrequencyTrack:
    return FrequencyTrack(
        np.array([point.time_s for point in points]),
        np.array([point.frequency_hz for point in points]),
        np.array([point.sigma_hz for point in points]),
        np.array([point.reason is None for point in points], bool),
        [point.reason for point in points],
    )
