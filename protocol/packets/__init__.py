"""Frames and snapshots as CCSDS space packets. docs/protocol.md has the layout."""

from protocol.packets.codec import decode, encode
from protocol.packets.layout import (
    FRAME_APID,
    FRAME_BYTES,
    PACKET_VERSION,
    SEQUENCE_MODULUS,
    SNAPSHOT_APID,
    SNAPSHOT_BYTES,
)
from protocol.packets.stretches import (
    MAX_BIN_VALUE,
    MAX_ROLL_RATE_HZ,
    Frame,
    Header,
    Packet,
    PacketError,
    Snapshot,
    Stretch,
    check_frame,
)

__all__ = [
    "FRAME_APID",
    "FRAME_BYTES",
    "MAX_BIN_VALUE",
    "MAX_ROLL_RATE_HZ",
    "PACKET_VERSION",
    "SEQUENCE_MODULUS",
    "SNAPSHOT_APID",
    "SNAPSHOT_BYTES",
    "Frame",
    "Header",
    "Packet",
    "PacketError",
    "Snapshot",
    "Stretch",
    "check_frame",
    "decode",
    "encode",
]
