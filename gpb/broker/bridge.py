"""`gpb bridge`: the raw packets end to end on a TCP port, as mission-control tools expect them."""

import asyncio
import logging
from typing import cast

from gpb.runtime.network import claim
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.packets import PacketError, decode
from protocol.topics import Received, Topics

log = logging.getLogger(__name__)

MAX_BUFFER_BYTES = 8 << 20  # for each client: about seven mission hours of four gyroscopes
MAX_CLIENTS = 16  # bounds the buffers at 128 MiB in all


class _Client(asyncio.Protocol):
    """A TCP client, whose input is ignored. A slow one misses whole packets, so its stream never loses step."""

    def __init__(self, clients: set["_Client"]) -> None:
        self._clients, self._missed = clients, 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if len(self._clients) >= MAX_CLIENTS:
            log.warning("refused a client, since %d are connected", MAX_CLIENTS)
            self.transport.abort()
            return
        self._clients.add(self)
        log.info("a client has connected")

    def eof_received(self) -> bool:
        return True  # it may still be reading

    def connection_lost(self, _: Exception | None) -> None:
        self._clients.discard(self)

    def send(self, packet: bytes) -> None:
        waiting = self.transport.get_write_buffer_size()
        # Once it is full it must half empty, so that the client misses one run of packets and the log says so once.
        if waiting + len(packet) > (MAX_BUFFER_BYTES // 2 if self._missed else MAX_BUFFER_BYTES):
            if not self._missed:
                log.warning("a client is %d MiB behind; it misses packets until it catches up", MAX_BUFFER_BYTES >> 20)
            self._missed += 1
        elif not self.transport.is_closing():
            if self._missed:
                log.warning("a client has caught up; it missed %d packets", self._missed)
            self._missed = 0
            self.transport.write(packet)


async def serve_bridge(address: BrokerAddress, craft: str, host: str, port: int) -> None:
    downlink, clients = Topics(craft).under("downlink/#"), set[_Client]()

    def forward(message: Received) -> None:
        try:
            decode(message.payload)
        except PacketError:
            return  # a wrong length would put the client out of step for ever
        for client in list(clients):
            client.send(message.payload)

    async def session(connection: Connection) -> None:
        await connection.subscribe([downlink])
        log.info("forwarding %s", downlink)
        await asyncio.Future()

    with claim(host, port) as listener:
        server = await asyncio.get_running_loop().create_server(lambda: _Client(clients), sock=listener)
        print(f"Packets on tcp://{host}:{listener.getsockname()[1]}", flush=True)
        try:
            await stay_connected(address, name="bridge", session=session, on_message=forward)
        finally:
            server.close()
            for client in list(clients):
                client.transport.abort()
