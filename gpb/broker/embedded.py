"""The embedded broker: the MQTT listener of NATS, kept working, behind a subscribe-only WebSocket port."""

import asyncio
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gpb.broker.gateway import gateway
from gpb.broker.watchdog import Watchdog
from gpb.runtime.processes import LOOPBACK, claim, free_port, host_and_port

MQTT_PORT = 1883  # MQTT's registered port
WEBSOCKET_PORT = 9001  # customary for MQTT over WebSocket


@dataclass(frozen=True)
class Broker:
    """A running embedded broker, and its addresses."""

    host: str
    port: int
    websocket_port: int
    _watchdog: Watchdog

    @property
    def url(self) -> str:
        return f"mqtt://{host_and_port(self.host, self.port)}"

    @property
    def websocket_url(self) -> str:
        return f"ws://{host_and_port(self.host, self.websocket_port)}/mqtt"

    @property
    def process(self) -> "subprocess.Popen[bytes]":
        """The present NATS process, which a restart replaces."""
        return self._watchdog.server.process

    async def wait(self) -> None:
        """Wait until the broker is stopped. Raises `GpbError` if it has failed and cannot be restarted."""
        await asyncio.wrap_future(self._watchdog.outcome)


def usual_websocket_port(mqtt_port: int) -> int:
    """Choose the usual port beside the usual MQTT port, if it is free, and otherwise any."""
    return free_port(WEBSOCKET_PORT) if mqtt_port == MQTT_PORT else 0


@contextmanager
def embedded_broker(port: int = 0, websocket_port: int = 0, host: str = LOOPBACK) -> Iterator[Broker]:
    """Run the broker. A port of 0 means any free one."""
    claim(host, port).close()
    with (
        claim(host, websocket_port) as listener,
        Watchdog(host, port) as watchdog,
        gateway(listener, watchdog.server.address),
    ):
        yield Broker(host, watchdog.port, listener.getsockname()[1], watchdog)
