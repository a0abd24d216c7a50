"""Every JSON payload. Readers ignore fields that they do not know, so fields can be added."""

from protocol.messages.base import (
    FIT_STAGES,
    KINDS,
    MAX_JSON_BYTES,
    STAGES,
    Alarm,
    Count,
    Gyro,
    Index,
    Kind,
    Message,
    MessageError,
    Model,
    Quality,
    Ranges,
    Run,
    Stage,
    TimeS,
    UnknownName,
)
from protocol.messages.delivery import Acknowledgement, StreamRanges
from protocol.messages.ephemeris import Ephemeris, Polhode
from protocol.messages.estimates import Estimate, History, Track
from protocol.messages.status import ActiveAlarm, Event, GroundStatus, LinkCounters, SpacecraftStatus, StageFailure
from protocol.messages.stretches import FrameMessage, SnapshotMessage, StretchMessage
from protocol.messages.truth import TrueTrack, Truth

__all__ = [
    "FIT_STAGES",
    "KINDS",
    "MAX_JSON_BYTES",
    "STAGES",
    "Acknowledgement",
    "ActiveAlarm",
    "Alarm",
    "Count",
    "Ephemeris",
    "Estimate",
    "Event",
    "FrameMessage",
    "GroundStatus",
    "Gyro",
    "History",
    "Index",
    "Kind",
    "LinkCounters",
    "Message",
    "MessageError",
    "Model",
    "Polhode",
    "Quality",
    "Ranges",
    "Run",
    "SnapshotMessage",
    "SpacecraftStatus",
    "Stage",
    "StageFailure",
    "StreamRanges",
    "StretchMessage",
    "TimeS",
    "Track",
    "TrueTrack",
    "Truth",
    "UnknownName",
]
