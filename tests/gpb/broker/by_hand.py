"""MQTT packets written and read with none of the product's code."""

import struct

from websockets.sync.client import connect as open_websocket

CLEAN, WILL, PASSWORD, USERNAME = 0x02, 0x04, 0x40, 0x80
ACCEPTED = b"\x20\x02\x00\x00"
PING, PONG = b"\xc0\x00", b"\xd0\x00"
PATIENCE_S = 20


def field(data):
    return struct.pack(">H", len(data)) + data


def packet(first_byte, body=b""):
    assert len(body) < 1 << 14
    length = [len(body)] if len(body) < 128 else [len(body) & 127 | 128, len(body) >> 7]
    return bytes([first_byte, *length]) + body


def connect(client_id=b"c", flags=CLEAN, rest=b"", name=b"MQTT", level=4, keepalive_s=0):
    return packet(0x10, field(name) + struct.pack(">BBH", level, flags, keepalive_s) + field(client_id) + rest)


def subscribe(topic_filter, qos=0):
    return packet(0x82, b"\0\1" + field(topic_filter) + bytes([qos]))


def publish(topic, payload, retain=True):
    return packet(0x30 | retain, field(topic) + payload)


def websocket(url, **options):
    return open_websocket(url, subprotocols=["mqtt"], proxy=None, close_timeout=0.1, **options)


def ask(client, data):
    client.send(data)
    return client.recv(PATIENCE_S)
