"""Frames and snapshots as CCSDS space packets. docs/protocol.md has the layout."""

import math
import struct
import zlib
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from protocol.errors import GpbError
from protocol.instrument import FRAME_BINS, FULL_SCALE_V, GYROS, MAX_SAMPLE, STRETCH_SAMPLES, Window

PACKET_VERSION = 1
FRAME_APID = 0x100  # plus the gyroscope's number
SNAPSHOT_APID = 0x110
SEQUENCE_MODULUS = 1 << 14

_PRIMARY = struct.Struct(">HHH")
_SECONDARY = struct.Struct(">BB8sIQddfH")
_HEADER_BYTES = _PRIMARY.size + _SECONDARY.size
# A 16-bit CRC misses some two-bit errors in a packet as long as a snapshot.
_CRC_BYTES = 4
_TELEMETRY_WITH_SECONDARY_HEADER = 0x0800
_UNSEGMENTED = 0xC000
_HANN_FLAG = 1

FRAME_BYTES = _HEADER_BYTES + FRAME_BINS * (2 + 8) + _CRC_BYTES
SNAPSHOT_BYTES = _HEADER_BYTES + STRETCH_SAMPLES * 2 + _CRC_BYTES
MAX_BIN_VALUE = FULL_SCALE_V * STRETCH_SAMPLES
MAX_ROLL_RATE_HZ = 1.0


class PacketError(GpbError):
    """The bytes are not a packet that we can trust."""


class Header(TypedDict):
    """The fields of `Stretch`, for building either kind of packet."""

    run: str
    gyro: int
    index: int
    start_sample: int
    roll_rad: float
    roll_rate_hz: float
    clock_wander_s: float
    clipped_samples: int


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Stretch:
    """What both kinds of packet say about their 4096 samples."""

    run: str
    gyro: int
    index: int  # counts this gyroscope's packets of this kind from 0, and does not wrap
    start_sample: int
    roll_rad: float = 0.0  # at the first sample
    roll_rate_hz: float = 0.0
    clock_wander_s: float = 0.0  # the clock's stated rms error
    clipped_samples: int = 0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Frame(Stretch):
    kind: ClassVar[Literal["frame"]] = "frame"
    window: Window
    bins: NDArray[np.uint16]
    values: NDArray[np.complex64]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Snapshot(Stretch):
    kind: ClassVar[Literal["snapshot"]] = "snapshot"
    counts: NDArray[np.int16]


Packet: TypeAlias = Frame | Snapshot


def encode(packet: Packet) -> bytes:
    if isinstance(packet, Frame):
        apid, flags = FRAME_APID, _HANN_FLAG * (packet.window == "hann")
        body = packet.bins.astype(">u2").tobytes() + packet.values.astype(">c8").tobytes()
    else:
        apid, flags = SNAPSHOT_APID, 0
        body = packet.counts.astype(">i2").tobytes()
    primary = _PRIMARY.pack(
        _TELEMETRY_WITH_SECONDARY_HEADER | apid + packet.gyro,
        _UNSEGMENTED | packet.index % SEQUENCE_MODULUS,
        _SECONDARY.size + len(body) + _CRC_BYTES - 1,
    )
    secondary = _SECONDARY.pack(
        PACKET_VERSION,
        flags,
        bytes.fromhex(packet.run),
        packet.index,
        packet.start_sample,
        packet.roll_rad,
        packet.roll_rate_hz,
        packet.clock_wander_s,
        packet.clipped_samples,
    )
    data = primary + secondary + body
    return data + zlib.crc32(data).to_bytes(_CRC_BYTES)


def decode(data: bytes) -> Packet:
    """The packet in `data`, or a `PacketError` that says what is wrong with it."""
    apid, sequence = _check_framing(data)
    version, flags, run, index, start, roll, roll_rate, wander, clipped = _SECONDARY.unpack_from(data, _PRIMARY.size)
    if version != PACKET_VERSION:
        raise PacketError(f"unknown packet version {version}")
    family, gyro = apid & ~0xF, apid & 0xF
    if gyro not in GYROS or (family, len(data)) not in ((FRAME_APID, FRAME_BYTES), (SNAPSHOT_APID, SNAPSHOT_BYTES)):
        raise PacketError(f"unknown packet: APID {apid:#x} with {len(data)} bytes")
    if sequence != index % SEQUENCE_MODULUS:
        raise PacketError(f"sequence count {sequence} does not match index {index}")
    if start > MAX_SAMPLE:
        raise PacketError(f"start sample {start} is more than a century into the mission")
    if not (abs(roll) <= 2 * math.pi and abs(roll_rate) <= MAX_ROLL_RATE_HZ and 0 <= wander < 1):
        raise PacketError("roll or clock field is not a number in range")
    header = Header(
        run=run.hex(),
        gyro=gyro,
        index=index,
        start_sample=start,
        roll_rad=roll,
        roll_rate_hz=roll_rate,
        clock_wander_s=wander,
        clipped_samples=clipped,
    )
    if family == SNAPSHOT_APID:
        counts = np.frombuffer(data, ">i2", STRETCH_SAMPLES, _HEADER_BYTES).astype(np.int16)
        return Snapshot(**header, counts=counts)
    bins = np.frombuffer(data, ">u2", FRAME_BINS, _HEADER_BYTES).astype(np.uint16)
    values = np.frombuffer(data, ">c8", FRAME_BINS, _HEADER_BYTES + 2 * FRAME_BINS).astype(np.complex64)
    check_frame(bins.tolist(), values)
    return Frame(**header, window="hann" if flags & _HANN_FLAG else "none", bins=bins, values=values)


def check_frame(bins: list[int], values: NDArray[np.complex64]) -> None:
    """Refuse what no FFT of the converter's output could have given."""
    if not all(abs(part) <= MAX_BIN_VALUE for part in values.view(np.float32).tolist()):
        raise PacketError("a frame value is NaN, infinite or beyond the converter's range")
    centres = bins[2::3]
    if (
        bins != [0, *(centre + step for centre in centres for step in (-1, 0, 1))]
        or not 2 <= min(centres) <= max(centres) <= STRETCH_SAMPLES // 2 - 2
    ):
        raise PacketError("frame bins are not bin 0 and six runs of three")


def _check_framing(data: bytes) -> tuple[int, int]:
    if len(data) < _HEADER_BYTES + _CRC_BYTES:
        raise PacketError(f"truncated: {len(data)} bytes")
    if len(data) > SNAPSHOT_BYTES:
        raise PacketError(f"too large: {len(data)} bytes, and the limit is {SNAPSHOT_BYTES}")
    identity, control, length = _PRIMARY.unpack_from(data)
    if (stated := _PRIMARY.size + length + 1) != len(data):
        raise PacketError(f"wrong length: the header says {stated} bytes and {len(data)} came")
    if zlib.crc32(data[:-_CRC_BYTES]) != int.from_bytes(data[-_CRC_BYTES:]):
        raise PacketError("wrong CRC")
    if identity & 0xF800 != _TELEMETRY_WITH_SECONDARY_HEADER or control & _UNSEGMENTED != _UNSEGMENTED:
        raise PacketError("not an unsegmented version-1 CCSDS telemetry packet")
    return identity & 0x07FF, control % SEQUENCE_MODULUS
