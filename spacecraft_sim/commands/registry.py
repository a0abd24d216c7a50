"""The run's commands and the state of each."""

from collections import deque
from itertools import count

from protocol.errors import GpbError
from protocol.messages import MAX_JSON_BYTES, CommandHistory, CommandRecord
from protocol.messages.command_args import CLOCK_COMMANDS, COMMANDS
from spacecraft_sim.simulator import Simulator

MAX_WAITING = 100  # bounds the queue, which is sorted again for each new command
MAX_CHANGES = 1000  # each makes the scenario longer, which every packet and the history message pay for
MAX_ACCEPTED = 100_000  # bounds the memory, since every id is remembered
# The history's list. Refusals have a share of their own, so that a flood of them cannot push the others out.
_LISTED_ACCEPTED, _LISTED_REFUSED = 200, 50


def changes_the_scenario(record: CommandRecord) -> bool:
    return COMMANDS[record.name] not in CLOCK_COMMANDS


class CommandRegistry:
    def __init__(self) -> None:
        self.accepted: dict[str, CommandRecord] = {}
        self.waiting: list[CommandRecord] = []  # in the order in which they will run
        self._change_count, self._arrivals = 0, count()
        self._latest_accepted: deque[tuple[int, str]] = deque(maxlen=_LISTED_ACCEPTED)
        self._latest_refused: deque[tuple[int, CommandRecord]] = deque(maxlen=_LISTED_REFUSED)

    def find(self, identity: str) -> CommandRecord | None:
        refused = (record for _, record in self._latest_refused if record.id == identity)
        return self.accepted.get(identity) or next(refused, None)

    def require_room(self, record: CommandRecord, now_s: float) -> None:
        """Raise `GpbError` if this command would pass a limit.

        A full queue never keeps out a command that runs at once, or a paused clock could not be resumed.
        """
        if len(self.waiting) >= MAX_WAITING and (record.at_s or 0) > now_s:
            raise GpbError(f"{MAX_WAITING} commands are waiting, which is the limit")
        if changes_the_scenario(record) and self._change_count >= MAX_CHANGES:
            raise GpbError(f"{MAX_CHANGES} commands have changed this run, which is the limit")
        if len(self.accepted) >= MAX_ACCEPTED:
            raise GpbError(f"this run has taken {MAX_ACCEPTED} commands, which is the limit")

    def enter(self, record: CommandRecord) -> None:
        if record.state == "refused":
            self._latest_refused.append((next(self._arrivals), record))
            return
        self.accepted[record.id] = record
        self._latest_accepted.append((next(self._arrivals), record.id))
        self._change_count += changes_the_scenario(record)
        self.waiting = sorted([*self.waiting, record], key=lambda one: one.at_s or 0)

    def take_due(self, now_s: float) -> list[CommandRecord]:
        """Take the commands that are due off the queue, and return them marked as executed."""
        due = []
        while self.waiting and (self.waiting[0].at_s or 0) <= now_s:
            record = self.waiting.pop(0)
            due.append(record.model_copy(update={"state": "executed", "time_s": record.at_s}))
            self.accepted[record.id] = due[-1]
        return due

    def history(self, simulator: Simulator, branch: str | None) -> bytes:
        """Return the history message's payload. It leaves out the scenario if that would make it too large."""
        listed = [*((place, self.accepted[key]) for place, key in self._latest_accepted), *self._latest_refused]
        history = CommandHistory(
            craft=simulator.craft,
            run=simulator.run,
            commands=[record for _, record in sorted(listed)],
            accepted_count=len(self.accepted),
            branch=branch,
            seed=simulator.seed,
            scenario=simulator.scenario.settings(),
        )
        whole = history.to_bytes()
        return whole if len(whole) <= MAX_JSON_BYTES else history.model_copy(update={"scenario": None}).to_bytes()
