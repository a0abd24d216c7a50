"""The container of a recording: an .npz file, read without trusting it and written whole or not at all."""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import GpbError

MAX_UNPACKED_BYTES = 1 << 30  # about five months of one gyroscope
_MAX_ARRAYS = 256  # a recording has about thirty

Arrays = dict[str, NDArray[Any]]


class NpzWriter:
    """A writer of an .npz file whose long columns grow on disk, so that memory does not grow with them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.whole: dict[str, Any] = {}  # the arrays that are written at once
        self._columns: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}  # the type and the shape so far

    def extend(self, columns: Arrays) -> None:
        for name, rows in columns.items():
            before = self._columns[name][1][0] if name in self._columns else 0
            self._columns[name] = rows.dtype, (before + len(rows), *rows.shape[1:])
            with (self._folder / name).open("ab") as file:
                file.write(rows.tobytes())

    def pack(self) -> Path:
        np.savez(packed := self._folder / "packed.npz", **self.whole)
        with zipfile.ZipFile(packed, "a") as archive:
            for name, (dtype, shape) in self._columns.items():
                with archive.open(f"{name}.npy", "w") as member, (self._folder / name).open("rb") as rows:
                    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, header)
                    shutil.copyfileobj(rows, member)
        return packed


@contextmanager
def writing_npz(path: Path) -> Iterator[NpzWriter]:
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            yield (writer := NpzWriter(Path(folder)))
            writer.pack().replace(path)
    except OSError as error:
        raise GpbError(f"cannot write {path}: {error.strerror}") from None


def _read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an .npy file's shape, Fortran order and type, or raise ValueError."""
    old = np.lib.format.read_magic(file) == (1, 0)
    try:
        return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    except (SyntaxError, TokenError, TypeError) as error:
        raise ValueError(f"unreadable array header: {error}") from None


def read_arrays(path: Path) -> Arrays:
    """Read every array of an .npz file. Sizes are checked first, so that a small file cannot claim a huge array."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            size = sum(member.file_size for member in members)
            if size > MAX_UNPACKED_BYTES or len(members) > _MAX_ARRAYS:
                raise GpbError(
                    f"{len(members)} arrays unpack to {size / 2**30:.1f} GiB; the limit is {_MAX_ARRAYS} and 1 GiB"
                )
            for member in members:
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    shape, _, dtype = _read_npy_header(file)
                    if dtype.hasobject:
                        raise GpbError(f"{name} holds pickled objects, which are never loaded")
                    if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
                        raise GpbError(f"damaged: {name} claims shape {shape}, more than the file holds")
                    file.seek(0)
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise GpbError(error.strerror or f"damaged: {error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise GpbError(f"damaged, or not an .npz recording: {error}") from None
    return arrays
