"""Subscribe-only MQTT over WebSocket, in front of the embedded broker.

NATS has a WebSocket listener, but gives an anonymous client the same rights there as on TCP, so any web page
open on this machine could write to the topics.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from weakref import WeakSet

from websockets.asyncio.server import ServerConnection, serve
from websockets.typing import Subprotocol

from gpb.broker.aliases import Aliases
from gpb.broker.relay import CLOSE_TIMEOUT_S, relay

_SUBPROTOCOLS = [Subprotocol("mqtt"), Subprotocol("mqttv3.1")]

_quiet = logging.getLogger(__name__)
_quiet.setLevel(logging.CRITICAL)


@contextmanager
def gateway(listener: socket.socket, broker: tuple[str, int]) -> Iterator[None]:
    """Run the gateway in a thread with its own loop, so that it answers even while the caller's loop is blocked."""
    stop: Future[None] = Future()

    def run() -> None:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_serve_until(stop, listener, broker))

    thread = threading.Thread(target=run, name="gateway", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set_result(None)
        thread.join()


async def _serve_until(stop: Future[None], listener: socket.socket, broker: tuple[str, int]) -> None:
    clients: WeakSet[ServerConnection] = WeakSet()

    class Client(ServerConnection):
        """A connection that joins `clients`. The server's own list leaves out those that are in a handshake."""

        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            super().connection_made(transport)
            clients.add(self)

    server = await serve(
        partial(relay, broker=broker, aliases=Aliases()),
        sock=listener,
        create_connection=Client,
        subprotocols=_SUBPROTOCOLS,
        compression=None,
        ping_interval=None,  # MQTT has its own
        logger=_quiet,
    )

    async def wait_for_clients() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(server.wait_closed(), CLOSE_TIMEOUT_S)

    await asyncio.wrap_future(stop)
    server.close()
    await wait_for_clients()
    for client in list(clients):
        client.transport.abort()
    await wait_for_clients()
