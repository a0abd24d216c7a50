"""Child processes, and the guard that clears up after a parent that is killed outright.

The guard is `python -m gpb.runtime.processes FOLDER PATIENCE_S`. Its input is a pipe from the parent, which every
system closes however the parent ends.
"""

import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import IO, Any

import psutil

_DRAIN_S = 1  # a child's own children may hold its pipe open after it has ended


class Child(subprocess.Popen[bytes]):
    """A process whose output goes to `on_line`, in a thread. A pipe, unlike a log file, still works on a full disk."""

    stdin: IO[bytes]
    stdout: IO[bytes]

    def __init__(self, command: Sequence[str], on_line: Callable[[str], None], **options: Any) -> None:
        # In its own session, Ctrl-C reaches only the parent, which stops its children in order.
        options.setdefault("start_new_session", True)
        if sys.platform == "win32":  # which has no sessions
            options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        super().__init__(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, **options)
        self._last_line = ""
        self._reader = threading.Thread(target=self._read, args=[on_line], name="output", daemon=True)
        self._reader.start()

    def last_line(self) -> str:
        """Wait for the rest of the output of a process that has ended, and return its last line."""
        self._reader.join(_DRAIN_S)
        return self._last_line

    def _read(self, on_line: Callable[[str], None]) -> None:
        with self.stdout:
            for raw in self.stdout:
                if line := raw.decode(errors="replace").strip():
                    self._last_line = line
                    on_line(line)


class Children(ExitStack):
    """Processes that work in a temporary folder.

    When this is closed or this process is killed, their input ends, they get `patience_s` to stop, and the folder goes.
    """

    def __init__(self, prefix: str, patience_s: float) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix=prefix)))
        command = [sys.executable, "-P", "-m", __name__, str(self.folder), str(patience_s)]
        self._guard, self._started = Child(command, lambda _: None, bufsize=0), list[Child]()
        self.callback(_end, [self._guard], 0)
        self.callback(_end, self._started, patience_s)

    def start(self, command: Sequence[str], on_line: Callable[[str], None], **options: Any) -> Child:
        self._started.append(child := Child(command, on_line, **options))
        with suppress(OSError):  # the child works just as well if someone has killed the guard
            self._guard.stdin.write(b"%d\n" % child.pid)
        return child


def _end(children: Sequence[Child], patience_s: float) -> None:
    deadline_s = time.monotonic() + patience_s
    for child in children:
        child.stdin.close()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline_s - time.monotonic(), 0))
        child.kill()
        child.wait()
        child.last_line()  # so that its last warnings are passed on


def _guard(folder: str, patience_s: str) -> None:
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
    _guard(*sys.argv[1:])
