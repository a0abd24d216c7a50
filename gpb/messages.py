"""The typed messages, under the name that is public."""

from protocol.messages import (
    Acknowledgement,
    Anomaly,
    Command,
    CommandHistory,
    CommandResult,
    Ephemeris,
    Estimate,
    Event,
    FrameMessage,
    GroundStatus,
    History,
    SnapshotMessage,
    SpacecraftStatus,
    Spin,
    StreamRanges,
    Truth,
)
from protocol.topics import parse

__all__ = [
    "Acknowledgement",
    "Anomaly",
    "Command",
    "CommandHistory",
    "CommandResult",
    "Ephemeris",
    "Estimate",
    "Event",
    "FrameMessage",
    "GroundStatus",
    "History",
    "SnapshotMessage",
    "SpacecraftStatus",
    "Spin",
    "StreamRanges",
    "Truth",
    "parse",
]
