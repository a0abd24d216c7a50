"""What every reader returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from protocol.errors import GpbError
from protocol.instrument import Floats

PIECE_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Signal:
    rate_hz: float | None  # if the file states it
    length: int
    pieces: Iterator[Floats]
    notes: list[str] = field(default_factory=list)


def choose_channel(wanted: str | None, names: Sequence[str], notes: list[str]) -> int:
    """By name, or by number from 1. With no choice it is the first, and `notes` says so."""
    listing = ", ".join(f"{number} {name!r}" if name else str(number) for number, name in enumerate(names[:20], 1))
    if wanted is None:
        if len(names) > 1:
            notes.append(f"using the first of channels {listing}; choose with --channel")
        return 0
    folded = [name.casefold() for name in names]
    if wanted and wanted.strip().casefold() in folded:
        return folded.index(wanted.strip().casefold())
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise GpbError(f"no channel {wanted!r}; counting from 1 there are {listing}")
