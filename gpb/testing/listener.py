"""A record of the messages on some topics, which can be searched and waited on."""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Collection, Container, Mapping
from itertools import islice
from typing import Annotated, Any, TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json

from protocol.errors import GpbError, first_problem
from protocol.link.tasks import wait_for_event
from protocol.messages import Message
from protocol.topics import ROUTES, LazyMessage, Received

M = TypeVar("M", bound=Message)

MAX_KEPT = 100_000  # bounds the memory of a long test; the docstring of `Mission.messages` states it


class Listener:
    def __init__(self) -> None:
        self._heard: deque[LazyMessage] = deque(maxlen=MAX_KEPT)
        self._latest: dict[str, dict[str, Any] | None] = {}
        self._count = 0
        self._news = asyncio.Event()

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
            self._news.set()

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
        loop = asyncio.get_running_loop()
        deadline_s = loop.time() + timeout_s
        while not (message := self.latest(model, where, self._count - since)):
            since = self._count
            if loop.time() >= deadline_s:
                raise self.timeout(model, awaited, timeout_s)
            await wait_for_event(self._news, deadline_s - loop.time())
        return message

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


def matcher(
    model: type[M], where: Callable[[M], object] | None, fields: Mapping[str, object], gyros: Collection[int]
) -> tuple[Callable[[M], object], str]:
    """Return a test for messages that have these field values and satisfy `where`, and a description of it.

    A value that no message could have is an error at once, and not a wait.
    """
    models = [route.model for route in ROUTES.values() if route.model]
    if model not in models:
        raise GpbError(f"{model!r} is not a message class; there are {', '.join(sorted(m.__name__ for m in models))}")
    for name, value in fields.items():
        _check_value(model, name, value)
    if fields.get("gyro") not in (None, *gyros):
        raise GpbError(f"the mission has no gyroscope {fields['gyro']!r}; it has {', '.join(map(str, gyros))}")

    def matches(message: M) -> object:
        return all(getattr(message, name) == value for name, value in fields.items()) and (not where or where(message))

    terms = [f"{name}={value!r}" for name, value in fields.items()] + (["where=…"] if where else [])
    return matches, f"{model.__name__}({', '.join(terms)})"


def _check_value(model: type[Message], name: str, value: object) -> None:
    if name not in model.model_fields:
        raise GpbError(f"{model.__name__} has no field {name!r}")
    if not isinstance(value, str | int | float | None):
        return  # such as pytest.approx, which has its own idea of equal
    field = model.model_fields[name]
    annotation: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    try:
        is_possible = TypeAdapter(annotation).validate_python(value) == value
    except ValidationError as error:
        raise GpbError(f"no {model.__name__} can have that {name}: {first_problem(error)}") from None
    if not is_possible:
        raise GpbError(f"no {model.__name__} can have that {name}: {value!r} is of the wrong type")
