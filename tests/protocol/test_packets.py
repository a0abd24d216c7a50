import io
import math
import zlib
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import space_packet_parser
from hypothesis import given
from hypothesis import strategies as st

from protocol.instrument import MAX_SAMPLE
from protocol.packets import PacketError, decode, encode
from protocol.packets.scan import Skipped, scan
from protocol.specs.xtce import xtce_xml
from tests.support.checks import simulated

_, RECORDING = simulated("flight", hours=0.02)
FRAME, SNAPSHOT = RECORDING.frames[1], RECORDING.snapshots[0]
packets = st.sampled_from([FRAME, SNAPSHOT])


def resealed(data):
    return bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4)


@given(packets, st.integers(1, 4), st.integers(0, 2**32 - 1), st.integers(0, MAX_SAMPLE), st.floats(0, 2 * math.pi))
def test_round_trip(packet, gyro, index, start_sample, roll_rad):
    sent = replace(packet, gyro=gyro, index=index, start_sample=start_sample, roll_rad=roll_rad)
    received = decode(encode(sent))
    assert all(np.array_equal(getattr(received, f.name), getattr(sent, f.name)) for f in fields(sent))


@given(packets, st.data())
def test_any_few_flipped_bits_are_caught(packet, data):
    damaged = bytearray(encode(packet))
    for bit in data.draw(st.sets(st.integers(0, 8 * len(damaged) - 1), min_size=1, max_size=3)):
        damaged[bit // 8] ^= 1 << bit % 8
    with pytest.raises(PacketError):
        decode(bytes(damaged))


@given(st.binary(max_size=300) | st.integers(0, len(encode(FRAME)) - 1).map(lambda length: encode(FRAME)[:length]))
def test_noise_and_truncation_are_refused(data):
    with pytest.raises(PacketError):
        decode(data)


@given(st.integers(0, 236), st.binary(min_size=1, max_size=8))
def test_any_bytes_under_a_right_crc_are_refused_or_sane(position, patch):
    data = bytearray(encode(FRAME))
    data[position : position + len(patch)] = patch
    try:
        packet = decode(resealed(data))
    except PacketError:
        return
    assert np.isfinite([*packet.values, packet.roll_rad, packet.roll_rate_hz, packet.clock_wander_s]).all()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (encode(FRAME)[:20], "truncated"),
        (encode(FRAME)[:-1], "wrong length"),
        (encode(FRAME)[:-4] + b"1234", "wrong CRC"),
        (encode(SNAPSHOT) * 2, "too large"),
        (resealed(encode(FRAME)[:6] + b"\x09" + encode(FRAME)[7:]), "unknown packet version 9"),
        (encode(replace(FRAME, values=np.full(19, np.nan, np.complex64))), "NaN"),
        (encode(replace(FRAME, bins=FRAME.bins[::-1])), "frame bins"),
        (encode(replace(FRAME, gyro=7)), "APID"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_names_the_cause(data, cause):
    with pytest.raises(PacketError, match=cause):
        decode(data)


def test_xtce_is_valid_and_decodes_to_the_same_values(tmp_path):
    path = tmp_path / "gpb.xml"
    path.write_text(xtce_xml())
    schema = next(Path(space_packet_parser.__file__).parent.rglob("SpaceSystem.xsd"))
    assert space_packet_parser.validate_xtce(path, local_xsd=schema, print_results=False).valid
    definition = space_packet_parser.load_xtce(path)
    sent = [replace(FRAME, index=16385), SNAPSHOT]
    stream = io.BytesIO(b"".join(map(encode, sent)))
    frame, snapshot = (definition.parse_bytes(raw) for raw in space_packet_parser.ccsds_generator(stream))

    assert (frame["PKT_APID"], frame["SRC_SEQ_CTR"], frame["INDEX"], frame["FLAGS"]) == (0x101, 1, 16385, 1)
    assert (f"{frame['RUN']:016x}", frame["START_SAMPLE"]) == (FRAME.run, 22000)
    assert (frame["ROLL_RAD"], frame["ROLL_RATE_HZ"]) == (FRAME.roll_rad, 1 / 77.5)
    assert [frame[f"BIN_{k}"] for k in range(19)] == FRAME.bins.tolist()
    assert [complex(frame[f"REAL_{k}_V"], frame[f"IMAG_{k}_V"]) for k in range(19)] == FRAME.values.tolist()
    assert [snapshot[f"COUNT_{k}"] for k in range(4096)] == SNAPSHOT.counts.tolist()
    assert snapshot["CRC"] == zlib.crc32(encode(SNAPSHOT)[:-4])


SENT = [encode(replace(packet, index=index)) for index, packet in enumerate([FRAME, SNAPSHOT, FRAME, FRAME])]
SYNC, IDLE = bytes.fromhex("1acffc1d"), bytes.fromhex("07ffc0000009") + 10 * b"\x55"


def scanned(data):
    found = list(scan(bytes(data)))
    skipped = [one for one in found if isinstance(one, Skipped)]
    return [one.index for one in found if not isinstance(one, Skipped)], skipped


@pytest.mark.parametrize("lost", range(len(SENT)))
def test_a_flipped_bit_costs_only_its_own_packet(lost):
    start = len(b"".join(SENT[:lost]))
    for bit in [*range(64), 8 * len(SENT[lost]) - 1]:
        data = bytearray(b"".join(SENT))
        data[start + bit // 8] ^= 1 << bit % 8
        indices, skipped = scanned(data)
        assert indices == [index for index in range(len(SENT)) if index != lost]
        assert [one[1:] for one in skipped] == [(start, start + len(SENT[lost]))]


def test_cut_ends_sync_markers_and_idle_packets_are_skipped_by_name():
    indices, skipped = scanned((SYNC + IDLE + SYNC).join(SENT)[9:-9])
    assert indices == [1, 2]
    cut, between = ["damaged, cut or unknown data"], ["sync markers", "idle packets", "sync markers"]
    assert [one.what for one in skipped] == cut + 2 * between + cut


def test_a_good_packet_is_found_inside_what_false_headers_claim():
    assert scanned(1000 * SENT[1][:6] + SENT[2] + SENT[1][:5]) == (
        [2],
        [
            Skipped("damaged, cut or unknown data", 0, 6000),
            Skipped("damaged, cut or unknown data", 6000 + len(SENT[2]), 6005 + len(SENT[2])),
        ],
    )
