"""Topic names, and the message that each carries."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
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


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


def is_name(name: str) -> bool:
    """Say whether a name is safe as a topic level, where brokers give meaning to most punctuation."""
    return bool(re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name))


def check_name(name: str, what: str) -> str:
    if not is_name(name):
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

    def spin(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/spin")

    def anomaly(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/anomaly")

    def polhode(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/polhode")

    def flux(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/flux")

    def timing(self, gyro: int) -> str:
        return self.under(f"gyro{gyro}/timing")

    def log(self, name: str = "") -> str:
        return self.under(f"log/{name}" if name else "log")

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

    @property
    def command(self) -> str:
        return self.under("command")

    @property
    def command_result(self) -> str:
        return self.under("command/result")

    @property
    def command_history(self) -> str:
        return self.under("command/history")


class Route(NamedTuple):
    address: str  # under gpb/{craft}/
    model: type[Message] | None  # None for a binary packet
    sender: str
    retained: bool


ROUTES = {
    "framePacket": Route("downlink/{gyro}/frame", None, "spacecraft", False),
    "snapshotPacket": Route("downlink/{gyro}/snapshot", None, "spacecraft", False),
    "ephemeris": Route("ephemeris/{gyro}", messages.Ephemeris, "spacecraft", True),
    "truth": Route("truth/{gyro}", messages.Truth, "spacecraft", True),
    "spacecraftStatus": Route("status/spacecraft", messages.SpacecraftStatus, "spacecraft", True),
    "groundStatus": Route("status/{station}", messages.GroundStatus, "ground station", True),
    "frame": Route("{gyro}/frame", messages.FrameMessage, "ground station", True),
    "snapshot": Route("{gyro}/snapshot", messages.SnapshotMessage, "ground station", True),
    "estimate": Route("{gyro}/estimate/{stage}", messages.Estimate, "ground station", True),
    "spin": Route("{gyro}/spin", messages.Spin, "ground station", True),
    "anomaly": Route("{gyro}/anomaly", messages.Anomaly, "ground station", False),
    "polhode": Route("{gyro}/polhode", messages.MeasuredPolhode, "ground station", True),
    "flux": Route("{gyro}/flux", messages.FluxMap, "ground station", True),
    "timing": Route("{gyro}/timing", messages.TimingResiduals, "ground station", True),
    "log": Route("log", messages.Log, "ground station", True),
    "namedLog": Route("log/{name}", messages.Log, "ground station", True),
    "history": Route("{gyro}/history", messages.History, "ground station", True),
    "event": Route("event", messages.Event, "ground station", False),
    "acknowledgement": Route("uplink/ack", messages.Acknowledgement, "ground station", False),
    "command": Route("command", messages.Command, "operator", False),
    "commandResult": Route("command/result", messages.CommandResult, "spacecraft", False),
    "commandHistory": Route("command/history", messages.CommandHistory, "spacecraft", True),
}
_LEVELS = {"gyro": r"gyro\d", "stage": r"\w+", "station": r"ground(-[\w-]+)?", "name": r"[\w-]+"}


@lru_cache(maxsize=1024)
def model_for(topic: str) -> type[Message] | None:
    """Return the class of this topic's JSON message, or None for the binary downlink and for unknown topics."""
    rest = topic.split("/", 2)[-1]
    return next((r.model for r in ROUTES.values() if re.fullmatch(r.address.format(**_LEVELS), rest)), None)


def parse(topic: str, payload: bytes) -> Message | None:
    """Return the typed message in a payload, or raise `MessageError` if the payload is bad.

    Return None for a topic with no JSON message, a cleared retained value, or a stage or alarm that is unknown here.
    """
    model = model_for(topic)
    with suppress(messages.UnknownName):
        return model.from_bytes(payload) if model and payload else None
    return None


class LazyMessage:
    """A message that is parsed only when it is first read, since at full speed most never are."""

    def __init__(self, received: Received) -> None:
        self.received, self.model = received, model_for(received.topic)

    @cached_property
    def message(self) -> Message | None:
        with suppress(messages.MessageError):
            return parse(self.received.topic, self.received.payload)
        return None
