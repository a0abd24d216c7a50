"""Writing a file so that a failure leaves the old one whole."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import GpbError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path on the same disk as `path`, and move it into place on success."""
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            yield Path(folder, path.name)
            Path(folder, path.name).replace(path)
    except OSError as error:
        raise GpbError(f"cannot write {path}: {error.strerror}") from None
