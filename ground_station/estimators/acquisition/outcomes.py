"""How a search ends: with a lock on the spin, or with the reason why there is none."""

from dataclasses import dataclass

from protocol.instrument import Floats

NO_REPEAT = "the polhode has not been seen to repeat yet"


class Undecided(Exception):
    """The data cannot decide yet. The text is the reason given to users."""


class Misfit(Undecided):
    """There was a start, but no fit from it. A shorter span may cure that, and another polhode period will not."""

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
