"""Frames and snapshots as CCSDS space packets. docs/protocol.md has the layout."""

from protocol.packets.codec import *
from protocol.packets.layout import *
from protocol.packets.stretches import *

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
