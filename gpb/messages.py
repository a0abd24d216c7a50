"""The typed messages, under the name that is public."""

from protocol.messages import (
    Anomaly,
    Ephemeris,
    Estimate,
    Event,
    FrameMessage,
    GroundStatus,
    History,
    SnapshotMessage,
    SpacecraftStatus,
    Spin,
    Truth,
)
from protocol.topics import parse

__all__ = [
    "Anomaly",
    "Ephemeris",
    "Estimate",
    "Event",
    "FrameMessage",
    "GroundStatus",
    "History",
    "SnapshotMessage",
    "SpacecraftStatus",
    "Spin",
    "Truth",
    "parse",
]
