"""A broker of our own, kept working: NATS or Mosquitto, with a subscribe-only WebSocket port.

A failed server is replaced by another, with an empty store. The services connect again by themselves and republish
what is retained, so the store is never the only copy.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager

from gpb.broker.gateway import gateway
from gpb.broker.mosquitto import Mosquitto
from gpb.broker.nats import Nats
from gpb.broker.server import probe
from gpb.runtime.network import LOOPBACK, claim, free_port, host_and_port
from gpb.runtime.processes import Child
from protocol.errors import GpbError

log = logging.getLogger(__name__)

MQTT_PORT = 1883  # MQTT's registered port
WEBSOCKET_PORT = 9001  # customary for MQTT over WebSocket
CHECK_INTERVAL_S = 2.0  # trades how soon a failure or a backlog is seen against the load of the probes
# Probes are counted and not timed, so a machine that was suspended or stalled as a whole fails at most one.
FAILED_PROBES = 5
RESTART_PATIENCE_S = 60.0  # for a full disk to be cleared
_START_ATTEMPTS = 5  # enough that losing the race for a port every time is very unlikely
_KINDS: dict[str, type[Nats | Mosquitto]] = {"embedded": Nats, "mosquitto": Mosquitto}


class Broker:
    """A server kept running on one port. The watchdog's thread works even while the caller's loop is blocked."""

    def __init__(self, kind: str, host: str, port: int, websocket_port: int) -> None:
        self.host, self._name = host, f"the {kind} broker"
        self._server_type, self._program = _KINDS[kind], _KINDS[kind].find()
        # Another program can take a free port before the server does, so a failure is tried again.
        for _ in range(_START_ATTEMPTS):
            self.port, self.websocket_port = port or free_port(host=host), websocket_port or free_port(host=host)
            if not (cause := self._start()):
                break
        else:
            raise GpbError(f"{self._name} did not start: {cause}")
        self.url = f"mqtt://{host_and_port(host, self.port)}"
        self.websocket_url = f"ws://{host_and_port(host, self.websocket_port)}/mqtt"
        self._stopping, self._outcome = threading.Event(), Future[None]()
        self._outcome.set_running_or_notify_cancel()  # so that one who stops waiting cannot cancel it
        self._watchdog = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._watchdog.start()

    @property
    def process(self) -> Child:
        """The present process, which a restart replaces."""
        return self.server.process

    async def wait(self) -> None:
        """Wait until the broker is closed. Raises `GpbError` if it has failed and cannot be restarted."""
        await asyncio.wrap_future(self._outcome)

    def close(self) -> None:
        self._stopping.set()
        self.process.kill()  # which also ends a probe that is waiting for it
        self._watchdog.join()
        self.server.close()

    def _start(self) -> str | None:
        """Start a server, or say why that failed."""
        try:
            self.server = self._server_type(self._program, self.host, self.port, self.websocket_port)
        except GpbError as error:
            return str(error)
        return None

    def _watch(self) -> None:
        try:
            while failure := self._next_failure():
                log.warning("%s failed (%s); restarting it", self._name, failure)
                self.server.close()
                self._restart(failure)
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(None)

    def _next_failure(self) -> str | None:
        """Wait until the server fails, and say why. Return None if the broker is closed first."""
        failed_probes = 0
        while not self._stopping.wait(CHECK_INTERVAL_S):
            if failure := self.server.failure():
                return failure
            try:
                probe(self.server.address)
                if isinstance(self.server, Nats):
                    self.server.limit_backlog()
                failed_probes = 0
            except OSError as error:
                failed_probes += 1
                if failed_probes == FAILED_PROBES and not self._stopping.is_set():
                    return f"{FAILED_PROBES} probes in a row failed: {error}"
        return None

    def _restart(self, failure: str) -> None:
        deadline_s = time.monotonic() + RESTART_PATIENCE_S
        while cause := self._start():
            if time.monotonic() > deadline_s:
                raise GpbError(f"{self._name} failed ({failure}), and did not start again: {cause}")
            if self._stopping.wait(CHECK_INTERVAL_S):
                return
        log.warning("%s is running again, without its retained messages and stored sessions", self._name)


@contextmanager
def embedded_broker(
    port: int = 0, websocket_port: int | None = 0, host: str = LOOPBACK, kind: str = "embedded"
) -> Iterator[Broker]:
    """Run the broker. A port of 0 means any free one, and None prefers the usual one beside the usual MQTT port."""
    if kind not in _KINDS:
        raise GpbError(f"no broker {kind!r} can be started; choose {' or '.join(_KINDS)}")
    if websocket_port is None:
        websocket_port = free_port(WEBSOCKET_PORT) if port == MQTT_PORT else 0
    claim(host, port).close()
    with claim(host, websocket_port) as listener, ExitStack() as stack:
        if kind == "embedded":
            broker = stack.enter_context(closing(Broker(kind, host, port, listener.getsockname()[1])))
            stack.enter_context(gateway(listener, broker.server.address))
        else:
            listener.close()  # Mosquitto serves WebSocket itself
            broker = stack.enter_context(closing(Broker(kind, host, port, websocket_port)))
        yield broker
