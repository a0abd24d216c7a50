"""Following a tone through a signal that comes in pieces."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpb.signals.stretch import EDGE_BINS, Measurement, find_peak, is_clipped, measure, spectrum_of
from protocol.errors import GpbError
from protocol.instrument import STRETCH_SAMPLES, Floats
from protocol.messages import Stage

STRETCH_LIMITS = (64, 1 << 20)
_CYCLES_PER_STRETCH = 128  # about what the paper's stretches hold
_DEFAULT_LIMITS = (512, 1 << 18)
_SURVEY_SAMPLES = 1 << 17
_SEARCH_WIDTH = 0.05
_CLIPPED = "the signal is clipped"


class Point(NamedTuple):
    stage: Stage
    time_s: float
    frequency_hz: float
    sigma_hz: float
    reason: str | None


@dataclass
class _Trouble:
    first_s: float
    count: int = 0


@dataclass
class ToneTracker:
    """With no `near_hz`, it follows the strongest tone at the start. The stretch defaults to about 128 cycles."""

    rate_hz: float
    near_hz: float | None = None
    stretch_samples: int | None = None
    first_stretch: Floats | None = field(default=None, init=False)  # the first that had a tone
    _troubles: dict[str, _Trouble] = field(default_factory=dict, init=False)
    _stretches: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        if not 0 < self.rate_hz < math.inf:
            raise GpbError(f"the sample rate must be a positive number, not {self.rate_hz}")
        if self.near_hz is not None and not 0 < self.near_hz < self.rate_hz / 2:
            raise GpbError(f"{self.near_hz:g} Hz is not between 0 and half the sample rate, {self.rate_hz / 2:g} Hz")
        if self.stretch_samples is not None and not STRETCH_LIMITS[0] <= self.stretch_samples <= STRETCH_LIMITS[1]:
            raise GpbError("a stretch must be {} to {} samples, not {}".format(*STRETCH_LIMITS, self.stretch_samples))

    def notes(self) -> list[str]:
        """What was wrong, and with how many stretches."""
        return [
            f"{cause} in {trouble.count} of {self._stretches} stretches, first at {trouble.first_s:.6g} s"
            for cause, trouble in self._troubles.items()
        ]

    def track(self, pieces: Iterable[Floats]) -> Iterator[Point]:
        """A stretch with NaNs, silence or no tone gives no point. If none gives one, that is a `GpbError`."""
        pieces = iter(pieces)
        head: list[Floats] = []
        while sum(map(len, head)) < _SURVEY_SAMPLES and (piece := next(pieces, None)) is not None:
            head.append(piece)
        start_hz = self.near_hz or self._strongest_hz(np.concatenate([np.zeros(0), *head])[:_SURVEY_SAMPLES])
        length = self.stretch_samples = self.stretch_samples or self._default_length(start_hz)
        bin_hz = self.rate_hz / length
        if start_hz and start_hz < EDGE_BINS * bin_hz:
            raise GpbError(
                f"a stretch of {length} samples holds under {EDGE_BINS} cycles of {start_hz:g} Hz; lengthen it"
            )

        centres = [start_hz / bin_hz] if start_hz else []
        previous: tuple[Measurement, str | None] | None = None
        for number, samples in enumerate(_stretches(chain(head, pieces), length)):
            self._stretches, time_s = number + 1, (number + 0.5) / bin_hz
            found = self._measure(samples, centres, number / bin_hz)
            if found:
                now, reason = found
                centres = [*centres[:1], now.interpolated_bins]
                # A wandering tone's mean is off its middle value by these parts of the fit's bend.
                sigma = math.hypot(now.interpolated_sigma_bins, 0.6 * now.bend_bins)
                if previous:
                    yield _pair(previous[0], now, number / bin_hz, bin_hz, previous[1] or reason)
                yield Point("interpolation", time_s, now.interpolated_bins * bin_hz, sigma * bin_hz, reason)
                sigma = math.hypot(now.fitted_sigma_bins, now.bend_bins)
                yield Point("snapshot_fit", time_s, now.fitted_bins * bin_hz, sigma * bin_hz, reason)
            previous = found
        if self.first_stretch is None:
            raise GpbError("; ".join(self.notes()))

    def _strongest_hz(self, samples: Floats) -> float | None:
        samples = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
        if len(samples) < STRETCH_LIMITS[0] or samples.min() == samples.max():
            return None
        # Long enough to resolve a slow tone; then shorter, so that a sweeping one still makes a peak.
        for length in (len(samples), min(len(samples), STRETCH_SAMPLES)):
            part = samples[:length] / np.abs(samples).max()
            if peak := find_peak(spectrum := spectrum_of(part), [(0, len(spectrum))]):
                # A sweep's peak is anywhere along its path, so see where it starts.
                start = spectrum_of(part[:STRETCH_SAMPLES])
                early = find_peak(start, [(0, len(start))]) if peak * STRETCH_SAMPLES > 16 * length else None
                return (early / min(length, STRETCH_SAMPLES) if early else peak / length) * self.rate_hz
        return None

    def _default_length(self, tone_hz: float | None) -> int:
        if tone_hz is None:
            return STRETCH_SAMPLES
        length = 2 ** round(min(math.log2(_CYCLES_PER_STRETCH * self.rate_hz) - math.log2(tone_hz), 40))
        return int(min(max(length, _DEFAULT_LIMITS[0]), _DEFAULT_LIMITS[1]))

    def _measure(self, samples: Floats, centres: list[float], start_s: float) -> tuple[Measurement, str | None] | None:
        def note(cause: str) -> None:
            self._troubles.setdefault(cause, _Trouble(start_s)).count += 1

        if not np.isfinite(samples).all():
            note("NaN or infinite samples")
            return None
        if samples.min() == samples.max():
            note("silence")
            return None
        scaled = samples / np.abs(samples).max()
        spectrum = spectrum_of(scaled)
        bands = [(c - max(_SEARCH_WIDTH * c, 2), c + max(_SEARCH_WIDTH * c, 2)) for c in centres]
        if (peak := find_peak(spectrum, bands or [(0, len(spectrum))])) is None:
            note(f"no tone near {self.near_hz:g} Hz" if self.near_hz else "no tone")
            return None
        measurement = measure(scaled, spectrum, peak)
        reason = _CLIPPED if is_clipped(scaled) else None if measurement.steady else "the tone is not steady"
        if reason:
            note(reason)
        if self.first_stretch is None:
            self.first_stretch = samples
        return measurement, reason


def _pair(first: Measurement, second: Measurement, time_s: float, bin_hz: float, reason: str | None) -> Point:
    """Stretches are one length apart, so cycles between them are bins."""
    expected = (first.interpolated_bins + second.interpolated_bins) / 2
    miss = (second.phase_cycles - first.phase_cycles - expected + 0.5) % 1 - 0.5
    bend = max(first.bend_bins, second.bend_bins)
    sigma = math.hypot(first.phase_sigma_cycles, second.phase_sigma_cycles, 2.3 * bend)
    explained = 4 * math.hypot(first.interpolated_sigma_bins, second.interpolated_sigma_bins, sigma)
    if abs(miss) > explained:
        # The frequency bent between the stretches, or the phase jumped.
        sigma = math.hypot(sigma, miss)
    if abs(miss) > 0.25 or (abs(miss) > max(explained, 0.02) + abs(second.interpolated_bins - first.interpolated_bins)):
        reason = reason or "the phase jumped, so the whole number of turns is in doubt"
    return Point("phase_difference", time_s, (expected + miss) * bin_hz, sigma * bin_hz, reason)


def _stretches(pieces: Iterable[Floats], length: int) -> Iterator[Floats]:
    """The samples left over at the end are not used."""
    rest, any_whole = np.zeros(0), False
    for piece in pieces:
        rest = np.concatenate([rest, piece])
        whole = len(rest) // length * length
        any_whole |= whole > 0
        yield from rest[:whole].reshape(-1, length)
        rest = rest[whole:]
    if not any_whole:
        raise GpbError(f"{len(rest)} samples are shorter than one stretch of {length}")
