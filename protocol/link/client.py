"""aiomqtt's client, made to let go of its connection promptly and quietly however that ends."""

import asyncio
import contextlib
import socket
from collections.abc import Iterable
from types import TracebackType
from typing import Any, Self, cast

import aiomqtt
import paho.mqtt.client as mqtt

from protocol.errors import GpbError
from protocol.link.bulk_reader import BulkReader
from protocol.link.tasks import mark_seen
from protocol.link.wire import publish_packet
from protocol.topics import Publication

_NO_COMMAND = 0
_DISCONNECT_TIMEOUT_S = 0.5  # DISCONNECT is two bytes; if they cannot be written, the broker has stopped reading


def check_event_loop() -> None:
    """On a loop that cannot watch a socket, aiomqtt would only time out."""
    loop = asyncio.get_running_loop()
    with socket.socket() as probe:
        try:
            loop.add_reader(probe, lambda: None)
        except NotImplementedError:
            raise GpbError(
                f"the MQTT client cannot run on {type(loop).__name__}, which has no add_reader; "
                "use asyncio.SelectorEventLoop"
            ) from None
        loop.remove_reader(probe)


class Client(aiomqtt.Client):
    """For one connection only."""

    reads_in_bulk = True

    async def __aenter__(self) -> Self:
        # aiomqtt replaces this future if the connection breaks while it is being made.
        self._disconnected.add_done_callback(mark_seen)
        if self.reads_in_bulk:
            BulkReader(self._client)
        try:
            return await super().__aenter__()
        except BaseException:
            self._let_go()
            raise

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            # A failed goodbye must not replace the result, the error or the cancellation that led to it.
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_DISCONNECT_TIMEOUT_S):
                    await super().__aexit__(kind, error, traceback)
        finally:
            self._let_go()

    def take_waiting(self) -> list[aiomqtt.Message]:
        """Those that have come already. `messages` takes three turns of the event loop over each."""
        return [self._queue.get_nowait() for _ in range(self._queue.qsize() if self.reads_in_bulk else 0)]

    def queue(self, publications: Iterable[Publication]) -> None:
        """At QoS 0, as one write. paho's own way costs a system call and several objects for each message."""
        batch = b"".join(publish_packet(p.topic, p.payload, retain=p.retain) for p in publications)
        # With no command, paho only writes the bytes. A view spares it a copy after each partial write.
        self._client._packet_queue(_NO_COMMAND, cast(bytes, memoryview(batch)), mid=0, qos=0)

    def _on_socket_register_write(self, client: mqtt.Client, _userdata: object, link: Any) -> None:
        """aiomqtt's own puts the socket on the loop a turn later, even if the connection has broken in between."""

        descriptor = link.fileno()

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def register() -> None:
            if client.socket() is link:
                self._loop.add_writer(descriptor, write)

        self._loop.call_soon_threadsafe(register)

    def _let_go(self) -> None:
        """aiomqtt leaves the socket open unless the goodbye succeeds, and leaves a late break's error unread."""
        for outcome in (self._connected, self._disconnected):
            outcome.add_done_callback(mark_seen)
        paho = self._client
        # A thread may still be connecting, and must not put its socket on the loop afterwards.
        paho.on_socket_open = paho.on_socket_register_write = lambda *_: None
        self._loop.call_soon(paho._sock_close)  # after the calls that aiomqtt has queued for that socket
