"""What every reader returns."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.errors import GpbError

PIECE_SAMPLES = 1 << 16  # read at a time; it trades memory against the overhead of each piece

Samples: TypeAlias = NDArray[Any]  # real, or complex for I/Q


@dataclass(frozen=True)
class Signal:
    rate_hz: float | None  # if the file states it
    length: int
    pieces: Callable[[], Iterator[Samples]]  # from the start, each time that it is called
    notes: list[str] = field(default_factory=list)
    rate_sigma: float = 0.0  # relative; rough time stamps leave one


def as_iq(read: Callable[[str], Signal]) -> Signal:
    """Join the first two channels into complex samples. `read` takes a channel's number."""
    in_phase = read("1")
    if np.iscomplexobj(next(in_phase.pieces(), np.zeros(0))):
        return in_phase
    try:
        quadrature = read("2")
    except GpbError as error:
        raise GpbError(f"--iq needs a second channel: {error}") from None

    def pieces() -> Iterator[Samples]:
        return (i + 1j * q for i, q in zip(in_phase.pieces(), quadrature.pieces(), strict=True))

    return replace(in_phase, pieces=pieces)


def choose_channel(wanted: str | None, labels: Sequence[Sequence[str]], notes: list[str], usual: int = 0) -> int:
    """Return the index of the channel named by its number from 1, or by any label, with or without its unit."""
    names = [" ".join(own) for own in labels]
    listing = ", ".join(f"{number} {name!r}" if name else str(number) for number, name in enumerate(names[:20], 1))
    if wanted is None:
        if len(names) > 1:
            which = f"number {usual + 1}" if usual else "the first"
            notes.append(f"using {which} of channels {listing}; choose with --channel, or give --iq for I and Q")
        return usual
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    whole = [[name] for name in names]
    bare = [[re.sub(r"\s*[(\[].*[)\]]$", "", label) for label in own] for own in labels]
    for choices in (whole, labels, bare):
        matches = [
            k for k, own in enumerate(choices) if wanted.strip().casefold() in map(str.casefold, filter(None, own))
        ]
        if matches:
            return matches[0]
    raise GpbError(f"no channel {wanted!r}; counting from 1 there are {listing}")
