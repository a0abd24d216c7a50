"""Cutting up a signal that comes in pieces. Memory does not grow with its length."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpb.signals.signal import Samples
from protocol.errors import GpbError


def excerpt(pieces: Iterable[Samples], first: int, count: int) -> tuple[Samples, bool]:
    """Return up to `count` samples from `first` on, and whether they are the whole signal."""
    kept: list[Samples] = [np.zeros(0)]
    seen = 0
    for piece in pieces:
        kept.append(piece[max(first - seen, 0) :].copy())
        if (seen := seen + len(piece)) > first + count:
            return np.concatenate(kept)[:count], False
    return np.concatenate(kept), not first


def averaged(pieces: Iterable[Samples], block: int) -> Iterable[Samples]:
    return pieces if block == 1 else (rows.mean(axis=1) for rows in _in_rows(pieces, block))


def stretches_of(pieces: Iterable[Samples], length: int) -> Iterator[Samples]:
    """Yield each whole stretch. The samples left over at the end are not used."""
    for rows in _in_rows(pieces, length):
        yield from rows


def _in_rows(pieces: Iterable[Samples], length: int) -> Iterator[Samples]:
    rest, any_whole = np.zeros(0), False
    for piece in pieces:
        rest = np.concatenate([rest, piece])
        whole = len(rest) // length * length
        any_whole |= whole > 0
        yield rest[:whole].reshape(-1, length)
        rest = rest[whole:]
    if not any_whole:
        raise GpbError(f"{len(rest)} samples are shorter than one stretch of {length}")


def scaled(samples: Samples) -> Samples | None:
    """Return the samples with a largest size of 1, or None if there is nothing in them to measure."""
    if not np.isfinite(samples).all() or (samples == samples[0]).all():
        return None
    return np.asarray(samples / np.abs(samples).max())
