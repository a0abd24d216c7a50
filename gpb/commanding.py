"""Send one command until it is answered. Its id makes a repeat harmless."""

import asyncio
import json
import secrets
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from protocol.errors import GpbError, first_problem
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import wait_for_event
from protocol.messages import Command, CommandHistory, CommandResult, SpacecraftStatus
from protocol.messages.commands import MAX_COMMAND_BYTES, command_digest
from protocol.topics import LazyMessage, Publication, Received, Topics

TIMEOUT_S = 15.0  # longer than a restart of the broker or the spacecraft
_REPEAT_S = 1.0  # a repeat is harmless, so this only trades traffic against the delay after a loss


class NoAnswer(GpbError):
    """It is not known whether a command ran."""


def new_command(craft: str, name: str, args: dict[str, Any], **fields: Any) -> Command:
    """Build a command, checking only that it can be sent. The spacecraft judges what it asks for."""
    try:
        json.dumps(args, allow_nan=False)
        command = Command(**{"id": secrets.token_hex(8)} | fields, craft=craft, name=name, args=args)
        size = len(command.to_bytes())
    except ValidationError as error:
        raise GpbError(first_problem(error)) from None
    except (TypeError, ValueError):
        raise GpbError(f"{name!r:.40}: each argument must be a finite number or text") from None
    if size > MAX_COMMAND_BYTES:
        raise GpbError(f"the command is too large: {size} bytes, and the limit is {MAX_COMMAND_BYTES}")
    return command


async def send_command(
    address: BrokerAddress,
    command: Command,
    *,
    timeout_s: float = TIMEOUT_S,
    on_result: Callable[[CommandResult], None] = lambda _: None,
) -> CommandResult:
    """Send a command, and return its result once it is executed, or accepted if it has `at_s` or waits for a pass.

    Raises `GpbError` on a refusal, and `NoAnswer` on a silence.
    """
    exchange = _Exchange(command, on_result)
    try:
        async with asyncio.timeout(timeout_s):
            result = await stay_connected(address, name="command", session=exchange.session, on_message=exchange.hear)
    except TimeoutError:
        raise NoAnswer(f"no spacecraft answered within {timeout_s:g} s: {exchange.why_silent(address)}") from None
    if result.state == "refused":
        raise GpbError(f"refused: {result.reason}")
    return result


async def fetch_history(address: BrokerAddress, craft: str, timeout_s: float = TIMEOUT_S) -> CommandHistory:
    """Fetch a spacecraft's command history, which the broker keeps after the spacecraft has gone."""
    found: asyncio.Queue[CommandHistory] = asyncio.Queue()

    def hear(message: Received) -> None:
        if isinstance(history := LazyMessage(message).message, CommandHistory):
            found.put_nowait(history)

    async def session(connection: Connection) -> CommandHistory:
        await connection.subscribe([Topics(craft).command_history])
        return await found.get()

    try:
        async with asyncio.timeout(timeout_s):
            return await stay_connected(address, name="history", session=session, on_message=hear)
    except TimeoutError:
        raise GpbError(f"no spacecraft {craft!r} has left a command history on {address}") from None


class _Exchange:
    """One command's repeats and the results heard for it, kept across reconnections."""

    def __init__(self, command: Command, on_result: Callable[[CommandResult], None]) -> None:
        assert command.craft
        self._command, self._topics, self._on_result = command, Topics(command.craft), on_result
        self._results: dict[str, CommandResult] = {}  # by state
        self._run: str | None = None  # that of the first spacecraft seen, so that no retry can reach another run
        self._news, self._has_connected, self._is_between_passes = asyncio.Event(), False, False

    async def session(self, connection: Connection) -> CommandResult:
        topics, loop, sent_s = self._topics, asyncio.get_running_loop(), None
        await connection.subscribe([topics.spacecraft_status, topics.command_result, topics.command_history])
        self._has_connected = True
        while not (final := self._final()):
            if self._run and (sent_s is None or loop.time() - sent_s >= _REPEAT_S):
                sent_s, payload = loop.time(), self._command.model_copy(update={"run": self._command.run or self._run})
                await connection.publish([Publication(topics.command, payload.to_bytes(), qos=1)])
            await wait_for_event(self._news, _REPEAT_S)
        return final

    def hear(self, received: Received) -> None:
        message = LazyMessage(received).message
        if isinstance(message, SpacecraftStatus) and message.online:
            self._run, self._is_between_passes = self._run or message.run, not message.in_contact
        elif isinstance(message, CommandResult):
            self._note(message)
        elif isinstance(message, CommandHistory) and not received.retained:  # a retained one may be a dead run's
            for record in message.commands:
                if record.id == self._command.id:
                    self._note(record.result(message.craft, message.run))
        self._news.set()

    def why_silent(self, address: BrokerAddress) -> str:
        if not self._has_connected:
            return f"there is no connection to {address}"
        if not self._run:
            return f"none named {self._topics.craft!r} is online on {address}"
        if self._results:
            return "it accepted the command, and has not yet executed it"
        return (
            f"{address} may be a read-only port, or the spacecraft a replay. If the command did arrive, sending it"
            f" again with the id {self._command.id} cannot run it twice"
        )

    def _note(self, result: CommandResult) -> None:
        if (result.id, result.run) != (self._command.id, self._run) or result.state in self._results:
            return
        if result.digest not in (None, command_digest(self._command.model_dump(mode="json"), result.craft, result.run)):
            return  # it is about another command with this id
        if result.state == "executed":  # the history shows only the latest state
            self._note(result.model_copy(update={"state": "accepted"}))
        self._results[result.state] = result
        self._on_result(result)

    def _final(self) -> CommandResult | None:
        accepted = self._results.get("accepted")
        waits_for_a_pass = accepted and self._is_between_passes and (accepted.at_s or 0) > accepted.time_s
        states = ["refused", "executed", *["accepted"] * bool(self._command.at_s is not None or waits_for_a_pass)]
        return next((self._results[state] for state in states if state in self._results), None)
