"""Frames and snapshots as CCSDS space packets. docs/protocol.md has the layout."""

from protocol.packets.codec import *  # noqa: F403
from protocol.packets.layout import *  # noqa: F403
from protocol.packets.stretches import *  # noqa: F403
