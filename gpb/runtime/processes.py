"""Child processes, and ports for them."""

import errno
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from protocol.errors import GpbError

LOOPBACK = "127.0.0.1"
_ANSWER_S = 0.1  # a listener on this machine accepts at once, but Windows takes 2 s to refuse
_DRAIN_S = 1  # a child's own children may hold its pipe open after it has ended


def spawn(command: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a child in its own session, so that Ctrl-C reaches only the parent, which stops its children in order."""
    usual: dict[str, Any] = {"stdin": subprocess.DEVNULL, "start_new_session": True}
    if sys.platform == "win32":  # which has no sessions
        usual["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    return subprocess.Popen(command, **usual | options)


class Child:
    """A process whose output goes to `on_line`, in a thread. A pipe, unlike a log file, still works on a full disk."""

    def __init__(self, command: Sequence[str], on_line: Callable[[str], None], **options: Any) -> None:
        self.process = spawn(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
        self._last_line = ""
        self._reader = threading.Thread(target=self._read, args=[on_line], name="output", daemon=True)
        self._reader.start()

    def drain(self) -> None:
        """Wait for the rest of the output of a process that has ended."""
        self._reader.join(_DRAIN_S)

    def last_line(self) -> str:
        """Return the last line of output of a process that has ended."""
        self.drain()
        return self._last_line

    def _read(self, on_line: Callable[[str], None]) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for raw in output:
                if line := raw.decode(errors="replace").strip():
                    self._last_line = line
                    on_line(line)


def stop(processes: Iterable["subprocess.Popen[bytes]"], patience_s: float = 5) -> None:
    """Terminate the processes, and kill any that is still running after `patience_s`."""
    processes = list(processes)
    for process in processes:
        process.terminate()
    wait_or_kill(processes, patience_s)


def wait_or_kill(processes: Iterable["subprocess.Popen[bytes]"], patience_s: float) -> None:
    """Wait for the processes to end, and kill any that is still running after `patience_s`."""
    deadline_s = time.monotonic() + patience_s
    for process in processes:
        try:
            process.wait(max(deadline_s - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """Give the address at which this machine reaches a server that listens on `host`."""
    return {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)


def claim(host: str, port: int) -> socket.socket:
    """Return a socket that listens on this port, or raise `GpbError`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        if port:
            socket.create_server((host, port), family=family).close()
            # macOS and Windows allow that beside a listener on every address, whose clients we would then take.
            with socket.socket(family) as client:
                client.settimeout(_ANSWER_S)
                if client.connect_ex((reachable(host), port)) == 0:
                    raise OSError(errno.EADDRINUSE, "Address already in use")
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise GpbError(f"cannot listen on {host}:{port}: {(error.strerror or '').split(' (')[0]}") from None


def free_port(preferred: int = 0, host: str = LOOPBACK) -> int:
    """Return `preferred` if nothing holds it, and otherwise any free port."""
    try:
        server = claim(host, preferred)
    except GpbError:
        server = claim(host, 0)
    with server:
        return int(server.getsockname()[1])


@contextmanager
def reserved_port(preferred: int) -> Iterator[int]:
    """Yield a free port for a child that will listen on it later. Another reservation meanwhile gets another port."""
    # The child could not bind a TCP port that we held, so the UDP port of that number stands for it.
    with socket.socket(type=socket.SOCK_DGRAM) as token:
        while True:
            with suppress(OSError):
                token.bind((LOOPBACK, port := free_port(preferred)))
                break
            preferred = 0
        yield port
