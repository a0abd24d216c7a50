"""A hold on the socket of an aiomqtt client, so that a connection can always be ended and its end is always seen.

Left to itself, aiomqtt keeps the socket of a stalled broker open, and misses a close that comes before the login's
answer. Its `tls_context` option is the one place where it hands the socket over, so every connection goes through it.
"""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import Any, Self

from protocol.link.address import BrokerAddress, untrusted_error


class HeldSocket:
    """What aiomqtt is given as a TLS context, and then gets back as the socket. It adds TLS if the address has it."""

    check_hostname = True  # the real context does that

    def __init__(self, address: BrokerAddress) -> None:
        self._address, self._context, self._loop = address, address.tls_context(), asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._is_cut = False
        self.closed: asyncio.Future[None] = self._loop.create_future()

    async def cut(self, timeout_s: float) -> None:
        """End the connection with no DISCONNECT, and wait for the client to notice."""
        self._is_cut = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            await asyncio.wait([self.closed], timeout=timeout_s)

    def wrap_socket(self, plain: socket.socket, **_: object) -> Self:
        """Take the socket that the client has connected. This runs in another thread, perhaps after `cut`."""
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            held = self._context.wrap_socket(plain, server_hostname=self._address.host) if self._context else plain
        except ssl.SSLCertVerificationError as error:
            raise untrusted_error(self._address, error) from None
        self._socket = held
        if self._is_cut:
            held.close()
            raise ConnectionAbortedError
        return self

    def do_handshake(self) -> None:
        """Do nothing, since `wrap_socket` has made any handshake."""

    def recv(self, size: int) -> bytes:
        return self._socket.recv(size) if self._socket and not self._is_cut else b""

    def pending(self) -> int:
        """Return how many bytes TLS has decrypted, which the event loop cannot see."""
        return self._socket.pending() if isinstance(self._socket, ssl.SSLSocket) else 0

    def close(self) -> None:
        """Close on the loop's next turn, since aiomqtt may have just asked the loop to watch the socket then."""
        self._loop.call_soon_threadsafe(self._release)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def _release(self) -> None:
        assert self._socket
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self.closed.set_result(None)
