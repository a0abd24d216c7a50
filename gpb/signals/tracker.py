"""Following a tone through a signal that comes in pieces."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpb.signals.plan import STRETCH_LIMITS, choose_tone
from gpb.signals.signal import Samples, Signal, averaged, scaled, stretches_of
from gpb.signals.spectrum import EDGE_BINS, LOBE_BINS, Spectrum, band
from gpb.signals.stretch import FEW_CYCLES, Measurement, fit_few_cycles, is_clipped, measure
from protocol.errors import GpbError
from protocol.messages import Stage

_STILL_CYCLES = 0.02  # an I/Q level that turns by less through the whole signal is the receiver's offset
_MOST_RIVALS = 5  # that a note lists, to keep it short
_VAGUE_BINS = 1  # a fit measures a real tone far better than this
_BEND_MEMORY, _HABIT = 8, 3  # a tone wanders if 3 of the last 8 stretches show curvature; noise seldom does that


class Point(NamedTuple):
    stage: Stage
    time_s: float
    frequency_hz: float
    sigma_hz: float
    reason: str | None


class ToneTracker:
    """A tracker of the tone near `near_hz`, or else the strongest. The stretch defaults to about 128 cycles."""

    def __init__(self, signal: Signal, rate_hz: float, near_hz: float | None, stretch_samples: int | None) -> None:
        if not 0 < rate_hz < math.inf:
            raise GpbError(f"the sample rate must be a positive number, not {rate_hz}")
        if near_hz is not None and not 0 < abs(near_hz) < rate_hz / 2:
            raise GpbError(f"{near_hz:g} Hz is not between 0 and half the sample rate, {rate_hz / 2:g} Hz")
        if stretch_samples is not None and not STRETCH_LIMITS[0] <= stretch_samples <= STRETCH_LIMITS[1]:
            raise GpbError("a stretch must be {} to {} samples, not {}".format(*STRETCH_LIMITS, stretch_samples))
        self._plan, self._near_zero = choose_tone(signal, near_hz and near_hz / rate_hz, stretch_samples)
        self.rate_hz = rate_hz / self._plan.block  # of the samples in a stretch
        if (carrier := self._near_zero) and carrier.cycles > _STILL_CYCLES:
            raise GpbError(
                f"the strongest line is a carrier near {carrier.tone * self.rate_hz:.2g} Hz, which turns"
                f" only {carrier.cycles:.2g} times and is too near 0 Hz to measure; --near chooses another"
            )
        self._signal, self._near_hz, self._length = signal, near_hz, stretch_samples or self._plan.length
        self._offset_s = (self._plan.block - 1) / 2 / rate_hz  # the middle of the first block
        self.first_stretch: Samples | None = None  # the first that had a tone
        self._number = 0  # of the stretch in hand
        self._troubles, self._first_troubled = Counter[str](), dict[str, int]()  # stretches, by cause
        self._bends_bins = deque([0.0] * _BEND_MEMORY, _BEND_MEMORY)
        self._last: tuple[Measurement, int] | None = None  # and its stretch's number

    def notes(self) -> list[str]:
        """Return notes on other tones that might have been meant, and on what was wrong with how many stretches."""
        total, bin_hz = self._number + 1, self.rate_hz / self._length
        notes = [
            f"{cause} in {count} of {total} stretches, first at {self._first_troubled[cause] / bin_hz:.6g} s"
            for cause, count in self._troubles.items()
        ]
        if self._near_hz and self._plan.tone and self._plan.rivals:
            ours, *others = (f"{f * self.rate_hz:.6g}" for f in (self._plan.tone, *self._plan.rivals))
            notes.insert(0, f"following the tone at {ours} Hz; also near are {', '.join(others[:_MOST_RIVALS])} Hz")
        if self._near_zero:
            notes.insert(0, "a steady level at 0 Hz is stronger than this tone, and is taken for the receiver's offset")
        return notes

    def track(self, progress: Callable[[float], None] = lambda _: None) -> Iterator[Point]:
        """Yield the estimates of each stretch that has the tone and no NaNs. Raise `GpbError` if there is none."""
        signal, plan, length, bin_hz = self._signal, self._plan, self._length, self.rate_hz / self._length
        is_close = length < plan.length and any(abs(r - (plan.tone or 0)) * length < LOBE_BINS for r in plan.rivals)
        rivalry = "another tone is too close for a stretch of this length" if is_close else None
        previous: tuple[Measurement, str | None] | None = None

        def point(stage: Stage, stretches: float, bins: float, sigma_bins: float, reason: str | None) -> Point:
            sigma_hz = math.hypot(sigma_bins, bins * signal.rate_sigma) * bin_hz
            return Point(stage, stretches / bin_hz + self._offset_s, bins * bin_hz, sigma_hz, reason)

        for number, samples in enumerate(stretches_of(averaged(signal.pieces(), plan.block), length)):
            self._number, found = number, None
            progress(min((number + 1) * length * plan.block / signal.length, 1))
            if (sound := scaled(samples)) is None:
                self._note("silence" if np.isfinite(samples).all() else "NaN or infinite samples")
            elif plan.tone and abs(plan.tone) * length < (FEW_CYCLES + 1 if plan.has_few_cycles else EDGE_BINS):
                if not (fit := fit_few_cycles(sound)):
                    raise GpbError(f"a stretch of {length} samples holds too few clean cycles of the tone; lengthen it")
                yield point("snapshot_fit", number + 0.5, fit.bins, fit.sigma_bins, self._used(samples, None))
            elif now := self._measure(sound):
                found = now, (reason := self._used(samples, now.doubt or rivalry))
                if previous:
                    bins, sigma_bins, jumped = _pair(previous[0], now)
                    yield point("phase_difference", number, bins, sigma_bins, previous[1] or reason or jumped)
                # A wandering tone's mean is off its middle value by these parts of the fit's bend.
                sigma_bins = math.hypot(now.interpolated_sigma_bins, 0.6 * now.bend_bins)
                yield point("interpolation", number + 0.5, now.interpolated_bins, sigma_bins, reason)
                sigma_bins = math.hypot(now.fitted_sigma_bins, now.bend_bins)
                yield point("snapshot_fit", number + 0.5, now.fitted_bins, sigma_bins, reason)
            previous = found
        if self.first_stretch is None:
            raise GpbError("; ".join(self.notes()))

    def _note(self, cause: str) -> None:
        self._troubles[cause] += 1
        self._first_troubled.setdefault(cause, self._number)

    def _used(self, samples: Samples, doubt: str | None) -> str | None:
        """Record that this stretch was used, and return why its estimates are provisional, if they are."""
        parts = [part / np.abs(samples).max() for part in (samples.real, samples.imag) if np.ptp(part)]
        if reason := "the signal is clipped" if any(map(is_clipped, parts)) else doubt:
            self._note(reason)
        if self.first_stretch is None:
            self.first_stretch = samples
        return reason

    def _measure(self, sound: Samples) -> Measurement | None:
        """Measure the peak nearest to where the tone should be, unless it is a rival's or could not have got there."""
        spectrum, length, plan, number = Spectrum(sound), self._length, self._plan, self._number
        last, since = (self._last[0], number - self._last[1]) if self._last else (None, 0)
        centre = last.interpolated_bins + since * last.sweep_bins if last else (plan.tone or 0) * length
        peaks = spectrum.peaks(*band(centre)) if last or plan.tone else spectrum.peaks()[:1]
        peaks = [peak for peak in peaks if all(abs(peak - r * length) + 1 > abs(peak - centre) for r in plan.rivals)]
        now = measure(sound, spectrum, min(peaks, key=lambda peak: abs(peak - centre))) if peaks else None
        if not now or _is_a_noise_peak(now, sound):
            self._note(f"no tone near {self._near_hz:g} Hz" if self._near_hz else "no tone")
            return None
        if last:
            # A tone cannot jump. It moves between stretches about as fast as it does within them.
            reach_bins = 1 + since * max(abs(last.sweep_bins), abs(now.sweep_bins)) + 3 * last.bend_bins
        else:
            reach_bins = 1 if number * length < plan.first_sample else math.inf
        if abs(now.interpolated_bins - centre) > reach_bins:
            self._note("only another line, and not the tone,")
            return None
        # One stretch's bend may be lost in its noise, but a tone that has been wandering goes on doing so.
        self._bends_bins.append(now.bend_bins)
        now = replace(now, bend_bins=max(now.bend_bins, sorted(self._bends_bins)[-_HABIT]))
        if not now.doubt or not last or last.doubt:  # a blend of two lines must not lead from one to the other
            self._last = now, number
        return now


