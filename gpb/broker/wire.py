"""MQTT's framing and field types. Clauses are those of MQTT 3.1.1."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

MAX_BODY_BYTES = 1 << 16  # far more than a subscriber sends, and the most that a client can make us hold
_MAX_LENGTH_BYTES = 4  # 2.2.3
_MORE = 0x80  # in a byte of the length, whose other seven bits are a digit


class Kind(IntEnum):
    """The types of control packet that are used here (2.2.1)."""

    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBCOMP = 7
    SUBSCRIBE = 8
    UNSUBSCRIBE = 10
    PINGREQ = 12
    DISCONNECT = 14


class ProtocolError(Exception):
    """A client has broken the protocol, so its connection must be closed (4.8)."""


@dataclass(frozen=True)
class Packet:
    kind: int
    flags: int = 0
    body: bytes = b""

    def __bytes__(self) -> bytes:
        header, left = bytearray([self.kind << 4 | self.flags]), len(self.body)
        while left >= _MORE:
            left, digit = divmod(left, _MORE)
            header.append(_MORE | digit)
        header.append(left)
        return bytes(header) + self.body


class Splitter:
    """A reader of packets from a stream, however it is cut up: they need not line up with WebSocket frames (6.0)."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Packet]:
        self._buffer += data
        while packet := self._take():
            yield packet

    def _take(self) -> Packet | None:
        body_bytes = 0
        for place, byte in enumerate(self._buffer[1 : 1 + _MAX_LENGTH_BYTES]):
            body_bytes += byte % _MORE * _MORE**place
            if body_bytes > MAX_BODY_BYTES:
                raise ProtocolError(f"a packet is longer than {MAX_BODY_BYTES} bytes")
            if byte < _MORE:
                start, end = place + 2, place + 2 + body_bytes
                if len(self._buffer) < end:
                    return None
                kind, flags = divmod(self._buffer[0], 1 << 4)
                packet = Packet(kind, flags, bytes(self._buffer[start:end]))
                del self._buffer[:end]
                return packet
        if len(self._buffer) > _MAX_LENGTH_BYTES:
            raise ProtocolError("a packet's length does not end")
        return None


class Fields:
    """A reader of the fields in a packet's body, from the front (1.5)."""

    def __init__(self, body: bytes) -> None:
        self._body, self._read_bytes = body, 0

    @property
    def exhausted(self) -> bool:
        return self._read_bytes == len(self._body)

    def byte(self) -> int:
        return self._take(1)[0]

    def number(self) -> int:
        return int.from_bytes(self._take(2))

    def binary(self) -> bytes:
        return self._take(self.number())

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeDecodeError:
            raise ProtocolError("a string is not UTF-8") from None
        if "\0" in text:
            raise ProtocolError("a string holds a null character")
        return text

    def end(self) -> None:
        if not self.exhausted:
            raise ProtocolError("bytes are left over after a packet's fields")

    def _take(self, size_bytes: int) -> bytes:
        start, self._read_bytes = self._read_bytes, self._read_bytes + size_bytes
        if self._read_bytes > len(self._body):
            raise ProtocolError("a packet ends inside a field")
        return self._body[start : self._read_bytes]


def number_field(value: int) -> bytes:
    return value.to_bytes(2)


def text_field(text: str) -> bytes:
    data = text.encode()
    return number_field(len(data)) + data
