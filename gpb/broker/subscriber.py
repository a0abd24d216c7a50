"""The packets that a subscriber may send to the broker. Clauses are those of MQTT 3.1.1."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag

from gpb.broker.wire import Fields, Kind, Packet, ProtocolError, number_field, text_field

_MQTT_3_1_1 = ("MQTT", 4)  # protocol name and level
_MQTT_3_1 = ("MQIsdp", 3)  # for a subscriber, it differs in little but this
_MAX_QOS = 2  # 4.3
_SUBSCRIPTION_FLAGS = 0b0010  # 2.2.2
_RESENT = 0b1000  # the DUP flag, which MQTT 3.1 may add to those


class ReturnCode(IntEnum):
    """The codes with which a CONNACK refuses a client (3.2.2.3)."""

    UNACCEPTABLE_PROTOCOL_VERSION = 1
    IDENTIFIER_REJECTED = 2
    SERVER_UNAVAILABLE = 3


class _ConnectFlag(IntFlag):
    """The flags of a CONNECT (3.1.2.3)."""

    RESERVED = 0x01
    CLEAN_SESSION = 0x02
    WILL = 0x04
    PASSWORD = 0x40
    USERNAME = 0x80


class Refusal(Exception):
    """A CONNECT that is owed a CONNACK before the connection is closed."""

    def __init__(self, code: ReturnCode) -> None:
        super().__init__(code.name.lower().replace("_", " "))
        self.connack = Packet(Kind.CONNACK, body=bytes([0, code]))


@dataclass(frozen=True)
class Connect:
    """A CONNECT without its will, which is a publication, or its login, which the embedded broker does not check."""

    client_id: str
    clean_session: bool
    keepalive_s: int

    @classmethod
    def read(cls, packet: Packet) -> "Connect":
        if (packet.kind, packet.flags) != (Kind.CONNECT, 0):
            raise ProtocolError("the first packet must be a CONNECT")  # 3.1.0-1
        fields = Fields(packet.body)
        name, level = fields.text(), fields.byte()
        if name not in (_MQTT_3_1_1[0], _MQTT_3_1[0]):
            raise ProtocolError("the protocol is not MQTT")  # 3.1.2-1
        if (name, level) not in (_MQTT_3_1_1, _MQTT_3_1):
            raise Refusal(ReturnCode.UNACCEPTABLE_PROTOCOL_VERSION)  # 3.1.2-2
        flags, keepalive_s, client_id = fields.byte(), fields.number(), fields.text()
        if flags & _ConnectFlag.RESERVED:
            raise ProtocolError("a CONNECT has its reserved flag set")  # 3.1.2-3
        # Read past the will and the login, in the order of 3.1.3.
        if flags & _ConnectFlag.WILL:
            fields.text()  # its topic
            fields.binary()  # its message
        if flags & _ConnectFlag.USERNAME:
            fields.text()
        if flags & _ConnectFlag.PASSWORD:
            fields.binary()
        fields.end()
        clean_session = bool(flags & _ConnectFlag.CLEAN_SESSION)
        if not client_id and not clean_session:
            raise Refusal(ReturnCode.IDENTIFIER_REJECTED)  # 3.1.3-8
        return cls(client_id, clean_session, keepalive_s)

    def packet(self) -> Packet:
        name, level = _MQTT_3_1_1
        flags = _ConnectFlag.CLEAN_SESSION if self.clean_session else 0
        header = text_field(name) + bytes([level, flags]) + number_field(self.keepalive_s)
        return Packet(Kind.CONNECT, body=header + text_field(self.client_id))


def rewritten(packet: Packet) -> Packet | None:
    """Return what to relay for a packet after the CONNECT. A PUBLISH gives None: it is dropped without an error."""
    fields = Fields(packet.body)
    match packet.kind:
        case Kind.PUBLISH:
            return None
        case Kind.SUBSCRIBE | Kind.UNSUBSCRIBE if packet.flags & ~_RESENT == _SUBSCRIPTION_FLAGS:
            body = _packet_id(fields) + _filters(fields, with_qos=packet.kind == Kind.SUBSCRIBE)
            return Packet(packet.kind, _SUBSCRIPTION_FLAGS, body)
        case Kind.PUBACK | Kind.PUBREC | Kind.PUBCOMP if not packet.flags:  # a receiver's part in QoS 1 and 2 (4.3)
            body = _packet_id(fields)
        case Kind.PINGREQ | Kind.DISCONNECT if not packet.flags:
            body = b""
        case _:
            raise ProtocolError(f"a subscriber sends no packet of type {packet.kind} with flags {packet.flags} here")
    fields.end()
    return Packet(packet.kind, body=body)


def _packet_id(fields: Fields) -> bytes:
    if not (packet_id := fields.number()):
        raise ProtocolError("a packet identifier is zero")  # 2.3.1-1
    return number_field(packet_id)


def _filters(fields: Fields, *, with_qos: bool) -> bytes:
    """Read the topic filters that fill the rest of the body, at least one (3.8.3-3, 3.10.3-2), and encode them anew."""
    written = bytearray()
    while not (written and fields.exhausted):
        if not (topic_filter := fields.text()):
            raise ProtocolError("a topic filter is empty")  # 4.7.3-1
        written += text_field(topic_filter)
        if with_qos:
            if (qos := fields.byte()) > _MAX_QOS:
                raise ProtocolError(f"there is no QoS {qos}")  # 3.8.3-4
            written.append(qos)
    return bytes(written)
