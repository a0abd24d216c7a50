"""Topic names, and the message that each carries."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from protocol import messages
from protocol.errors import GpbError
from protocol.messages import Kind, Message

DEFAULT_CRAFT = "gpb1"


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    qos: int = 0


def check_name(name: str, what: str) -> str:
    """Names become topic levels, where brokers give meaning to most punctuation."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
        raise GpbError(f"{what} {name!r} must be 1 to 32 letters, digits, '-' or '_'")
    return name


@dataclass(frozen=True)
class Topics:
    """One craft's topics. Pass "+" for a stage to make a filter."""

    craft: str = DEFAULT_CRAFT

    def __post_init__(self) -> None:
        check_name(self.craft, "craft name")

    def under(self, rest: str) -> str:
        return f"gpb/{self.craft}/{rest}"

    def downlink(self, gyro: int, kind: Kind) -> str:
        return self.under(f"ephemeris/gyro{gyro}" if kind == "ephemeris" else f"downlink/gyro{gyro}/{kind}")

    def truth(self, gyro: int) -> str:
        return self.under(f"truth/gyro{gyro}")

    def decoded(self, gyro: int, kind: Kind) -> str:
        return self.under(f"gyro{gyro}/{kind}")

    def estimate(self, gyro: int, stage: str) -> str:
        return self.under(f"gyro{gyro}/estimate/{stage}")

    def history(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/history")

    def ground_status(self, name: str = "") -> str:
        return self.under(f"status/ground-{name}" if name else "status/ground")

    @property
    def spacecraft_status(self) -> str:
        return self.under("status/spacecraft")

    @property
    def event(self) -> str:
        return self.under("event")

    @property
    def acknowledgement(self) -> str:
        return self.under("uplink/ack")


_MODELS: dict[str, type[Message]] = {
    r"gyro\d/estimate/\w+": messages.Estimate,
    r"gyro\d/frame": messages.FrameMessage,
    r"gyro\d/snapshot": messages.SnapshotMessage,
    r"gyro\d/history": messages.History,
    r"ephemeris/gyro\d": messages.Ephemeris,
    r"truth/gyro\d": messages.Truth,
    r"status/spacecraft": messages.SpacecraftStatus,
    r"status/ground(-[\w-]+)?": messages.GroundStatus,
    r"event": messages.Event,
    r"uplink/ack": messages.Acknowledgement,
}


def model_for(topic: str) -> type[Message] | None:
    """The JSON message on this topic; None for the binary downlink and for topics that are not ours."""
    rest = topic.split("/", 2)[-1]
    return next((model for pattern, model in _MODELS.items() if re.fullmatch(pattern, rest)), None)


def parse(topic: str, payload: bytes) -> Message | None:
    """The typed message, or None where there is none: see `model_for`, and a cleared retained value.

    Raises `MessageError` for a bad payload.
    """
    model = model_for(topic)
    return model.from_bytes(payload) if model and payload else None
