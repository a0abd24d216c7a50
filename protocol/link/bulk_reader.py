"""Reading many MQTT packets with one system call.

paho reads one packet in each turn of the event loop, in three or more calls. Each call lets another thread take the
interpreter for some milliseconds, so a busy analysis would starve the connection.
"""

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 1 << 16  # more than a TLS record, so none is left half read where the event loop cannot see it


class BulkReader:
    """It takes over the client's reading."""

    def __init__(self, client: mqtt.Client) -> None:
        self._receive, self._read_one_packet = client._sock_recv, client.loop_read
        self._held, self._may_receive = memoryview(b""), False
        vars(client).update(_sock_recv=self._next_piece, loop_read=self._read_packets)

    def _read_packets(self) -> MQTTErrorCode:
        """All that one call brings, and no more, so that a flood cannot hold the event loop."""
        self._may_receive = True
        while (outcome := self._read_one_packet()) == MQTTErrorCode.MQTT_ERR_SUCCESS and self._held:
            pass
        return outcome

    def _next_piece(self, size_bytes: int) -> bytes:
        if not self._held:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            self._held = memoryview(self._receive(_READ_BYTES))
        piece, self._held = self._held[:size_bytes], self._held[size_bytes:]
        return bytes(piece)
