"""Child processes that never outlive their parent, and ports for them."""

import ctypes
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from protocol.errors import GpbError

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1


def spawn(command: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """In its own session, so that Ctrl-C reaches only the parent, which then stops its children in order."""
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        # The kernel then kills the child even if the parent is killed outright.
        options["preexec_fn"] = lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)


def stop(processes: Iterable["subprocess.Popen[bytes]"], patience_s: float = 5) -> None:
    processes = list(processes)
    for process in processes:
        process.terminate()
    deadline_s = time.monotonic() + patience_s
    for process in processes:
        try:
            process.wait(max(deadline_s - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def claim(host: str, port: int) -> socket.socket:
    """A listening socket."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise GpbError(f"cannot listen on {host}:{port}: {(error.strerror or '').split(' (')[0]}") from None


def free_port(preferred: int = 0, host: str = LOOPBACK) -> int:
    """`preferred` if nothing holds it, and otherwise any port."""
    try:
        server = claim(host, preferred)
    except GpbError:
        server = claim(host, 0)
    with server:
        return int(server.getsockname()[1])
