"""Writing a file without losing another. A command checks its outputs before it starts work."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from protocol.errors import GpbError


class FileKind(NamedTuple):
    """A kind of file that a command writes, and the test that recognises it."""

    name: str  # with its article, as in "a recording"
    matches: Callable[[Path], bool]  # judges a file by its content


def check_output(
    path: Path, kind: FileKind, *, inputs: Iterable[Path] = (), force: bool, force_name: str = "--force"
) -> None:
    """Raise `GpbError` unless `path` is new, empty or already of this kind. A link is judged by what it leads to.

    `force` lets a file of another kind go too, but never one of the command's `inputs`. The error calls it
    `force_name`, which is what the user must write.
    """
    try:
        if not path.parent.is_dir():
            raise GpbError(f"cannot write {path}: there is no folder {path.parent}")
        for source in inputs:
            if _is_same_file(path, source):
                raise GpbError(f"cannot write {path}: this command reads it, as {source}; choose another name")
        if not path.exists():
            return
        if not path.is_file():
            raise GpbError(f"cannot write {path}: it is a folder, a device or a pipe")
        if not force and path.stat().st_size and not kind.matches(path):
            remedy = f"choose another name, or replace it with {force_name}"
            raise GpbError(f"{path} exists and is not {kind.name}; {remedy}")
    except OSError as error:
        raise GpbError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path on the same disk as `path`, and move it into place on success."""
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            yield Path(folder, path.name)
            Path(folder, path.name).replace(path)
    except OSError as error:
        raise GpbError(f"cannot write {path}: {error.strerror}") from None


def head_of(path: Path) -> bytes:
    """Return the start of a file: enough for its largest packet, or for a table's header."""
    with path.open("rb") as file:
        return file.read(1 << 16)


def _is_same_file(one: Path, other: Path) -> bool:
    """Say whether two paths name one file, even an absent one: an archive's log exists only while it is open."""
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.name == other.name and other.parent.is_dir() and one.parent.samefile(other.parent)
