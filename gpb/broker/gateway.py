"""Subscribe-only MQTT over WebSocket, in front of the embedded broker.

NATS has a WebSocket listener, but gives an anonymous client the same rights there as on TCP, so any web page
open on this machine could write to the topics.
"""

import logging
import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import ServerConnection, serve
from websockets.typing import Subprotocol

_CONNECT, _PUBLISH = 1, 3
_WILL_FLAG = 0x04
_MAX_PACKET_BYTES = 1 << 16

_quiet = logging.getLogger(__name__)
_quiet.setLevel(logging.CRITICAL)


@contextmanager
def gateway(listener: socket.socket, broker: tuple[str, int]) -> Iterator[None]:
    def relay(client: ServerConnection) -> None:
        with suppress(OSError, ConnectionClosed, ValueError), socket.create_connection(broker) as upstream:
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=_to_client, args=(upstream, client), daemon=True).start()
            try:
                for packet in _harmless_packets(message for message in client if isinstance(message, bytes)):
                    upstream.sendall(packet)
            finally:
                upstream.shutdown(socket.SHUT_RDWR)

    protocols = [Subprotocol("mqtt"), Subprotocol("mqttv3.1")]
    with serve(
        relay,
        sock=listener,
        subprotocols=protocols,
        compression=None,
        ping_interval=None,
        close_timeout=1,
        logger=_quiet,
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield


def _to_client(upstream: socket.socket, client: ServerConnection) -> None:
    with suppress(OSError, ConnectionClosed):
        while data := upstream.recv(1 << 16):
            client.send(data)
    client.close()


def _harmless_packets(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Publications are dropped. A last will is a publication too, and raises ValueError, as nonsense does."""
    buffer = b""
    for chunk in chunks:
        buffer += chunk
        while (bounds := _body_bounds(buffer)) and bounds[1] <= len(buffer):
            packet, body, buffer = buffer[: bounds[1]], buffer[bounds[0] : bounds[1]], buffer[bounds[1] :]
            if packet[0] >> 4 == _CONNECT:
                flags_at = 3 + int.from_bytes(body[:2])  # after the protocol's name and level
                if flags_at >= len(body) or body[flags_at] & _WILL_FLAG:
                    raise ValueError("a last will")
            if packet[0] >> 4 != _PUBLISH:
                yield packet


def _body_bounds(buffer: bytes) -> tuple[int, int] | None:
    """From the length after the first byte: seven bits a byte, low first, with the top bit meaning more."""
    length = 0
    for place, byte in enumerate(buffer[1:5]):
        length |= (byte & 0x7F) << 7 * place
        if length > _MAX_PACKET_BYTES or place == 3:
            raise ValueError("too large")
        if byte < 0x80:
            return place + 2, place + 2 + length
    return None
