"""A signal as every reader returns it, and ways to cut it up. Memory does not grow with its length."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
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


def as_samples(numbers: Samples) -> Samples:
    return np.array(numbers, complex if np.iscomplexobj(numbers) else float)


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
    labelled = [(k, label) for k, own in enumerate(labels) for label in own]
    bare = [(k, re.sub(r"\s*[(\[].*[)\]]$", "", label)) for k, label in labelled]
    for k, name in (*enumerate(names), *labelled, *bare):
        if name and name.casefold() == wanted.strip().casefold():
            return k
    raise GpbError(f"no channel {wanted!r}; counting from 1 there are {listing}")


def excerpt(pieces: Iterable[Samples], first: int, count: int) -> tuple[Samples, bool]:
    """Return up to `count` samples from `first` on, and whether they are the whole signal."""
    kept: list[Samples] = [np.zeros(0)]
    seen = 0
    for piece in pieces:
        kept.append(piece[max(first - seen, 0) :].copy())
        if (seen := seen + len(piece)) > first + count:
            return np.concatenate(kept)[:count], False
    return np.concatenate(kept), not first


def stretches_of(pieces: Iterable[Samples], length: int) -> Iterator[Samples]:
    """Yield each whole stretch. The samples left over at the end are not used."""
    return chain.from_iterable(_in_rows(pieces, length))


def averaged(pieces: Iterable[Samples], block: int) -> Iterable[Samples]:
    return pieces if block == 1 else (rows.mean(axis=1) for rows in _in_rows(pieces, block))


def _in_rows(pieces: Iterable[Samples], length: int) -> Iterator[Samples]:
    rest = np.zeros(0)
    for piece in pieces:
        rest = np.concatenate([rest, piece])
        whole = len(rest) // length * length
        yield rest[:whole].reshape(-1, length)
        rest = rest[whole:]


def scaled(samples: Samples) -> Samples | None:
    """Return the samples with a largest size of 1, or None if there is nothing in them to measure."""
    if not np.isfinite(samples).all() or (samples == samples[0]).all():
        return None
    return np.asarray(samples / np.abs(samples).max())
