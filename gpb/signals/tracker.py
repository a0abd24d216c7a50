"""Following a tone through a signal that comes in pieces."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpb.signals.choice import STRETCH_LIMITS, choose_tone
from gpb.signals.pieces import averaged, scaled, stretches_of
from gpb.signals.plan import Plan
from gpb.signals.signal import Samples, Signal
from gpb.signals.spectrum import EDGE_BINS, LOBE_BINS, Spectrum, band
from gpb.signals.stretch import FEW_CYCLES, Measurement, fit_few_cycles, is_clipped, measure
from gpb.signals.strongest import NearZero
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


@dataclass
class _Trouble:
    first_s: float
    count: int = 0


@dataclass
class ToneTracker:
    """A tracker of the tone near `near_hz`, or else the strongest. The stretch defaults to about 128 cycles."""

    rate_hz: float
    near_hz: float | None = None
    stretch_samples: int | None = None
    first_stretch: Samples | None = field(default=None, init=False)  # the first that had a tone
    block: int = field(default=1, init=False)  # samples that are averaged into one, for a very slow tone
    _troubles: dict[str, _Trouble] = field(default_factory=dict, init=False)
    _stretches: int = field(default=0, init=False)
    _bends_bins: deque[float] = field(default_factory=lambda: deque([0.0] * _BEND_MEMORY, _BEND_MEMORY), init=False)
    _plan: Plan = field(default=Plan(0), init=False)
    _near_zero: NearZero | None = field(default=None, init=False)
    _last: tuple[Measurement, int] | None = field(default=None, init=False)  # and its stretch's number

    def __post_init__(self) -> None:
        if not 0 < self.rate_hz < math.inf:
            raise GpbError(f"the sample rate must be a positive number, not {self.rate_hz}")
        if self.near_hz is not None and not 0 < abs(self.near_hz) < self.rate_hz / 2:
            raise GpbError(f"{self.near_hz:g} Hz is not between 0 and half the sample rate, {self.rate_hz / 2:g} Hz")
        if self.stretch_samples is not None and not STRETCH_LIMITS[0] <= self.stretch_samples <= STRETCH_LIMITS[1]:
            raise GpbError("a stretch must be {} to {} samples, not {}".format(*STRETCH_LIMITS, self.stretch_samples))

    def notes(self) -> list[str]:
        """Return notes on other tones that might have been meant, and on what was wrong with how many stretches."""
        notes = [
            f"{cause} in {trouble.count} of {self._stretches} stretches, first at {trouble.first_s:.6g} s"
            for cause, trouble in self._troubles.items()
        ]
        if self.near_hz and self._plan.tone and self._plan.rivals:
            ours, *others = (f"{f * self.rate_hz / self.block:.6g}" for f in (self._plan.tone, *self._plan.rivals))
            notes.insert(0, f"following the tone at {ours} Hz; also near are {', '.join(others[:_MOST_RIVALS])} Hz")
        if self._near_zero:
            notes.insert(0, "a steady level at 0 Hz is stronger than this tone, and is taken for the receiver's offset")
        return notes

    def track(self, signal: Signal, progress: Callable[[float], None] = lambda _: None) -> Iterator[Point]:
        """Yield the estimates of each stretch that has the tone and no NaNs. Raise `GpbError` if there is none."""
        plan = self._plan = self._planned(signal)
        length = self.stretch_samples = self.stretch_samples or plan.length
        bin_hz = self.rate_hz / self.block / length
        previous: tuple[Measurement, str | None] | None = None

        def point(stage: Stage, stretches: float, bins: float, sigma_bins: float, reason: str | None) -> Point:
            time_s = stretches / bin_hz + (self.block - 1) / 2 / self.rate_hz
            return Point(
                stage, time_s, bins * bin_hz, math.hypot(sigma_bins, bins * signal.rate_sigma) * bin_hz, reason
            )

        for number, samples in enumerate(stretches_of(averaged(signal.pieces(), self.block), length)):
            self._stretches, start_s, found = number + 1, number / bin_hz, None
            progress(min(self._stretches * length * self.block / signal.length, 1))
            if (sound := scaled(samples)) is None:
                self._note("silence" if np.isfinite(samples).all() else "NaN or infinite samples", start_s)
            elif plan.tone and abs(plan.tone) * length < (FEW_CYCLES + 1 if plan.has_few_cycles else EDGE_BINS):
                if not (fit := fit_few_cycles(sound)):
                    raise GpbError(
                        f"a stretch of {length} samples holds too few clean cycles of that tone; lengthen it"
                    )
                yield point("snapshot_fit", number + 0.5, fit.bins, fit.sigma_bins, self._used(samples, None, start_s))
            elif now := self._measure(sound, number, start_s):
                found = now, (reason := self._used(samples, now.doubt or self._rivalry(length), start_s))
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

    def _planned(self, signal: Signal) -> Plan:
        near = self.near_hz and self.near_hz / self.rate_hz
        plan, self._near_zero, self.block = choose_tone(signal, near, self.stretch_samples)
        if (carrier := self._near_zero) and carrier.cycles > _STILL_CYCLES:
            raise GpbError(
                f"the strongest line is a carrier near {carrier.tone * self.rate_hz / self.block:.2g} Hz, which turns"
                f" only {carrier.cycles:.2g} times and is too near 0 Hz to measure; --near chooses another"
            )
        return plan

    def _note(self, cause: str, start_s: float) -> None:
        self._troubles.setdefault(cause, _Trouble(start_s)).count += 1

    def _used(self, samples: Samples, doubt: str | None, start_s: float) -> str | None:
        """Record that this stretch was used, and return why its estimates are provisional, if they are."""
        parts = [part / np.abs(samples).max() for part in (samples.real, samples.imag) if np.ptp(part)]
        if reason := "the signal is clipped" if any(map(is_clipped, parts)) else doubt:
            self._note(reason, start_s)
        if self.first_stretch is None:
            self.first_stretch = samples
        return reason

    def _rivalry(self, length: int) -> str | None:
        tone, rivals = self._plan.tone or 0, self._plan.rivals
        is_close = length < self._plan.length and any(abs(rival - tone) * length < LOBE_BINS for rival in rivals)
        return "another tone is too close for a stretch of this length" if is_close else None

    def _measure(self, sound: Samples, number: int, start_s: float) -> Measurement | None:
        """Measure the peak nearest to where the tone should be, unless it is a rival's or could not have got there."""
        spectrum, length, plan = Spectrum(sound), len(sound), self._plan
        last, since = (self._last[0], number - self._last[1]) if self._last else (None, 0)
        centre = last.interpolated_bins + since * last.sweep_bins if last else (plan.tone or 0) * length
        peaks = spectrum.peaks(*band(centre)) if last or plan.tone else spectrum.peaks()[:1]
        peaks = [peak for peak in peaks if all(abs(peak - r * length) + 1 > abs(peak - centre) for r in plan.rivals)]
        now = measure(sound, spectrum, min(peaks, key=lambda peak: abs(peak - centre))) if peaks else None
        if not now or _is_a_noise_peak(now, sound):
            self._note(f"no tone near {self.near_hz:g} Hz" if self.near_hz else "no tone", start_s)
            return None
        if last:
            # A tone cannot jump. It moves between stretches about as fast as it does within them.
            reach_bins = 1 + since * max(abs(last.sweep_bins), abs(now.sweep_bins)) + 3 * last.bend_bins
        else:
            reach_bins = 1 if number * length < plan.first_sample else math.inf
        if abs(now.interpolated_bins - centre) > reach_bins:
            self._note("only another line, and not the tone,", start_s)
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
