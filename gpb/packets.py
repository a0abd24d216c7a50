"""The raw packets, under the name that is public. docs/protocol.md has their layout."""

from protocol.packets import Frame, PacketError, Snapshot, decode

__all__ = ["Frame", "PacketError", "Snapshot", "decode"]
