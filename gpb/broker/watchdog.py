"""Keeping a working server on one port: a failed one is replaced by another, with an empty store.

The services connect again by themselves and republish what is retained, so the store is never the only copy.
"""

import logging
import threading
import time
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Self

from gpb.broker.backlog import limit_backlog
from gpb.broker.client import probe
from gpb.broker.nats import Server, nats_server
from gpb.runtime.processes import free_port
from protocol.errors import GpbError

log = logging.getLogger(__name__)

CHECK_INTERVAL_S = 2.0  # trades how soon a failure or a backlog is seen against the load of the probes
# Probes are counted and not timed, so a machine that was suspended or stalled as a whole fails at most one.
FAILED_PROBES = 5
RESTART_PATIENCE_S = 60.0  # for a full disk to be cleared
_START_ATTEMPTS = 5  # enough that losing the race for a port every time is very unlikely


class Watchdog:
    """A context manager that keeps a server running. Its own thread works even while the caller's loop is blocked."""

    server: Server

    def __init__(self, host: str, port: int) -> None:
        self._host, self.port = host, port
        self.outcome: Future[None] = Future()  # raises `GpbError` once no server can be started
        self.outcome.set_running_or_notify_cancel()  # so that one who stops waiting cannot cancel it
        self._running, self._stopping = ExitStack(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)

    def __enter__(self) -> Self:
        # Another program can take a free port before the server does, so a failure is tried again.
        for _ in range(_START_ATTEMPTS):
            port = self.port or free_port(host=self._host)
            if not (cause := self._start(port)):
                self.port = port
                self._thread.start()
                return self
        raise GpbError(f"the embedded broker did not start: {cause}")

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self.server.process.kill()  # which also ends a probe that is waiting for it
        self._thread.join()
        self._running.close()

    def _start(self, port: int) -> str | None:
        """Start a server, or say why that failed."""
        try:
            self.server = self._running.enter_context(nats_server(self._host, port))
        except GpbError as error:
            return str(error)
        return None

    def _watch(self) -> None:
        try:
            while failure := self._next_failure():
                log.warning("the embedded broker failed (%s); restarting it", failure)
                self._running.close()
                self._restart(failure)
        except Exception as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)

    def _next_failure(self) -> str | None:
        """Wait until the server fails, and say why. Return None if the watchdog is stopped first."""
        failed_probes = 0
        while not self._stopping.wait(CHECK_INTERVAL_S):
            if failure := self.server.failure():
                return failure
            try:
                probe(self.server.address)
                limit_backlog(self.server)
                failed_probes = 0
            except OSError as error:
                failed_probes += 1
                if failed_probes == FAILED_PROBES and not self._stopping.is_set():
                    return f"{FAILED_PROBES} probes in a row failed: {error}"
        return None

    def _restart(self, failure: str) -> None:
        deadline_s = time.monotonic() + RESTART_PATIENCE_S
        while cause := self._start(self.port):
            if time.monotonic() > deadline_s:
                raise GpbError(f"the embedded broker failed ({failure}), and did not start again: {cause}")
            if self._stopping.wait(CHECK_INTERVAL_S):
                return
        log.warning("the embedded broker is running again, without its retained messages and stored sessions")
