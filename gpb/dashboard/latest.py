"""What the dashboard knows: the spacecraft on the broker, and the latest message on each of their topics."""

import asyncio
import math
import time
from typing import TypeVar

from protocol import messages as m
from protocol.instrument import GYROS
from protocol.link.connection import Connection
from protocol.messages.status import SILENT_AFTER_S
from protocol.topics import LazyMessage, Received, Topics, is_name, model_for

M = TypeVar("M", bound=m.Message)

_EVERY_STATUS = "gpb/+/status/+"
_MAX_CRAFTS = 100  # bounds the memory that other publishers on a shared broker can take
_MAX_FOLLOWED = 8  # at once; each costs as much as a subscriber to all its results
_PATIENCE_S = 3.0  # for the first connection, before the page says that the broker is gone
_MAX_TOPICS = 256  # more than one spacecraft uses; bounds the memory that other publishers can take
_MOST_KEPT = 2000  # points of a true track: those of eight restarts


class Latest:
    """The latest message on each of one spacecraft's topics."""

    def __init__(self, craft: str) -> None:
        self.topics = Topics(craft)
        self._messages: dict[str, m.Message | None] = {}
        self._live_s: dict[str, float] = {}  # when each last came other than from the broker's store
        self._first_s: dict[str, float] = {}

    def hear(self, received: Received, now_s: float) -> None:
        topic = received.topic
        if topic not in self._messages and (len(self._messages) >= _MAX_TOPICS or not model_for(topic)):
            return
        message, before = LazyMessage(received).message, self._messages.get(topic)
        if getattr(message, "late", False):
            return
        if before and getattr(message, "last_will", False):  # a will carries no values, so the last ones stay
            message = before.model_copy(update={"online": False})
        elif isinstance(message, m.Truth) and isinstance(before, m.Truth) and message.run == before.run:
            message = _with_earlier_truth(message, before)
        self._messages[topic] = message
        self._first_s.setdefault(topic, now_s)
        if not received.retained:
            self._live_s[topic] = now_s

    def get(self, topic: str, model: type[M], run: str | None = None) -> M | None:
        message = self._messages.get(topic)
        return message if isinstance(message, model) and run in (None, getattr(message, "run", None)) else None

    def every(self, model: type[M], run: str | None = None) -> dict[str, M]:
        return {topic: message for topic in self._messages if (message := self.get(topic, model, run))}

    def state_of(self, topic: str, online: bool, now_s: float) -> str:
        """Say whether a service is "up", "waiting" or "gone". A retained status may be a dead one's, so is not "up"."""
        if online and now_s - self._live_s.get(topic, -math.inf) < SILENT_AFTER_S:
            return "up"
        return "waiting" if online and now_s - self._first_s[topic] < SILENT_AFTER_S else "gone"


def _with_earlier_truth(new: m.Truth, old: m.Truth) -> m.Truth:
    """Join the earlier points of the true tracks to the new ones, which begin again when the spacecraft restarts."""

    def joined(track: m.TrueTrack, earlier: m.TrueTrack | None) -> m.TrueTrack:
        if not earlier:
            return track
        count = sum(time_s < min(track.time_s, default=new.time_s) for time_s in earlier.time_s[-_MOST_KEPT:])
        times_s, values_hz = earlier.time_s[-_MOST_KEPT:][:count], earlier.frequency_hz[-_MOST_KEPT:][:count]
        return m.TrueTrack(time_s=times_s + track.time_s, frequency_hz=values_hz + track.frequency_hz)

    tracks = {stage: joined(track, old.instantaneous.get(stage)) for stage, track in new.instantaneous.items()}
    return new.model_copy(update={"spin": joined(new.spin, old.spin), "instantaneous": tracks})


class State:
    """The spacecraft on the broker, and which of them the page follows."""

    def __init__(self, craft: str) -> None:
        self.default, self.crafts = craft, {craft: Latest(craft)}
        self.followed = [craft]  # the one viewed last comes last
        self.connected, self._started_s, self._chosen = False, time.monotonic(), asyncio.Event()

    def hear(self, message: Received) -> None:
        craft = message.topic.split("/")[1]
        if craft not in self.crafts and message.payload and is_name(craft) and len(self.crafts) < _MAX_CRAFTS:
            self.crafts[craft] = Latest(craft)
        if craft in self.crafts:
            self.crafts[craft].hear(message, time.monotonic())

    def follow(self, craft: str) -> None:
        others = [one for one in self.followed if one not in (craft, self.default)][2 - _MAX_FOLLOWED :]
        self.followed = list(dict.fromkeys([self.default, *others, craft]))
        self._chosen.set()

    async def session(self, connection: Connection) -> None:
        """Keep the subscriptions in step with the spacecraft that the page follows."""
        await connection.subscribe(_filters_of(self.default), optional=[_EVERY_STATUS])  # rules may deny it other craft
        self.connected, subscribed = True, {self.default}
        try:
            while True:
                self._chosen.clear()
                before, subscribed = subscribed, set(self.followed)
                for craft in subscribed - before:
                    await connection.subscribe([], optional=_filters_of(craft))
                for craft in before - subscribed:
                    await connection.unsubscribe(_filters_of(craft))
                await self._chosen.wait()
        finally:
            self.connected = False

    def broker_state(self, now_s: float) -> str:
        return "up" if self.connected else "waiting" if now_s - self._started_s < _PATIENCE_S else "gone"


def _filters_of(craft: str) -> list[str]:
    rests = ("status/+", "truth/+", "log/#", "command/history", *(f"gyro{gyro}/#" for gyro in GYROS))
    return [Topics(craft).under(rest) for rest in rests]
