"""Readers for WAV and NPY files."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gpb.signals.signal import PIECE_SAMPLES, Samples, Signal, choose_channel
from protocol.errors import GpbError
from protocol.recording import read_npy_header

_PLAIN_ENCODINGS = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")


def read_wav(path: Path, channel: str | None) -> Signal:
    import soundfile  # loads a shared library, which no other format needs

    data_chunks = list(islice(_data_chunks(path), 2))
    if len(data_chunks) > 1:
        raise GpbError(
            "it has several data chunks, as a KiwiSDR writes between time stamps, and a WAV file may have only one;"
            " join them into one first"
        )
    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise GpbError(f"not a readable WAV file: {error.error_string}") from None
    notes: list[str] = []
    if re.search(r"data : \d+ \(should be", info.extra_info):
        notes.append("the file is shorter than its header says; using what is there")
    column = choose_channel(channel, [[]] * info.channels, notes)
    # A recorder that was cut off, or that wrote to a pipe, never went back to fill in the size.
    unsized = data_chunks[0] if data_chunks and not info.frames and info.subtype in _PLAIN_ENCODINGS else None
    if unsized:
        notes.append("the header gives the data a size of 0; using all that follows it")

    @contextmanager
    def opened() -> Iterator[Any]:
        if not unsized:
            with soundfile.SoundFile(path) as sound:
                yield sound
            return
        layout = {"samplerate": info.samplerate, "channels": info.channels, "subtype": info.subtype, "endian": "LITTLE"}
        with _Rest(path, unsized) as file, soundfile.SoundFile(file, format="RAW", **layout) as sound:
            yield sound

    def pieces() -> Iterator[Samples]:
        try:
            with opened() as sound:
                while len(block := sound.read(PIECE_SAMPLES, dtype="float64", always_2d=True)):
                    yield block[:, column]
        except soundfile.LibsndfileError as error:
            raise GpbError(f"damaged: {error.error_string}") from None

    with opened() as sound:
        return Signal(float(info.samplerate), sound.frames, pieces, notes)


def _data_chunks(path: Path) -> Iterator[int]:
    """Yield the offset of each data chunk's samples, if it is a RIFF file."""
    with path.open("rb") as file:
        is_riff = file.read(12).startswith(b"RIFF")
        # A chunk's name is text, so the walk ends where samples follow a chunk of the wrong size.
        while is_riff and re.fullmatch(rb"[ -~]{4}.{4}", header := file.read(8), re.DOTALL):
            if header.startswith(b"data"):
                yield file.tell()
            size = int.from_bytes(header[4:], "little")
            file.seek(size + size % 2, io.SEEK_CUR)


class _Rest(io.FileIO):
    """A file as if it began at `start`."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path)
        self._start = start
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return super().seek(offset + self._start if whence == io.SEEK_SET else offset, whence) - self._start

    def tell(self) -> int:
        return super().tell() - self._start


def read_npy(path: Path, channel: str | None) -> Signal:
    """Read one channel of an NPY file. Of two axes, the longer is time."""
    with path.open("rb") as file:
        try:
            shape, fortran_order, dtype = read_npy_header(file)
        except ValueError as error:
            raise GpbError(f"not a readable NPY file: {error}") from None
        data_start = file.tell()
    if dtype.kind not in "iufc" or len(shape) not in (1, 2):
        raise GpbError(f"expected numbers along one or two axes, and found {dtype} with shape {shape}")
    if data_start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise GpbError(f"damaged: the header claims shape {shape}, more than the file holds")
    if not math.prod(shape):
        raise GpbError("the array is empty")
    slow, fast = (1, shape[0]) if len(shape) == 1 else shape[::-1] if fortran_order else shape
    notes: list[str] = []
    column, length = choose_channel(channel, [[]] * min(slow, fast), notes), max(slow, fast)
    stride, first = (1, column * fast) if fast >= slow else (fast, 0)
    rows_per_piece = max(PIECE_SAMPLES // stride, 1)

    def pieces() -> Iterator[Samples]:
        with path.open("rb") as file:
            file.seek(data_start + first * dtype.itemsize)
            for done in range(0, length, rows_per_piece):
                block = np.fromfile(file, dtype, min(rows_per_piece, length - done) * stride)
                yield block[column % stride :: stride].astype(complex if dtype.kind == "c" else float)

    return Signal(None, length, pieces, notes)
