"""Encoding and decoding packets, by the tables in `layout`. Clause numbers are those of CCSDS 133.0-B-2."""

import math
import struct
import zlib
from typing import Any

import numpy as np

from protocol.instrument import GYROS, MAX_SAMPLE
from protocol.messages import Kind, Message
from protocol.packets.layout import (
    CRC_BYTES,
    HEADER_BYTES,
    MAX_PACKET_BYTES,
    PACKET_KINDS,
    PACKET_VERSION,
    PRIMARY_BYTES,
    PRIMARY_HEADER,
    SECONDARY_HEADER,
    SEQUENCE_MODULUS,
    STREAM_KINDS,
    Item,
)
from protocol.packets.stretches import MAX_ROLL_RATE_HZ, Packet, PacketError

_STRUCT_CODES = {"u8": "B", "u16": "H", "u32": "I", "u64": "Q", "f32": "f", "f64": "d"}
_SECONDARY = struct.Struct(">" + "".join(_STRUCT_CODES[field.type] for field in SECONDARY_HEADER))
_SECONDARY_NAMES = [field.name for field in SECONDARY_HEADER]
_PRIMARY_BITS = [(field.name, field.bits) for field in PRIMARY_HEADER]
# Version 1 is coded as 0 (4.1.3.2). Telemetry (4.1.3.3.2), with a secondary header, unsegmented (4.1.3.4.2).
_ALWAYS = {"version": 0, "type": 0, "sec_hdr_flg": 1, "seq_flgs": 0b11}
_BY_APID = {kind.apid + gyro: (kind, gyro) for kind in PACKET_KINDS if kind.apid for gyro in GYROS}
_MAX_CLOCK_WANDER_S = 1.0  # a limit check only: a scenario allows at most 1 µs


def encode(packet: Packet) -> bytes:
    kind = STREAM_KINDS[packet.kind]
    assert kind.apid
    coded = {"format_version": PACKET_VERSION, "run": int(packet.run, 16)}
    data = _SECONDARY.pack(*[coded[name] if name in coded else getattr(packet, name) for name in _SECONDARY_NAMES])
    for array in kind.body:
        data += getattr(packet, array.name).astype(array.dtype.newbyteorder(">")).tobytes()
    primary = _ALWAYS | {
        "pkt_apid": kind.apid + packet.gyro,
        "src_seq_ctr": packet.index % SEQUENCE_MODULUS,
        "pkt_len": len(data) + CRC_BYTES - 1,  # 4.1.3.5.3
    }
    word = 0
    for name, bits in _PRIMARY_BITS:
        word = word << bits | primary[name]
    data = word.to_bytes(PRIMARY_BYTES) + data
    return data + zlib.crc32(data).to_bytes(CRC_BYTES)


def decode(data: bytes) -> Packet:
    """Return the packet in `data`, or raise a `PacketError` that says what is wrong with it."""
    primary = _check_framing(data)
    fields = dict(zip(_SECONDARY_NAMES, _SECONDARY.unpack_from(data, PRIMARY_BYTES), strict=True))
    if (version := fields.pop("format_version")) != PACKET_VERSION:
        raise PacketError(f"unknown packet version {version}")
    kind, gyro = _BY_APID.get(primary["pkt_apid"], (None, None))
    if kind is None or len(data) != kind.packet_bytes:
        raise PacketError(f"unknown packet: APID {primary['pkt_apid']:#x} with {len(data)} bytes")
    _check_header(fields, primary["src_seq_ctr"])
    fields["run"] = f"{fields['run']:016x}"
    offset = HEADER_BYTES
    for array in kind.body:
        sent = np.frombuffer(data, array.dtype.newbyteorder(">"), array.length, offset)
        fields[array.name] = sent.astype(array.dtype)
        offset += sent.nbytes
    assert not issubclass(kind.model, Message)
    return kind.model.from_wire(gyro=gyro, **fields)


def encode_item(item: Item) -> bytes:
    return item.to_bytes() if isinstance(item, Message) else encode(item)


def decode_item(kind: Kind, payload: bytes) -> Item:
    """Return the packet or the ephemeris that came on a stream of this kind, or raise `GpbError`."""
    model = STREAM_KINDS[kind].model
    return model.from_bytes(payload) if issubclass(model, Message) else decode(payload)


def _check_framing(data: bytes) -> dict[str, int]:
    """Check a packet's length, CRC and fixed bits, and return its primary header."""
    if len(data) < HEADER_BYTES + CRC_BYTES:
        raise PacketError(f"truncated: {len(data)} bytes")
    if len(data) > MAX_PACKET_BYTES:
        raise PacketError(f"too large: {len(data)} bytes, and the limit is {MAX_PACKET_BYTES}")
    word, primary = int.from_bytes(data[:PRIMARY_BYTES]), {}
    for name, bits in reversed(_PRIMARY_BITS):
        word, primary[name] = divmod(word, 1 << bits)
    if (stated := PRIMARY_BYTES + primary["pkt_len"] + 1) != len(data):
        raise PacketError(f"wrong length: the header says {stated} bytes and {len(data)} came")
    if zlib.crc32(data[:-CRC_BYTES]) != int.from_bytes(data[-CRC_BYTES:]):
        raise PacketError("wrong CRC")
    if not _ALWAYS.items() <= primary.items():
        raise PacketError("not an unsegmented version-1 CCSDS telemetry packet")
    return primary


def _check_header(fields: dict[str, Any], sequence_count: int) -> None:
    if sequence_count != fields["index"] % SEQUENCE_MODULUS:
        raise PacketError(f"sequence count {sequence_count} does not match index {fields['index']}")
    if fields["start_sample"] > MAX_SAMPLE:
        raise PacketError(f"start sample {fields['start_sample']} is more than a century into the mission")
    roll_is_sane = abs(fields["roll_rad"]) <= 2 * math.pi and abs(fields["roll_rate_hz"]) <= MAX_ROLL_RATE_HZ
    if not (roll_is_sane and 0 <= fields["clock_wander_s"] < _MAX_CLOCK_WANDER_S):
        raise PacketError("roll or clock field is not a number in range")
