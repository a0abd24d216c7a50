"""What a station has still to send, and the newest message on each topic, which the broker retains."""

import json
import math
import zlib
from typing import NamedTuple, TypeVar

from ground_station.archive.rows import RunKey, Stamp
from ground_station.archive.writer import Writer
from protocol.messages import FromGround, wall_clock_utc
from protocol.topics import Publication

M = TypeVar("M", bound=FromGround)


class _Newest(NamedTuple):
    message: FromGround
    publication: Publication
    time_s: float


class Outbox:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._waiting: list[Publication] = []
        self._newest: dict[str, _Newest] = {}  # by topic
        self._found: dict[str, object] = {}  # the run of each result that the broker held, by topic
        self._key: RunKey | None = None
        self._stamps: dict[str, Stamp] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def follow(self, key: RunKey) -> None:
        """Move to this run, and clear the last one's retained topics, so that a late subscriber never sees two."""
        self._waiting += [one.publication._replace(payload=b"", retain=True) for one in self._newest.values()]
        self._key, self._newest, self._stamps = key, {}, self._writer.archive.stamps(key)

    def hear_retained(self, topic: str, payload: bytes) -> None:
        """Note a result that the broker holds. Another station may have left it, of a run that we know nothing of."""
        try:
            self._found[topic] = json.loads(payload)["run"]
        except (ValueError, KeyError, TypeError, RecursionError):
            self._found[topic] = None

    def newest(self, model: type[M]) -> list[M]:
        return [one.message for one in self._newest.values() if isinstance(one.message, model)]

    def send(self, publication: Publication) -> None:
        self._waiting.append(publication)

    def put(
        self, topic: str, message: FromGround, *, qos: int, time_s: float = math.inf, content: bytes | None = None
    ) -> None:
        """Send a result. It is `late`, and is not retained, if its topic has had one with a later `time_s`.

        With no `time_s` it is current whenever it is made. `content` tells it from others, and is its JSON by default.
        """
        if topic in self._newest and time_s < self._newest[topic].time_s:
            late = message.model_copy(update={"published_utc": wall_clock_utc(), "late": True})
            self.send(Publication(topic, late.to_bytes(), qos=qos))
            return
        stamped = self.stamped(topic, message, content)
        self._newest[topic] = _Newest(stamped, Publication(topic, stamped.to_bytes(), qos=qos), time_s)
        self.send(self._newest[topic].publication)

    def stamped(self, name: str, message: M, content: bytes | None = None) -> M:
        """Add `published_utc`. The newest message under a name keeps its first, even after a restart."""
        assert self._key
        crc = zlib.crc32(content or message.to_bytes())
        if name not in self._stamps or self._stamps[name].content_crc != crc:
            self._stamps[name] = self._writer.unsaved.stamps[self._key, name] = Stamp(crc, wall_clock_utc())
        return message.model_copy(update={"published_utc": self._stamps[name].published_utc})

    def repeat(self) -> None:
        """Send the newest result on each topic again, in case the broker has lost it."""
        self._waiting += [one.publication for one in self._newest.values()]

    def take(self) -> list[Publication]:
        """Return all that waits, with only the newest result on each topic retained."""
        waiting, self._waiting = self._waiting, []
        while self._key and self._found:
            topic, run = self._found.popitem()
            if run != self._key.run and topic not in self._newest:
                waiting.append(Publication(topic, b"", retain=True))
        newest = {id(one.publication) for one in self._newest.values()}
        return [one._replace(retain=True) if id(one) in newest else one for one in waiting]
