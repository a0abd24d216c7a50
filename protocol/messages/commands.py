"""Commands to the spacecraft, and its answers. They hold truth, so the ground station never reads them."""

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from protocol.messages.base import Branch, Count, Message, Model, Run, TimeS

MAX_COMMAND_BYTES = 1024  # several times what any command needs, and cheap to parse
MAX_ID_LENGTH = 64  # room for a UUID or a SHA-256 in hexadecimal

CommandState = Literal["accepted", "executed", "refused"]
Digest = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


class Command(Message):
    """An order to the spacecraft. Send it with QoS 1, and never retained."""

    # A mistyped `at_s` must not make a command run at once.
    model_config = ConfigDict(extra="forbid")

    craft: str | None = None  # type: ignore[assignment]
    run: Run | None = None
    """If given, the command is for this run only."""
    id: str = Field(min_length=1, max_length=MAX_ID_LENGTH)
    """Chosen by the sender. A repeat does nothing, so a command can be sent again until it is answered.

    A different command with an id that has been used is refused.
    """
    name: str
    args: dict[str, Any] = Field(default_factory=dict)
    at_s: TimeS | None = None
    """The mission time at which to run. By default, now."""


class CommandResult(Message):
    """A command is answered `accepted` and then `executed`, or else `refused`."""

    run: Run
    id: str
    """Empty for a message so malformed that it has none."""
    state: CommandState
    time_s: TimeS
    """The mission time of this answer. For `executed`, the command holds from this instant on."""
    reason: str | None = None
    digest: Digest | None = None
    """Of what was asked for. It tells the answers to two commands with one id apart."""
    at_s: TimeS | None = None
    """When it runs or ran, which is later than was asked if it waits for a pass. Null if it was refused."""


class CommandRecord(Model):
    """One command, with its latest result."""

    id: str
    name: str
    args: dict[str, Any]
    at_s: TimeS | None
    """When it runs or ran. Null if it was refused."""
    state: CommandState
    time_s: TimeS
    reason: str | None = None
    digest: Digest | None = None
    """As in its results."""

    def result(self, craft: str, run: str) -> CommandResult:
        return CommandResult(craft=craft, run=run, **self.model_dump(exclude={"name", "args"}))


class CommandHistory(Message):
    """The run's latest commands, in order of arrival."""

    run: Run
    commands: list[CommandRecord]
    accepted_count: Count
    """In the whole run, with those that are too old for the list."""
    branch: Branch | None
    """Null until a command is accepted."""
    seed: int
    scenario: dict[str, Any] | None
    """Settings that give the same data with no commands. Null if they are too large for a message."""


def command_digest(fields: Mapping[str, Any], craft: str, run: str) -> str:
    """Return a hash of what a command asks of this run, whatever its id, its spelling and the defaults it states."""
    asked = {"version": 1, "craft": craft, "run": run, "args": {}} | _canonical(fields) | {"id": None}
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:16]


def _canonical(value: Any) -> Any:
    """Return a JSON value in one spelling: a null field is left out, and 1.0 becomes 1."""
    if isinstance(value, Mapping):
        return {name: _canonical(item) for name, item in value.items() if item is not None}
    return int(value) if isinstance(value, float) and value.is_integer() else value
