"""A record of the messages on some topics, which can be waited on."""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Container
from itertools import islice
from typing import Any, TypeVar

from pydantic_core import from_json

from protocol.link.tasks import wait_for_event
from protocol.messages import Message
from protocol.topics import LazyMessage, Received

M = TypeVar("M", bound=Message)

MAX_KEPT = 100_000  # bounds the memory of a long test; the docstring of `Mission.messages` states it


class Listener:
    def __init__(self) -> None:
        self._heard: deque[LazyMessage] = deque(maxlen=MAX_KEPT)
        self._latest: dict[str, dict[str, Any] | None] = {}
        self._count = 0
        self._waiters: set[asyncio.Event] = set()

    @property
    def topics(self) -> list[str]:
        return list(self._latest)

    def mark(self) -> int:
        """Return the present place in the record, for the `since` of `wait_for`.

        The next status on each topic is then recorded even if it is unchanged, unless it repeats a last will.
        """
        for topic, fields in self._latest.items():
            if "/status/" in topic and fields and not fields.get("last_will"):
                self._latest[topic] = None
        return self._count

    def hear(self, message: Received) -> None:
        fields = _fields(message.payload)
        if self._latest.get(message.topic) != fields:  # a republished value is no news
            if not fields.get("late"):  # the newest is the one that is republished
                self._latest[message.topic] = fields
            self._heard.append(LazyMessage(message))
            self._count += 1
            for waiter in self._waiters:
                waiter.set()

    def messages(self, model: type[M]) -> list[M]:
        return [h.message for h in self._heard if h.model is model and isinstance(h.message, model)]

    def received(self, models: Container[type[Message] | None]) -> list[Received]:
        return [heard.received for heard in self._heard if heard.model in models]

    def latest(self, model: type[M], where: Callable[[M], object], count: int | None = None) -> M | None:
        """Return the last match to have come, out of the last `count` messages of any type."""
        messages = (heard.message for heard in islice(reversed(self._heard), count) if heard.model is model)
        return next((message for message in messages if isinstance(message, model) and where(message)), None)

    async def wait_for(
        self, model: type[M], where: Callable[[M], object], awaited: str, timeout_s: float, since: int = 0
    ) -> M:
        """Return the newest match after the mark `since`, or else wait for the next. Raises `TimeoutError`."""
        loop, wake, looked_at = asyncio.get_running_loop(), asyncio.Event(), since
        deadline_s = loop.time() + timeout_s
        self._waiters.add(wake)
        try:
            while True:
                if message := self.latest(model, where, self._count - looked_at):
                    return message
                looked_at = self._count
                if loop.time() >= deadline_s:
                    raise self.timeout(model, awaited, timeout_s)
                await wait_for_event(wake, deadline_s - loop.time())
        finally:
            self._waiters.remove(wake)

    def timeout(self, model: type[Message], awaited: str, timeout_s: float) -> TimeoutError:
        """Return an error that says what was awaited, and what came instead."""
        counts = Counter(heard.model.__name__ for heard in self._heard if heard.model)
        last = {heard.received.topic: heard.received.payload for heard in self._heard if heard.model is model}
        lines = [f"  {topic}: {payload.decode(errors='replace'):.450}" for topic, payload in sorted(last.items())]
        came = ", ".join(f"{count} {name}" for name, count in counts.most_common()) or "nothing"
        if lines:
            lines.insert(0, f"The last {model.__name__} on each topic:")
        return TimeoutError("\n".join([f"waited {timeout_s:g} s for {awaited}.", f"What came: {came}.", *lines]))


def _fields(payload: bytes) -> dict[str, Any]:
    """Return a payload's fields without its wall clock, or none if it is not a JSON object."""
    try:
        return {**from_json(payload), "published_utc": None}
    except (ValueError, TypeError):
        return {}