def _is_a_noise_peak(found: Measurement, sound: Samples) -> bool:
    """Say whether a peak is only drifting noise: it is vague, or it is very slow and has no clean fit."""
    if abs(found.interpolated_bins) < FEW_CYCLES and not fit_few_cycles(sound):
        return True
    return not found.doubt and math.hypot(found.fitted_sigma_bins, found.bend_bins) > _VAGUE_BINS


def _pair(first: Measurement, second: Measurement) -> tuple[float, float, str | None]:
    """Return two stretches' frequency by phase difference, its sigma and any doubt. Cycles between them are bins."""
    expected = (first.interpolated_bins + second.interpolated_bins) / 2
    miss = (second.phase_cycles - first.phase_cycles - expected + 0.5) % 1 - 0.5
    bend = max(first.bend_bins, second.bend_bins)
    sigma = math.hypot(first.phase_sigma_cycles, second.phase_sigma_cycles, 2.3 * bend)
    explained = 4 * math.hypot(first.interpolated_sigma_bins, second.interpolated_sigma_bins, sigma)
    if abs(miss) > explained:
        # The frequency curved between the stretches, or the phase stepped.
        sigma = math.hypot(sigma, miss)
    if abs(miss) > 0.25 or (abs(miss) > max(explained, 0.02) + abs(second.interpolated_bins - first.interpolated_bins)):
        return expected + miss, sigma, "the phase jumped, so the whole number of turns is in doubt"
    return expected + miss, sigma, None
