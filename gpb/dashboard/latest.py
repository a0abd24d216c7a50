"""The latest message on each of one spacecraft's topics."""

import math
from typing import TypeVar

from protocol import messages as m
from protocol.messages.status import SILENT_AFTER_S
from protocol.topics import LazyMessage, Received, Topics, model_for

M = TypeVar("M", bound=m.Message)

_MAX_TOPICS = 256  # more than one spacecraft uses; bounds the memory that stray publishers can take
_MOST_KEPT = 2000  # points of a true track: those of eight restarts


class Latest:
    def __init__(self, craft: str) -> None:
        self.topics = Topics(craft)
        self._entries: dict[str, LazyMessage] = {}
        self._live_s: dict[str, float] = {}  # when each last came other than from the broker's store
        self._first_s: dict[str, float] = {}

    def hear(self, message: Received, now_s: float) -> None:
        topic = message.topic
        if topic not in self._entries and (len(self._entries) >= _MAX_TOPICS or not model_for(topic)):
            return
        heard, before = LazyMessage(message), self._entries.get(topic)
        if before and heard.model is m.Truth:
            heard = _with_earlier_truth(heard, before)
        elif before and heard.model in (m.SpacecraftStatus, m.GroundStatus):
            heard = _unless_a_will(heard, before)
        elif b'"late":true' in message.payload:
            return
        self._entries[topic] = heard
        self._first_s.setdefault(topic, now_s)
        if not message.retained:
            self._live_s[topic] = now_s

    def get(self, topic: str, model: type[M], run: str | None = None) -> M | None:
        message = self._entries[topic].message if topic in self._entries else None
        return message if isinstance(message, model) and run in (None, getattr(message, "run", None)) else None

    def every(self, model: type[M], run: str | None = None) -> dict[str, M]:
        found = {topic: self.get(topic, model, run) for topic, heard in self._entries.items() if heard.model is model}
        return {topic: message for topic, message in found.items() if message}

    def state_of(self, topic: str, online: bool, now_s: float) -> str:
        """Say whether a service is "up", "waiting" or "gone". A retained status may be a dead one's, so is not "up"."""
        if online and now_s - self._live_s.get(topic, -math.inf) < SILENT_AFTER_S:
            return "up"
        return "waiting" if online and now_s - self._first_s[topic] < SILENT_AFTER_S else "gone"


def _unless_a_will(heard: LazyMessage, before: LazyMessage) -> LazyMessage:
    """Return the new status or, if it is a last will, the one before marked offline: a will carries no values."""
    if not getattr(heard.message, "last_will", False) or not before.message:
        return heard
    gone = before.message.model_copy(update={"online": False})
    return LazyMessage(heard.received._replace(payload=gone.to_bytes()))


def _with_earlier_truth(heard: LazyMessage, before: LazyMessage) -> LazyMessage:
    """Join the earlier points of the true tracks to the new ones, which begin again when the spacecraft restarts."""
    new, old = heard.message, before.message
    if not isinstance(new, m.Truth) or not isinstance(old, m.Truth) or new.run != old.run:
        return heard

    def joined(track: m.TrueTrack, earlier: m.TrueTrack | None) -> m.TrueTrack:
        if not earlier:
            return track
        count = sum(time_s < min(track.time_s, default=new.time_s) for time_s in earlier.time_s[-_MOST_KEPT:])
        times_s, values_hz = earlier.time_s[-_MOST_KEPT:][:count], earlier.frequency_hz[-_MOST_KEPT:][:count]
        return m.TrueTrack(time_s=times_s + track.time_s, frequency_hz=values_hz + track.frequency_hz)

    tracks = {stage: joined(track, old.instantaneous.get(stage)) for stage, track in new.instantaneous.items()}
    heard.message = new.model_copy(update={"spin": joined(new.spin, old.spin), "instantaneous": tracks})
    return heard
