"""Parsing a message on the command topic, and wording the refusal of one that is malformed."""

from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic_core import from_json

from protocol.errors import GpbError
from protocol.messages import Command, CommandRecord
from protocol.messages.commands import MAX_COMMAND_BYTES, MAX_ID_LENGTH
from protocol.topics import Received

_MOST_SHOWN = 8  # arguments of a refused command; with the lengths below, this bounds the history's size
_LONGEST_TEXT, _LONGEST_REASON = 40, 300


def read_command(message: Received, craft: str, run: str) -> Command:
    """Return the command in a message. Raise `GpbError` unless it is well formed, not retained, and for this run."""
    if len(message.payload) > MAX_COMMAND_BYTES:
        raise GpbError(f"too large: {len(message.payload)} bytes, and the limit is {MAX_COMMAND_BYTES}")
    command = Command.from_bytes(message.payload)
    if message.retained:
        raise GpbError("it was retained by the broker, so it may be from long ago")
    if command.craft not in (None, craft):
        raise GpbError(f"it is for the craft {command.craft!r:.40}, and this is {craft}")
    if command.run not in (None, run):
        raise GpbError(f"it is for run {command.run}, and this is run {run}")
    return command


def loose_fields(payload: bytes) -> dict[str, Any]:
    """Return a payload's JSON fields unchecked, so that even a malformed command can be answered."""
    with suppress(ValueError):
        if isinstance(fields := from_json(payload), dict):
            return fields
    return {}


def id_in(fields: dict[str, Any]) -> str:
    identity = fields.get("id")
    return identity if isinstance(identity, str) and len(identity) <= MAX_ID_LENGTH else ""


def refusal(fields: dict[str, Any], digest: str, reason: str, time_s: float) -> CommandRecord:
    given = fields["args"] if isinstance(fields.get("args"), dict) else {}
    return CommandRecord(
        id=id_in(fields),
        name=str(fields.get("name", ""))[:_LONGEST_TEXT],
        args={name[:_LONGEST_TEXT]: _shown(value) for name, value in islice(given.items(), _MOST_SHOWN)},
        at_s=None,
        state="refused",
        time_s=time_s,
        reason=reason[:_LONGEST_REASON],
        digest=digest,
    )


def id_is_taken(earlier: CommandRecord) -> str:
    """Return the reason for refusing another command that has this one's id."""
    terms = " ".join([earlier.name, *(f"{name}={value}" for name, value in earlier.args.items())])
    when = "" if earlier.at_s is None else f" for {earlier.at_s:.10g} s"
    return f"its id was used for a different command, so give it a new one. That was {terms}{when}, {earlier.state}"


def _shown(value: object) -> object:
    text = str(value)
    return value if isinstance(value, int | float) and len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT]
