"""Why a stretch has no tone that can be trusted."""

from enum import IntEnum


class NoTone(IntEnum):
    WEAK = 0
    LINE = 1
    WHICH_HARMONIC = 2
    OVERLAP = 3


REASONS = {
    NoTone.WEAK: "no clear tone in this stretch",
    NoTone.LINE: "the tone cannot be told from a 10 Hz line",
    NoTone.WHICH_HARMONIC: "the tones do not show which harmonic is the first",
    NoTone.OVERLAP: "other tones lie on top of the harmonics",
}
