import socket

import paho.mqtt.client as mqtt
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from gpb.broker.embedded import embedded_broker
from gpb.broker.gateway import gateway
from gpb.runtime.network import LOOPBACK, claim
from tests.gpb.broker.by_hand import (
    ACCEPTED,
    CLEAN,
    PATIENCE_S,
    PING,
    PONG,
    WILL,
    ask,
    connect,
    field,
    packet,
    publish,
    subscribe,
    websocket,
)
from tests.support.rig import Rig, quiet_port
from tests.support.tools import eventually

FORGERY = publish(b"gpb/gpb1/event", b'"forged"')
MQTT_5_CONNECT = packet(0x10, field(b"MQTT") + b"\5\2\0\0\0" + field(b"c"))
MQTT_3_1_CONNECT = connect(name=b"MQIsdp", level=3)


@pytest.fixture(scope="module")
def broker():
    with embedded_broker() as running:
        yield running


@pytest.fixture
def inside(broker, tmp_path):
    """A client of the TCP port."""
    with Rig(tmp_path) as rig:
        yield rig.tap(port=broker.port, client_id="inside")


def assert_nothing_was_forged(inside):
    inside.publish("marker", b"1")
    inside.until("marker")
    assert inside.all("event") == []


def closing_frame(client):
    try:
        while True:
            client.recv(PATIENCE_S)
    except ConnectionClosed as closed:
        return closed.rcvd


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([connect(rest=FORGERY)], "left over"),
        ([connect(), packet(0xC0, FORGERY)], "left over"),
        ([connect(), connect(rest=FORGERY)], "type 1"),
        ([FORGERY], "must be a CONNECT"),
        ([connect(name=b"HTTP")], "not MQTT"),
        ([connect(flags=CLEAN | 1)], "reserved"),
        ([connect(), FORGERY.decode()], "binary frames"),
    ],
)
def test_a_hidden_publication_closes_the_connection(broker, inside, frames, cause):
    with websocket(broker.websocket_url) as client:
        for frame in frames:
            client.send(frame)
        closed = closing_frame(client)
    assert_nothing_was_forged(inside)
    assert closed.code == CloseCode.PROTOCOL_ERROR
    assert cause in closed.reason


def test_a_publication_and_a_will_are_dropped_and_the_client_is_served(broker, inside):
    with websocket(broker.websocket_url) as client:
        assert ask(client, connect(flags=CLEAN | WILL, rest=field(b"gpb/gpb1/event") + field(b"1"))) == ACCEPTED
        assert ask(client, FORGERY + PING) == PONG
        client.send(packet(0xF0))  # ends it with no DISCONNECT, which is when a will is published
        closing_frame(client)
    with websocket(broker.websocket_url) as client:  # gives the broker time to publish one
        assert ask(client, connect()) == ACCEPTED
    assert_nothing_was_forged(inside)


@pytest.mark.parametrize("qos", [0, 1, 2])
@pytest.mark.parametrize("options", [{"protocol": mqtt.MQTTv31}, {"client_id": "a.dotted id"}], ids=str)
def test_an_ordinary_client_is_served(broker, inside, tmp_path, options, qos):
    with Rig(tmp_path) as rig:
        browser = rig.tap([("gpb/#", qos)], port=broker.websocket_port, transport="websockets", **options)
        for count in range(3):
            inside.client.publish("gpb/gpb1/count", count, qos=qos)
        eventually(lambda: browser.all("count") == [0, 1, 2], "the messages", PATIENCE_S)


def test_a_client_id_displaces_nobody(broker):
    with (
        socket.create_connection((broker.host, broker.port), PATIENCE_S) as plain,
        websocket(broker.websocket_url) as first,
        websocket(broker.websocket_url) as second,
    ):
        plain.sendall(connect(b"same"))
        assert plain.recv(4) == ask(first, connect(b"same")) == ask(second, connect(b"same")) == ACCEPTED
        plain.sendall(PING)
        assert plain.recv(2) == ask(first, PING) == ask(second, PING) == PONG


def test_a_stored_session_is_kept(broker, inside):
    with websocket(broker.websocket_url) as client:
        assert ask(client, connect(b"returning", flags=0)) == ACCEPTED
        ask(client, subscribe(b"kept", qos=1))
        client.send(packet(0xE0))
        closing_frame(client)
    inside.client.publish("kept", b"while away", qos=1).wait_for_publish(PATIENCE_S)
    with websocket(broker.websocket_url) as client:
        heard = ask(client, connect(b"returning", flags=0))
        assert heard.startswith(b"\x20\x02\x01\x00")  # session present
        while b"while away" not in heard:
            heard += client.recv(PATIENCE_S)


@pytest.mark.parametrize(("hello", "code"), [(MQTT_5_CONNECT, 1), (connect(level=3), 1), (connect(b"", flags=0), 2)])
def test_a_refusal_has_its_return_code(broker, hello, code):
    with websocket(broker.websocket_url) as client:
        assert ask(client, hello) == bytes([0x20, 2, 0, code])
        assert closing_frame(client).code == CloseCode.NORMAL_CLOSURE


def test_a_broker_that_has_gone_is_reported_as_unavailable():
    with (
        claim(LOOPBACK, 0) as listener,
        gateway(listener, (LOOPBACK, quiet_port())),
        websocket(f"ws://{LOOPBACK}:{listener.getsockname()[1]}/mqtt") as client,
    ):
        assert ask(client, connect()) == b"\x20\x02\x00\x03"


@pytest.mark.parametrize(
    ("hello", "answer"),
    [(MQTT_5_CONNECT, b"\x20\x02\x00\x01"), (MQTT_3_1_CONNECT, b""), (connect(b"a.b"), b"\x20\x02\x00\x02")],
)
def test_the_tcp_port_answers_as_the_manual_says(broker, hello, answer):
    with socket.create_connection((broker.host, broker.port), PATIENCE_S) as plain:
        plain.sendall(hello)
        assert plain.recv(4) == answer


def test_a_shared_subscription_delivers_nothing_as_the_manual_says(broker, inside, tmp_path):
    with Rig(tmp_path) as rig:
        sharer = rig.tap([("$share/group/gpb/gpb1/shared", 0), ("gpb/gpb1/marker", 0)], port=broker.port)
        inside.publish("shared", b"1")
        inside.publish("marker", b"1")
        sharer.until("marker")
        assert sharer.all("shared") == []
