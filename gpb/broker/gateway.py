"""Subscribe-only MQTT over WebSocket, in front of the embedded broker.

NATS has a WebSocket listener, but gives an anonymous client the same rights there as on TCP, so any web page
open on this machine could write to the topics.
"""

import asyncio
import hmac
import logging
import secrets
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import AbstractContextManager, aclosing, suppress
from dataclasses import replace
from weakref import WeakSet

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.typing import Subprotocol

from gpb.broker.subscriber import Connect, Refusal, ReturnCode, rewritten
from gpb.broker.wire import Packet, ProtocolError, Splitter
from protocol.link.tasks import first_of, in_own_thread

CLOSE_TIMEOUT_S = 0.5  # a client that reads answers at once, and one that does not never will
_CONNECT_TIMEOUT_S = 10  # MQTT 3.1.1, 3.1.4: a client that sends no CONNECT should be closed
_CHUNK_BYTES = 1 << 16  # asyncio's default limit for a stream reader
_SUBPROTOCOLS = [Subprotocol("mqtt"), Subprotocol("mqttv3.1")]

_quiet = logging.getLogger(__name__)
_quiet.setLevel(logging.CRITICAL)


def gateway(listener: socket.socket, broker: tuple[str, int]) -> AbstractContextManager[None]:
    """Run the gateway beside the caller's loop, so that it answers even while that is blocked."""
    return in_own_thread("gateway", lambda stop: _serve_until(stop, listener, broker))


async def _serve_until(stop: Awaitable[None], listener: socket.socket, broker: tuple[str, int]) -> None:
    clients: WeakSet[ServerConnection] = WeakSet()

    class Client(ServerConnection):
        """A connection that joins `clients`. The server's own list leaves out those that are in a handshake."""

        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            super().connection_made(transport)
            clients.add(self)

    server = await serve(
        _Relay(broker).handle,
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

    await stop
    server.close()
    await wait_for_clients()
    for client in list(clients):
        client.transport.abort()
    await wait_for_clients()


class _Relay:
    """The subscribers' connections to the broker."""

    def __init__(self, broker: tuple[str, int]) -> None:
        self._broker, self._aliases = broker, set[str]()
        self._key = secrets.token_bytes()  # so that no client of the TCP port can have an alias as its id

    async def handle(self, client: ServerConnection) -> None:
        code, reason = CloseCode.NORMAL_CLOSURE, ""
        with suppress(OSError, ConnectionClosed):
            try:
                async with aclosing(_packets_from(client)) as packets:
                    await self._relay(client, packets)
            except Refusal as refusal:
                await client.send(bytes(refusal.connack))
            except ProtocolError as error:
                code, reason = CloseCode.PROTOCOL_ERROR, str(error)
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT_S):
                await client.close(code, reason)
        except TimeoutError:
            client.transport.abort()

    async def _relay(self, client: ServerConnection, packets: AsyncIterator[Packet]) -> None:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            connect = Connect.read(await anext(packets))
        try:
            reader, writer = await asyncio.open_connection(*self._broker)
        except OSError:
            raise Refusal(ReturnCode.SERVER_UNAVAILABLE) from None
        connect = self._aliased(connect)
        self._aliases.add(connect.client_id)
        try:
            writer.write(bytes(connect.packet()))
            await first_of(_to_broker(packets, writer), _to_client(reader, client))
        finally:
            self._aliases.remove(connect.client_id)
            writer.transport.abort()

    def _aliased(self, connect: Connect) -> Connect:
        """Replace the client id. An id gets the same alias each time, which keeps its session, unless that is in use.

        A broker disconnects a client when another connects with its id (MQTT 3.1.1, 3.1.4-2), and NATS refuses ids
        that hold a dot or a space. So the id that a subscriber chose never reaches it.
        """
        alias = hmac.new(self._key, connect.client_id.encode(), "sha256").hexdigest()
        if alias in self._aliases or not connect.client_id:
            # Nobody could come back to this one's session, so none is stored.
            return replace(connect, client_id=secrets.token_hex(), clean_session=True)
        return replace(connect, client_id=alias)


async def _packets_from(client: ServerConnection) -> AsyncGenerator[Packet, None]:
    splitter = Splitter()
    while True:
        message = await client.recv()
        if isinstance(message, str):
            raise ProtocolError("MQTT must be sent in binary frames")  # MQTT 3.1.1, 6.0.0-1
        for packet in splitter.feed(message):
            yield packet
            await asyncio.sleep(0)  # a flood from one client must hold up neither the others nor a stop


async def _to_broker(packets: AsyncIterator[Packet], writer: asyncio.StreamWriter) -> None:
    async for packet in packets:
        if harmless := rewritten(packet):
            writer.write(bytes(harmless))
            await writer.drain()


async def _to_client(reader: asyncio.StreamReader, client: ServerConnection) -> None:
    while data := await reader.read(_CHUNK_BYTES):
        await client.send(data)
