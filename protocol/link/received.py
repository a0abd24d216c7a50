"""A message as it comes from the broker."""

import contextlib
from functools import cached_property
from typing import NamedTuple

from protocol.messages import Message, MessageError
from protocol.topics import model_for, parse


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Heard:
    """A message that is parsed only when it is first read, since at full speed most never are."""

    def __init__(self, received: Received) -> None:
        self.received, self.model = received, model_for(received.topic)

    @cached_property
    def message(self) -> Message | None:
        with contextlib.suppress(MessageError):
            return parse(self.received.topic, self.received.payload)
        return None
