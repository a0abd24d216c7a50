"""The raw packets, re-exported from `protocol` as public API. docs/protocol.md has their layout."""

import gpb.shadowing  # noqa: F401
from protocol.packets import Frame, PacketError, Snapshot, decode

__all__ = ["Frame", "PacketError", "Snapshot", "decode"]
