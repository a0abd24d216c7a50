"""The typed messages, under the name that is public."""

from protocol.messages import (
    Ephemeris,
    Estimate,
    Event,
    FrameMessage,
    GroundStatus,
    History,
    SnapshotMessage,
    SpacecraftStatus,
    Truth,
)
from protocol.topics import parse

__all__ = [
    "Ephemeris",
    "Estimate",
    "Event",
    "FrameMessage",
    "GroundStatus",
    "History",
    "SnapshotMessage",
    "SpacecraftStatus",
    "Truth",
    "parse",
]
