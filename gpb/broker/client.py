"""The watchdog's two tasks as an MQTT client. Each raises `OSError` if it fails. Clauses are those of MQTT 3.1.1."""

import secrets
import socket

from gpb.broker.subscriber import Connect
from gpb.broker.wire import Kind, Packet, number_field, text_field

TIMEOUT_S = 10  # as long as the services wait, so a slower broker is of no use to them either
_PROBE_TOPIC = "$gpb/health"  # a filter that begins with a wildcard does not match it (4.7.2-1)
_QOS_1_RETAINED = 0b0011  # 3.3.1
_PACKET_ID = number_field(1)  # any but zero would do (2.3.1-1)


def probe(address: tuple[str, int]) -> None:
    """Check that the broker takes a client and a retained message."""
    # It is empty, and so is not kept (3.3.1-10): NATS would send a kept one even to a new subscriber of "#".
    publish = Packet(Kind.PUBLISH, _QOS_1_RETAINED, text_field(_PROBE_TOPIC) + _PACKET_ID)
    _visit(address, f"gpb-probe-{secrets.token_hex(4)}", (publish, Packet(Kind.PUBACK, body=_PACKET_ID)))


def end_session(address: tuple[str, int], client_id: str) -> None:
    """Discard a client's session by opening a clean one under its id (3.1.2-6)."""
    _visit(address, client_id)


def _visit(address: tuple[str, int], client_id: str, *exchanges: tuple[Packet, Packet]) -> None:
    """Connect, send each packet and expect the answer that goes with it, and disconnect."""
    connect = Connect(client_id, clean_session=True, keepalive_s=TIMEOUT_S).packet()
    with socket.create_connection(address, TIMEOUT_S) as link, link.makefile("rb") as answers:
        for request, acceptance in [(connect, Packet(Kind.CONNACK, body=bytes(2))), *exchanges]:
            link.sendall(bytes(request))
            if answers.read(len(bytes(acceptance))) != bytes(acceptance):
                raise ConnectionError(f"it refused a {Kind(request.kind).name}")
        link.sendall(bytes(Packet(Kind.DISCONNECT)))
