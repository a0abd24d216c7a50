"""The one description of what goes down the link. The codec and the XTCE are made from it.

A packet is PRIMARY_HEADER, SECONDARY_HEADER, its kind's `body` and the CRC, all big-endian. Clause numbers are
those of the Space Packet Protocol, CCSDS 133.0-B-2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from protocol.instrument import FRAME_BINS, STRETCH_SAMPLES
from protocol.messages import Ephemeris, Kind
from protocol.packets.stretches import Frame, Packet, Snapshot

Item: TypeAlias = Packet | Ephemeris

PACKET_VERSION = 1
FRAME_APID = 0x100  # our choice, as is the next; a packet's APID is this plus its gyroscope's number
SNAPSHOT_APID = 0x110
SEQUENCE_MODULUS = 1 << 14  # 4.1.3.4.3


class Field(NamedTuple):
    name: str  # in capitals, it is the XTCE parameter
    type: str  # a letter for unsigned, signed or float, and the bits
    note: str = ""
    unit: str = ""

    @property
    def bits(self) -> int:
        return int(self.type[1:])


class Array(NamedTuple):
    """A sequence of numbers in a packet's body."""

    name: str  # the packet's attribute
    dtype: np.dtype[Any]
    length: int
    parts: tuple[Field, ...]  # of one element; {} in a name stands for its position


# 4.1.3
PRIMARY_HEADER = (
    Field("version", "u3"),
    Field("type", "u1"),
    Field("sec_hdr_flg", "u1"),
    Field("pkt_apid", "u11", "0x100 + gyroscope for a frame, 0x110 + gyroscope for a snapshot"),
    Field("seq_flgs", "u2"),
    Field("src_seq_ctr", "u14", "INDEX modulo 16384"),
    Field("pkt_len", "u16"),
)
# 4.1.4.2 leaves its contents to the mission.
SECONDARY_HEADER = (
    Field("format_version", "u8"),
    Field("flags", "u8", "1 for a frame taken with the Hann window"),
    Field("run", "u64", "Names the scenario and seed"),
    Field("index", "u32", "Counts this gyroscope's packets of this kind"),
    Field("start_sample", "u64", "Samples at 2200 Hz since 2005-02-06T07:39:00Z"),
    Field("roll_rad", "f64", "At the first sample", "rad"),
    Field("roll_rate_hz", "f64", unit="Hz"),
    Field("clock_wander_s", "f32", "The clock's stated rms error", "s"),
    Field("clipped_samples", "u16"),
)
# A 16-bit CRC misses some two-bit errors in a packet as long as a snapshot.
CRC = Field("crc", "u32", "CRC-32 (ISO-HDLC, as in zlib) of all the bytes before it")

PRIMARY_BYTES = sum(field.bits for field in PRIMARY_HEADER) // 8
HEADER_BYTES = PRIMARY_BYTES + sum(field.bits for field in SECONDARY_HEADER) // 8
CRC_BYTES = CRC.bits // 8


@dataclass(frozen=True)
class StreamKind:
    """One kind of downlink item. Every kind is numbered, stored, acknowledged and resent alike.

    Packets are the data: they are counted, cross the radio with its faults, and can be pruned. The other kinds
    are small JSON messages that hold until the next, so the newest is retained and all of them are kept.
    """

    name: Kind
    model: type[Item]
    apid: int | None = None
    body: tuple[Array, ...] = ()

    @property
    def is_packet(self) -> bool:
        return self.apid is not None

    @property
    def duration_samples(self) -> int:
        """The samples that an item spans. It exists once the clock is this far past its start."""
        return STRETCH_SAMPLES if self.is_packet else 1

    @cached_property
    def packet_bytes(self) -> int:
        return HEADER_BYTES + sum(array.length * array.dtype.itemsize for array in self.body) + CRC_BYTES


_BINS = Array("bins", np.dtype("u2"), FRAME_BINS, (Field("bin_{}", "u16"),))
_VALUES = Array(
    "values", np.dtype("c8"), FRAME_BINS, (Field("real_{}_v", "f32", unit="V"), Field("imag_{}_v", "f32", unit="V"))
)
_COUNTS = Array("counts", np.dtype("i2"), STRETCH_SAMPLES, (Field("count_{}", "s16", unit="count"),))

STREAM_KINDS: dict[Kind, StreamKind] = {
    kind.name: kind
    for kind in (
        StreamKind("frame", Frame, FRAME_APID, (_BINS, _VALUES)),
        StreamKind("snapshot", Snapshot, SNAPSHOT_APID, (_COUNTS,)),
        StreamKind("ephemeris", Ephemeris),
    )
}
PACKET_KINDS = tuple(kind for kind in STREAM_KINDS.values() if kind.is_packet)

FRAME_BYTES = STREAM_KINDS["frame"].packet_bytes
SNAPSHOT_BYTES = STREAM_KINDS["snapshot"].packet_bytes
MAX_PACKET_BYTES = max(kind.packet_bytes for kind in PACKET_KINDS)
