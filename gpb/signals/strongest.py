"""Which line is the strongest over a whole signal. Frequencies are in cycles a sample.

A line's strength is its mean amplitude, which counts as 0 wherever it does not stand clear of the noise. So a brief
loud one loses to one that lasts, and a faint one that is always there loses to both. A look is one spectrum.
"""

import cmath
import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpb.signals.signal import Samples, scaled, stretches_of
from gpb.signals.spectrum import EDGE_BINS, RESOLVED_BINS, Spectrum, axes, band
from protocol.instrument import STRETCH_SAMPLES

_LEAST_LOOKS, _LEAST_LENGTH = 8, 64  # a short signal is cut into eight looks, unless they would be shorter than this
_PEAKS_IN_A_LOOK, _MOST_LINES = 6, 64  # these bound the time and the memory that joining peaks into lines takes
_LONE_BINS = 10  # drift makes a slower peak now and then, so that counts only if it is seen twice
_MOST_GROWTH = math.log(4)  # a peak that has moved, and grown or shrunk by more, is another line
_WINDOW_BIAS = 2.2  # the Hann window doubles a brief line that lies at its middle


class _Peak(NamedTuple):
    tone: float
    amplitude: float


@dataclass
class Line:
    tone: float  # where it first appears
    first_sample: int
    stop_sample: int
    look_length: int
    last: _Peak
    amplitude: float  # summed over the looks, until `strongest` makes it their mean

    def misfit(self, peak: _Peak, first_sample: int) -> float:
        """Say how unlike its next peak this one is. It is infinite if the line cannot have moved there."""
        bins, moved_bins = peak.tone * self.look_length, abs(peak.tone - self.last.tone) * self.look_length
        drift_bins = abs(self.last.tone - self.tone) * self.look_length / (self.stop_sample - self.first_sample)
        gap, growth = first_sample - self.stop_sample, abs(math.log(peak.amplitude / self.last.amplitude))
        reach_bins = 1 + 3 * drift_bins * gap if gap else band(bins)[1] - bins
        is_possible = moved_bins <= (reach_bins if growth < _MOST_GROWTH else 1)
        return growth + math.log1p(moved_bins) if is_possible else math.inf


class NearZero(NamedTuple):
    """What I/Q samples hold at or just beside 0 Hz, where no spectrum here can show a peak."""

    tone: float
    cycles: float  # through the whole signal


class _Lines:
    """The peaks of successive spectra of one length, joined up."""

    def __init__(self, length: int, least_bins: int, most_bins: float = math.inf) -> None:
        self.length, self.looks, self._lines = length, 0, list[Line]()
        self._least_bins, self._most_bins = least_bins, most_bins
        self._lone_bins = _LONE_BINS if least_bins > EDGE_BINS else 0  # the longest look may be the only one

    def look_at(self, samples: Samples) -> None:
        self.looks += 1
        first, stop = (self.looks - 1) * self.length, self.looks * self.length
        if (sound := scaled(filled := np.where(np.isfinite(samples), samples, 0))) is None:
            return
        spectrum = Spectrum(sound)
        unit = float(np.abs(filled).max()) / self.length / math.sqrt(3 / 8)
        found = spectrum.peaks(-self._most_bins, self._most_bins)
        tallest = [peak for peak in found if abs(peak) >= self._least_bins][:_PEAKS_IN_A_LOOK]
        peaks = [
            _Peak(spectrum.interpolated(peak) / self.length, unit * math.sqrt(spectrum.around(peak, 1).sum()))
            for peak in tallest
        ]
        # Each peak goes to the line that it fits best, or else begins a new one.
        pairs = [(line.misfit(peak, first), peak, line) for peak in peaks for line in self._lines]
        for misfit, peak, line in sorted(pairs, key=lambda pair: pair[0]):
            if misfit < math.inf and peak in peaks and line.stop_sample < stop:
                peaks.remove(peak)
                line.last, line.stop_sample = peak, stop
                line.amplitude += peak.amplitude
        self._lines += [Line(peak.tone, first, stop, self.length, peak, peak.amplitude) for peak in peaks]
        self._lines.sort(key=lambda line: (line.stop_sample == stop, line.amplitude), reverse=True)
        del self._lines[_MOST_LINES:]

    def strongest(self) -> Line | None:
        line = max(filter(self._is_sure, self._lines), key=lambda one: one.amplitude, default=None)
        return line and replace(line, amplitude=line.amplitude / self.looks)

    def _is_sure(self, line: Line) -> bool:
        return line.stop_sample - line.first_sample > self.length or abs(line.tone) * self.length > self._lone_bins


def strongest_line(pieces: Iterable[Samples], long_length: int) -> tuple[Line | None, NearZero | None]:
    """Return the strongest line, and what lies near 0 Hz if that is stronger still.

    Short looks show when a line is there, and follow a sweep. Long ones find a line that is faint or slow. A step in
    the level blinds the look that it falls in, so each length between looks for what is too slow for the last.
    """
    length = min(long_length // _LEAST_LOOKS, STRETCH_SAMPLES)
    short = _Lines(length if length >= _LEAST_LENGTH else long_length, RESOLVED_BINS)
    most = long_length // short.length
    longer = [_Lines(short.length << k, RESOLVED_BINS, 2 * _LONE_BINS) for k in range(1, most.bit_length() - 1)]
    longer.append(_Lines(most * short.length, EDGE_BINS))
    held = deque[Samples](maxlen=most)
    level_sum, turn_cycles, last_level = 0.0, 0.0, 0j
    for samples in stretches_of(pieces, short.length):
        short.look_at(samples)
        held.append(samples)
        for lines in longer:
            if short.looks * short.length % lines.length == 0:
                lines.look_at(np.concatenate(list(held)[-(lines.length // short.length) :]))
        if np.iscomplexobj(samples) and np.isfinite(samples).all():
            level = complex(np.average(samples, weights=axes(short.length)[0]))
            turn_cycles += cmath.phase(level / last_level) / math.tau if last_level else 0
            level_sum, last_level = level_sum + abs(level), level
    line = reduce(_stronger, (lines.strongest() for lines in (short, *longer)))
    is_the_line = line is not None and abs(line.tone) * short.length < EDGE_BINS
    is_stronger = level_sum / short.looks > (line.amplitude if line else 0)
    near_zero = NearZero(turn_cycles / max(short.looks - 1, 1) / short.length, abs(turn_cycles))
    return line, near_zero if is_stronger and not is_the_line else None


def _stronger(quick: Line | None, fine: Line | None) -> Line | None:
    """Choose between the strongest lines of shorter and of longer looks."""
    if not quick or not fine:
        return quick or fine
    is_unresolved = min(abs(fine.tone), 0.5 - abs(fine.tone)) * quick.look_length < _LONE_BINS
    if fine.amplitude > (1 if is_unresolved else _WINDOW_BIAS) * quick.amplitude:
        return fine
    is_the_same = abs(fine.tone - quick.tone) * quick.look_length < 1
    return replace(quick, tone=fine.tone) if is_the_same else quick
