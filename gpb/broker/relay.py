"""One WebSocket subscriber's connection to the broker."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from gpb.broker.aliases import Aliases
from gpb.broker.subscriber import Connect, Refusal, ReturnCode, rewritten
from gpb.broker.wire import Packet, ProtocolError, Splitter
from protocol.link.tasks import first_of

CLOSE_TIMEOUT_S = 0.5  # a client that reads answers at once, and one that does not never will
_CONNECT_TIMEOUT_S = 10  # MQTT 3.1.1, 3.1.4: a client that sends no CONNECT should be closed
_CHUNK_BYTES = 1 << 16  # asyncio's default limit for a stream reader


async def relay(client: ServerConnection, broker: tuple[str, int], aliases: Aliases) -> None:
    code, reason = CloseCode.NORMAL_CLOSURE, ""
    try:
        with suppress(OSError, ConnectionClosed):
            await _serve(client, broker, aliases)
    except ProtocolError as error:
        code, reason = CloseCode.PROTOCOL_ERROR, str(error)
    try:
        async with asyncio.timeout(CLOSE_TIMEOUT_S):
            await client.close(code, reason)
    except TimeoutError:
        client.transport.abort()


async def _serve(client: ServerConnection, broker: tuple[str, int], aliases: Aliases) -> None:
    async with aclosing(_packets_from(client)) as packets:
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                connect = Connect.read(await anext(packets))
            reader, writer = await _open(broker)
        except Refusal as refusal:
            await client.send(bytes(refusal.connack))
            return
        try:
            with aliases.lend(connect) as aliased:
                writer.write(bytes(aliased.packet()))
                await first_of(_to_broker(packets, writer), _to_client(reader, client))
        finally:
            writer.transport.abort()


async def _open(broker: tuple[str, int]) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    try:
        return await asyncio.open_connection(*broker)
    except OSError:
        raise Refusal(ReturnCode.SERVER_UNAVAILABLE) from None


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
