"""Readers for WAV and NPY files."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib.format import open_memmap

from gpb.signals.signal import PIECE_SAMPLES, Samples, Signal, as_samples, choose_channel
from protocol.errors import GpbError

_SAMPLE_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8, "ULAW": 1, "ALAW": 1}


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

    def pieces() -> Iterator[Samples]:
        try:
            with soundfile.SoundFile(path) as sound:
                while len(block := sound.read(PIECE_SAMPLES, always_2d=True)):
                    yield block[:, column]
        except soundfile.LibsndfileError as error:
            raise GpbError(f"damaged: {error.error_string}") from None

    if info.frames or not data_chunks or info.subtype not in _SAMPLE_BYTES:
        return Signal(float(info.samplerate), info.frames, pieces, notes)

    # A recorder that was cut off, or that wrote to a pipe, never went back to fill in the size.
    notes.append("the header gives the data a size of 0; using all that follows it")
    frame_bytes = info.channels * _SAMPLE_BYTES[info.subtype]
    layout = {"samplerate": info.samplerate, "channels": info.channels, "subtype": info.subtype, "endian": "LITTLE"}

    def raw_pieces() -> Iterator[Samples]:
        with path.open("rb") as file:
            file.seek(data_chunks[0])
            while data := file.read(PIECE_SAMPLES * frame_bytes):
                yield soundfile.read(io.BytesIO(data), always_2d=True, format="RAW", **layout)[0][:, column]

    return Signal(float(info.samplerate), (path.stat().st_size - data_chunks[0]) // frame_bytes, raw_pieces, notes)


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


def read_npy(path: Path, channel: str | None) -> Signal:
    """Read one channel of an NPY file. Of two axes, the longer is time."""
    channels, length = _channels_of(path).shape
    notes: list[str] = []
    row, step = choose_channel(channel, [[]] * channels, notes), max(PIECE_SAMPLES // channels, 1)

    def pieces() -> Iterator[Samples]:
        for first in range(0, length, step):
            # The file is mapped anew for each piece, since what has been read stays resident while it is mapped.
            yield as_samples(_channels_of(path)[row, first : first + step])

    return Signal(None, length, pieces, notes)


def _channels_of(path: Path) -> Samples:
    """Map an NPY file into memory, with a row for each channel."""
    try:
        array = open_memmap(path, mode="r")
    except (ValueError, SyntaxError, TokenError, TypeError, OverflowError) as error:
        raise GpbError(f"damaged, or not a readable NPY file: {error}") from None
    if array.dtype.kind not in "iufc" or array.ndim not in (1, 2):
        raise GpbError(f"expected numbers along one or two axes, and found {array.dtype} with shape {array.shape}")
    if not array.size:
        raise GpbError("the array is empty")
    stored = np.atleast_2d(array.T if np.isfortran(array) else array)
    return stored.T if stored.shape[0] > stored.shape[1] else stored
