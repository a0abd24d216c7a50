"""What the stages and their searches return: a result, or the reason why there is none."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.readings import NoTone
from protocol.errors import GpbError
from protocol.instrument import BIN_HZ, Floats
from protocol.messages import AnomalyKind, PolhodeSource

NO_REPEAT = "the polhode has not been seen to repeat yet"
MAX_SIGMA_HZ = 10e-9  # for a nanohertz result to be ok; three sigmas are the paper's 30 nHz
_NO_TONE_REASONS = {
    NoTone.WEAK: "no clear tone in this stretch",
    NoTone.LINE: "the tone cannot be told from a 10 Hz line",
    NoTone.WHICH_HARMONIC: "the tones do not show which harmonic is the first",
    NoTone.OVERLAP: "other tones lie on top of the harmonics",
}


class Undecided(GpbError):
    """The data cannot decide yet. The text is the reason given to users."""


class Misfit(Undecided):
    """There was a start, but no fit from it. A shorter span may mend that, and another polhode period will not."""

    def __init__(self, reason: str = "the data do not fit one spin and polhode") -> None:
        super().__init__(reason)


@dataclass(frozen=True)
class Lock:
    """Spin and polhode at the end of the data. The frequency is f_z (paper, eq. 1)."""

    frequency_hz: float
    decay_rate_hz_per_s: float
    polhode_frequency_hz: float

    def turns(self, time_s: Floats) -> Floats:
        return (self.frequency_hz - self.decay_rate_hz_per_s * time_s / 2) * time_s

    def after(self, elapsed_s: float) -> "Lock":
        frequency_hz = self.frequency_hz - self.decay_rate_hz_per_s * elapsed_s
        return Lock(frequency_hz, self.decay_rate_hz_per_s, self.polhode_frequency_hz)


class Points(NamedTuple):
    """A stage's estimates, one for each stretch or pair."""

    time_s: Floats
    frequency_hz: Floats
    sigma_hz: Floats
    reasons: list[str | None]  # why each is provisional


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A fit over many stretches. The fields are those of an estimate message."""

    time_s: float
    frequency_hz: float
    frequency_sigma_hz: float
    span_s: float
    data_count: int
    reason: str | None = None
    decay_rate_hz_per_s: float | None = None
    decay_rate_sigma_hz_per_s: float | None = None
    c1_hz: float | None = None
    c2_hz_per_s: float | None = None
    polhode_frequency_hz: float | None = None
    polhode_frequency_sigma_hz: float | None = None
    polhode_source: PolhodeSource | None = None
    residual_rms_v: float | None = None
    reduced_chi2: float | None = None


class Change(NamedTuple):
    """Something sudden that a fit has found. The fields are those of an anomaly message."""

    kind: AnomalyKind
    earliest_s: float
    latest_s: float
    size: float
    size_sigma: float
    certainty: float = 1.0  # the probability that the kind is right


def doubts(harmonics: Harmonics) -> list[str | None]:
    """Return why each stretch cannot be trusted, or None for one that can."""
    reasons: list[str | None] = [None] * len(harmonics)
    for row in np.flatnonzero(~harmonics.usable).tolist():
        if harmonics.clipped[row]:
            reasons[row] = "the converter clipped"
        elif not harmonics.has_tone[row]:
            reasons[row] = _NO_TONE_REASONS[NoTone(harmonics.no_tone[row])]
        else:
            reasons[row] = "this stretch does not fit the signal model"
    return reasons


def mean_over_harmonics(harmonics: Harmonics) -> Points:
    """Return each stretch's Σ w_n f_n, with w_n ∝ n²|H_n|². With no tone, only the FFT bin is known."""
    sigma_hz = np.where(harmonics.has_tone, np.sqrt(harmonics.mean_variance_hz2), BIN_HZ)
    return Points(harmonics.time_s, harmonics.mean_frequency_hz, sigma_hz, doubts(harmonics))
