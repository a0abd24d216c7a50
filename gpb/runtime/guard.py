"""A process that clears up after one that is killed outright: `python -m gpb.runtime.guard FOLDER PATIENCE_S`.

Its input is a pipe from that process, which every system closes however the process ends.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

from gpb.runtime.processes import spawn


@dataclass(frozen=True)
class Guard:
    """A temporary folder, and the children that work in it."""

    folder: Path
    _pipe: IO[bytes]

    def watch(self, child: "subprocess.Popen[bytes]") -> None:
        with suppress(OSError):  # the child works just as well if someone has killed the guard
            self._pipe.write(b"%d\n" % child.pid)


@contextmanager
def guarded(prefix: str, patience_s: float) -> Iterator[Guard]:
    """Make a temporary folder. If this process is killed, the children get `patience_s` to end, and the folder goes."""
    with tempfile.TemporaryDirectory(prefix=prefix) as folder:
        command = [sys.executable, "-P", "-m", __name__, folder, str(patience_s)]
        with spawn(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0) as process:
            assert process.stdin
            try:
                yield Guard(Path(folder), process.stdin)
            finally:
                process.kill()


def main(folder: str, patience_s: str) -> None:
    children = []
    for line in sys.stdin:
        with suppress(psutil.NoSuchProcess):
            children.append(psutil.Process(int(line)))  # psutil will not take a later process with this id for it
    _, running = psutil.wait_procs(children, float(patience_s))
    for child in running:
        with suppress(psutil.NoSuchProcess):
            child.kill()
    psutil.wait_procs(running, timeout=1)  # Windows cannot remove a file that is open
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
