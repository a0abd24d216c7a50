"""WAV and NPY."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpb.signals.signal import PIECE_SAMPLES, Signal, choose_channel
from protocol.errors import GpbError
from protocol.instrument import Floats
from protocol.recording import read_npy_header


def read_wav(path: Path, channel: str | None) -> Signal:
    import soundfile  # loads a shared library, which no other format needs

    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise GpbError(f"not a readable WAV file: {error.error_string}") from None
    notes: list[str] = []
    if re.search(r"data : \d+ \(should be", info.extra_info):
        notes.append("the file is shorter than its header says; using what is there")
    column = choose_channel(channel, [""] * info.channels, notes)

    def pieces() -> Iterator[Floats]:
        try:
            with soundfile.SoundFile(path) as file:
                while len(block := file.read(PIECE_SAMPLES, dtype="float64", always_2d=True)):
                    yield block[:, column]
        except soundfile.LibsndfileError as error:
            raise GpbError(f"damaged: {error.error_string}") from None

    return Signal(float(info.samplerate), info.frames, pieces(), notes)


def read_npy(path: Path, channel: str | None) -> Signal:
    """Of two axes, the longer is time."""
    with path.open("rb") as file:
        try:
            shape, fortran_order, dtype = read_npy_header(file)
        except ValueError as error:
            raise GpbError(f"not a readable NPY file: {error}") from None
        data_start = file.tell()
    if dtype.kind not in "iuf" or len(shape) not in (1, 2):
        raise GpbError(f"expected real samples along one or two axes, and found {dtype} with shape {shape}")
    if data_start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise GpbError(f"damaged: the header claims shape {shape}, more than the file holds")
    if not math.prod(shape):
        raise GpbError("the array is empty")
    slow, fast = (1, shape[0]) if len(shape) == 1 else shape[::-1] if fortran_order else shape
    notes: list[str] = []
    column, length = choose_channel(channel, [""] * min(slow, fast), notes), max(slow, fast)
    stride, first = (1, column * fast) if fast >= slow else (fast, 0)
    rows_per_piece = max(PIECE_SAMPLES // stride, 1)

    def pieces() -> Iterator[Floats]:
        with path.open("rb") as file:
            file.seek(data_start + first * dtype.itemsize)
            for done in range(0, length, rows_per_piece):
                block = np.fromfile(file, dtype, min(rows_per_piece, length - done) * stride)
                yield block[column % stride :: stride].astype(float)

    return Signal(None, length, pieces(), notes)
