"""A stretch's spectrum: its peaks, its noise, and what that noise does to an estimate. Frequencies are signed bins."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.fft import fft

from gpb.signals.signal import Samples
from ground_station.estimators.stretches.interpolation import hann_offset_bins
from protocol.instrument import Floats, window_weights

SEARCH_WIDTH = 0.05  # relative, as `--near` promises
EDGE_BINS = 3  # closer to zero or to the Nyquist frequency, a tone runs into its own image
RESOLVED_BINS = 6  # a slower line is left to a longer stretch, which has more bins below it to judge drift by
LOBE_BINS = 3  # a fit takes the noise out of this many bins on each side of a tone
LEAST_PEAK = 30  # over the mean noise power; noise alone does this about once in 10⁹ bins
_LEAST_AMPLITUDE = 3e-5  # of the tallest peak; the rounding of 16-bit samples makes tones a tenth of this
_WIDE_BINS, _NARROW_BINS = 48, 12  # on each side, for the noise; the narrow ring shows a resonance
_MOST_PEAKS = 64  # bounds the time spent in testing peaks against the noise
_STUDENT_BINS = 14  # a level from n bins is raised by 1 + this/n, so that five sigmas stay rare


def band(centre_bins: float) -> tuple[float, float]:
    """Return the bins within which a tone counts as near this one."""
    width = max(SEARCH_WIDTH * abs(centre_bins), 2)
    return centre_bins - width, centre_bins + width


@lru_cache(maxsize=4)
def axes(length: int) -> tuple[Floats, Floats]:
    """Return the Hann window, and time from −½ to ½."""
    return window_weights("hann", length), np.arange(length) / length - 0.5


class Spectrum:
    """The spectrum of some samples under the Hann window, with a straight line taken out."""

    def __init__(self, samples: Samples) -> None:
        hann, x = axes(len(samples))
        self.length, self.is_real = len(samples), not np.iscomplexobj(samples)
        level = samples - (hann @ samples) / hann.sum()
        self.windowed = hann * (level - x * ((hann * x) @ level) / (hann @ x**2))
        self.values = fft(self.windowed)
        self.power = np.abs(self.values) ** 2

    def around(self, centre: float, reach: int) -> Floats:
        return np.take(self.power, round(centre) + np.arange(-reach, reach + 1), mode="wrap")

    def interpolated(self, peak: int) -> float:
        below, centre, above = np.sqrt(self.around(peak, 1))[:, None]
        return peak + float(hann_offset_bins(below, centre, above)[0])

    def noise(self, centre: float) -> float:
        """Return the mean noise power of a bin near `centre`, from medians so that other tones do not count."""
        to_an_edge = min(abs(centre), self.length / 2 - abs(centre))
        wide = self._ring(centre, round(min(_WIDE_BINS, max(to_an_edge, _NARROW_BINS))))
        narrow = self._ring(centre, _NARROW_BINS)
        return narrow if narrow > 3 * wide else wide

    def peaks(self, low: float = -math.inf, high: float = math.inf) -> list[int]:
        """Return the peaks in this band that stand clear of the noise, tallest first."""
        most = self.length // 2 - EDGE_BINS
        bins = np.arange(math.ceil(max(low, 0 if self.is_real else -most)), math.floor(min(high, most)) + 1)
        power = self.power[bins]
        is_peak = (power > self.power[bins - 1]) & (power >= self.power[bins + 1]) & (np.abs(bins) >= EDGE_BINS)
        bins = bins[is_peak & (power > _LEAST_AMPLITUDE**2 * self.power.max())]
        # With coloured noise the tallest peak may be noise and a lower one the tone.
        return [peak for peak in bins[np.argsort(-self.power[bins])][:_MOST_PEAKS].tolist() if self._stands_out(peak)]

    def sigma(self, gains: Samples, refilled: Sequence[tuple[float, float]]) -> float:
        """Return the sigma of Re Σ conj(`gains`) × noise, if this is the noise's spectrum.

        Every other line then counts by what it leaks. A fit has taken noise out about some tones, so `refilled` has the
        bin of each and the power to put there.
        """
        power = self.power.copy()
        for centre, level in refilled:
            for sign in (1, -1) if self.is_real else (1,):
                power[(sign * round(centre) + np.arange(-LOBE_BINS, LOBE_BINS + 1)) % self.length] = level
        # Halfway between the bins too, since an unwindowed fit has its sidelobes there.
        response = (np.abs(fft(gains, 2 * self.length)) ** 2).reshape(-1, 2)
        total = response[:, 0] @ power + response[:, 1] @ (power + np.roll(power, -1)) / 2
        hann = axes(self.length)[0]
        return math.sqrt(total / (2 * self.length * (hann @ hann)) / (1 if self.is_real else 2))

    def _ring(self, centre: float, reach: int) -> float:
        near = self.around(centre, reach)
        ring = np.concatenate([near[: reach - LOBE_BINS + 1], near[reach + LOBE_BINS :]])
        return float(np.median(ring)) / math.log(2) * (1 + _STUDENT_BINS / len(ring))

    def _stands_out(self, peak: int) -> bool:
        """Say whether a peak is clear of the noise on both sides, so that red noise or a tone's skirt does not pass."""
        reach = min(_WIDE_BINS, abs(peak), self.length // 2 - abs(peak))
        near = self.around(peak, reach)
        sides = max(float(np.median(side)) for side in (near[: reach - 1], near[reach + 2 :]))
        floor = max(float(np.median(self.around(peak, min(_WIDE_BINS, self.length // 4)))) / math.log(2), sides / 2)
        return bool(self.power[peak] > LEAST_PEAK * floor)
