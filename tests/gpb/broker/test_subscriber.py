import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpb.broker.subscriber import Connect, Refusal, rewritten
from gpb.broker.wire import MAX_BODY_BYTES, Packet, ProtocolError, Splitter
from tests.gpb.broker.by_hand import CLEAN, PASSWORD, PING, USERNAME, WILL, connect, field, packet, publish, subscribe

FORGERY = publish(b"gpb/gpb1/event", b"forged")
FULL_CONNECT = connect(b"id", CLEAN | WILL | USERNAME | PASSWORD, b"".join(map(field, (b"t", b"forged", b"u", b"p"))))
NEEDED = [
    subscribe(b"gpb/#", 1),
    packet(0x82, b"\1\0" + field(b"a/+") + b"\0" + field("é".encode() * 90) + b"\2"),
    packet(0xA2, b"\0\2" + field(b"gpb/#") + field(b"b")),
    *(packet(first_byte, b"\0\7") for first_byte in (0x40, 0x50, 0x70)),
    PING,
    packet(0xE0),
]


def relayed(stream):
    """What would reach the broker, up to the first fault."""
    sent = b""
    with suppress(ProtocolError, Refusal):
        for each in Splitter().feed(stream):
            sent += bytes(rewritten(each) or b"") if sent else bytes(Connect.read(each).packet())
    return sent


def kinds_by_fields(stream):
    """Reads as a careless broker might: by each packet's fields, and not by its stated length."""
    at, kinds = 0, []

    def after_field(start):
        return start + 2 + int.from_bytes(stream[start : start + 2])

    while at < len(stream):
        kinds.append(kind := stream[at] >> 4)
        low, high = stream[at + 1], stream[at + 2] if stream[at + 1] > 127 else None
        at += 2 if high is None else 3
        end = at + (low if high is None else (low & 127) + 128 * high)
        if kind == 1:
            assert stream[at : at + 7] == b"\0\4MQTT\4"
            assert stream[at + 7] in (0, CLEAN)
            at = after_field(at + 10)
        elif kind not in (12, 14):
            at += 2
            while kind in (8, 10) and at < end:
                at = after_field(at) + (kind == 8)
        assert at == end
    return kinds


def damaged(data, rng):
    at = rng.randrange(len(data))
    return rng.choice(
        [
            data[:at] + rng.randbytes(1) + data[at + 1 :],
            data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :],
            data[:at] + data[at + 1 :],
            data[:at] + FORGERY + data[at:],
            packet(data[0], data[2:] + FORGERY),
        ]
    )


@pytest.mark.slow
def test_no_damage_gets_anything_else_through():
    rng, seen = random.Random(0), set()
    for _ in range(20_000):
        packets = [rng.choice([connect(), FULL_CONNECT]), *rng.choices([*NEEDED, FORGERY], k=4)]
        for place in rng.sample(range(len(packets)), rng.randint(1, 2)):
            packets[place] = damaged(packets[place], rng)
        kinds = kinds_by_fields(relayed(b"".join(packets)))
        assert kinds[:1] in ([], [1])
        seen.update(kinds[1:])
    assert seen == {4, 5, 7, 8, 10, 12, 14}


def test_what_a_subscriber_needs_passes_unchanged_and_a_publication_is_dropped():
    assert relayed(FULL_CONNECT + FORGERY + b"".join(NEEDED)) == connect(b"id") + b"".join(NEEDED)


def test_mqtt_3_1_is_translated():
    resent = b"\x8a" + subscribe(b"a")[1:]
    assert relayed(connect(name=b"MQIsdp", level=3, keepalive_s=9) + resent) == connect(keepalive_s=9) + subscribe(b"a")


@given(st.lists(st.integers(0, len(b"".join(NEEDED)))).map(sorted))
def test_frames_may_cut_the_stream_anywhere(cuts):
    stream, splitter = b"".join(NEEDED), Splitter()
    frames = [stream[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    assert [bytes(each) for frame in frames for each in splitter.feed(frame)] == NEEDED


@pytest.mark.parametrize(
    ("size_bytes", "length"),
    [(127, b"\x7f"), (128, b"\x80\x01"), (16_384, b"\x80\x80\x01"), (MAX_BODY_BYTES, b"\x80\x80\x04")],
)
def test_lengths_are_written_as_the_standard_shows(size_bytes, length):
    whole = Packet(8, 2, bytes(size_bytes))
    assert bytes(whole) == b"\x82" + length + whole.body
    assert list(Splitter().feed(bytes(whole))) == [whole]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (packet(0xC0, FORGERY), "left over"),
        (packet(0x40, b"\0\1" + FORGERY), "left over"),
        (packet(0x62, b"\0\1"), "type 6"),
        (connect(), "type 1"),
        (b"\x80" + subscribe(b"a")[1:], "flags 0"),
        (packet(0x82, b"\0\1"), "ends inside"),
        (packet(0x40, b"\0\0"), "identifier is zero"),
        (subscribe(b""), "empty"),
        (subscribe(b"a", 3), "QoS 3"),
        (subscribe(b"\xff"), "UTF-8"),
        (subscribe(b"a\0"), "null"),
        (b"\x30\x81\x80\x04", "longer than"),
        (b"\x30\x80\x80\x80\x80", "does not end"),
    ],
)
def test_a_fault_is_named(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        list(map(rewritten, Splitter().feed(data)))
