"""The command handler: it answers commands and applies them. docs/commanding.md gives the rules.

A branch is one history of commands within a run. It gets a random name when its first command is accepted.
"""

import logging
import math
import secrets
from collections import deque

from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import Branching, Command, CommandRecord
from protocol.messages.command_args import COMMANDS, UPLINKED_COMMANDS, Pause, Resume, SetSpeed, checked_args
from protocol.messages.commands import command_digest
from protocol.topics import Publication, Received
from spacecraft_sim.commands import reading
from spacecraft_sim.commands.effects import CHANGE_THE_PACKETS, amended, args_of
from spacecraft_sim.commands.journal import Journal, Saved
from spacecraft_sim.commands.registry import CommandRegistry, changes_the_scenario
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import Scenario

log = logging.getLogger(__name__)

MAX_UNREAD = 256  # beyond this a command is dropped, and its sender tries again
_READ_PER_STEP = 16  # so that a flood of commands cannot stop the data


class Commander:
    def __init__(self, source: SimulatedSource, transmitter: Transmitter, journal: Journal) -> None:
        self._source, self._transmitter, self._journal = source, transmitter, journal
        self._uncommanded = source.simulator.scenario
        self._registry, self._unread = CommandRegistry(), deque[Received]()
        self.branch: str | None = None
        self.history_is_due = True

    def hear(self, message: Received) -> None:
        if message.payload and len(self._unread) < MAX_UNREAD:  # an empty one clears a retained command
            self._unread.append(message)

    def step(self, *, may_read: bool) -> list[Publication]:
        """Execute the commands that are due, read new ones if `may_read`, and return the answers.

        Call it before each step of the transmitter, whose clock then stops exactly at the next command.
        """
        results = self._execute_due()
        for _ in range(min(len(self._unread), _READ_PER_STEP) if may_read else 0):
            results += [*self._take(self._unread.popleft()), *self._execute_due()]
        waiting = self._registry.waiting
        self._transmitter.halt_sample = _first_sample_at(waiting[0].at_s or 0) if waiting else None
        # The history goes first: it is a second copy of the journal, and nobody may hear `accepted` before it exists.
        return [*self._history(), *map(self._result, results)]

    def restore(self, saved: Saved) -> None:
        """Carry on a run that an earlier process began. Its clock commands are not repeated."""
        transmitter = self._transmitter
        scenario = amended(self._uncommanded, saved.records)
        clock_sample = max(transmitter.clock_sample, min(saved.clock_sample, transmitter.end_sample))
        self._journal.save(saved.branch, saved.records, clock_sample)
        self.branch, self._registry, self.history_is_due = saved.branch, CommandRegistry(), True
        for record in saved.records:
            self._registry.enter(self._with_digest(record))
            self._registry.take_due(saved.clock_sample / SAMPLE_RATE_HZ)
            self._announce_branch(record)
        self._use_scenario(scenario)
        self._source.caught_up_s = 0.0  # the commands may lie far back
        transmitter.start_again_at(clock_sample)
        log.info("carrying on with this run's %d commands; --forget-commands would start afresh", len(saved.records))

    def _with_digest(self, record: CommandRecord) -> CommandRecord:
        """Return the record with a digest, which is worked out if it was saved without one.

        A command that was due when it was accepted is taken to have had no `at_s`.
        """
        asked = {
            "name": record.name,
            "args": record.args,
            "at_s": None if record.at_s == record.time_s else record.at_s,
        }
        digest = record.digest or command_digest(asked, self._source.craft, self._source.run)
        return record.model_copy(update={"digest": digest})

    @property
    def _now_s(self) -> float:
        return self._transmitter.clock_sample / SAMPLE_RATE_HZ

    def _take(self, message: Received) -> list[CommandRecord]:
        """Accept or refuse one message, and return the record to answer with. A repeated command gets none."""
        fields, self.history_is_due = reading.loose_fields(message.payload), True
        identity, digest = reading.id_in(fields), command_digest(fields, self._source.craft, self._source.run)
        if earlier := self._registry.find(identity):
            if earlier.digest == digest:
                return []  # its sender finds the answer in the history
            # It is not entered, so that an id means one command in the history. Each try is refused afresh.
            return [reading.refusal(fields, digest, reading.id_is_taken(earlier), self._now_s)]
        try:
            record = self._accept(reading.read_command(message, self._source.craft, self._source.run), digest)
        except GpbError as error:
            record = reading.refusal(fields, digest, str(error), self._now_s)
        if identity:
            self._registry.enter(record)
        return [record]

    def _accept(self, command: Command, digest: str) -> CommandRecord:
        """Check a command, journal it and add it to the scenario. On a `GpbError` nothing has changed."""
        given = checked_args(command.name, command.args).model_dump(exclude_none=True)
        record = CommandRecord(
            id=command.id,
            name=command.name,
            args=given,
            at_s=self._when(command),
            state="accepted",
            time_s=self._now_s,
            digest=digest,
        )
        self._registry.require_room(record, self._now_s)
        scenario = amended(self._source.simulator.scenario, [record]) if changes_the_scenario(record) else None
        branch = self.branch or secrets.token_hex(8)
        self._journal.save(branch, [record], self._transmitter.clock_sample)
        self.branch = branch
        if scenario:
            self._announce_branch(record)
            self._use_scenario(scenario)
        log.info("accepted %s %s, for %.3f h", record.name, given, (record.at_s or 0) / 3600)
        return record

    def _when(self, command: Command) -> float:
        """Return the mission time at which a command will run, or raise `GpbError` if it cannot run in time."""
        transmitter = self._transmitter
        # After a restart a ground station may hold packets from beyond the clock, and those must not change either.
        changes_packets = COMMANDS[command.name] in CHANGE_THE_PACKETS
        earliest_s = transmitter.made_until_sample / SAMPLE_RATE_HZ if changes_packets else self._now_s
        at_s = earliest_s if command.at_s is None else command.at_s
        if at_s < earliest_s:
            raise GpbError(f"at_s is {at_s:.10g}, which has passed; the clock is at {earliest_s:.10g} s")
        end_s = math.inf if transmitter.is_open_ended else transmitter.end_sample / SAMPLE_RATE_HZ
        if at_s >= end_s:
            raise GpbError("the run has ended" if transmitter.finished else f"the run ends at {end_s:.10g} s")
        if COMMANDS[command.name] in UPLINKED_COMMANDS and not transmitter.in_contact:
            at_s = max(at_s, (transmitter.next_contact_sample or 0) / SAMPLE_RATE_HZ)
            if at_s >= end_s:
                raise GpbError(f"the run ends at {end_s:.10g} s, before a pass could take this to the spacecraft")
        return at_s

    def _announce_branch(self, record: CommandRecord) -> None:
        """Put the branch in the spacecraft's status, if this is the first command that changes the packets."""
        if self.branch and not self._transmitter.branching and COMMANDS[record.name] in CHANGE_THE_PACKETS:
            since_s = max(record.time_s, self._transmitter.made_until_sample / SAMPLE_RATE_HZ)
            self._transmitter.branching = Branching(self.branch, min(since_s, record.at_s or 0))

    def _use_scenario(self, scenario: Scenario) -> None:
        """Switch the source and the radio to this scenario."""
        self._source.simulator.amend(scenario)
        self._transmitter.radio.faults = scenario.faults

    def _execute_due(self) -> list[CommandRecord]:
        """Mark the due commands as executed, and return them.

        Only clock commands act here. The others have been in the scenario since they were accepted.
        """
        due, pace = self._registry.take_due(self._now_s), self._transmitter.pace
        for record in due:
            match args_of(record):
                case Pause():
                    pace.paused = True
                case Resume():
                    pace.paused = False
                case SetSpeed(speed=speed):
                    pace.speed = None if speed == "max" else speed
            self._transmitter.report_at_once()
            self.history_is_due = True
        return due

    def _history(self) -> list[Publication]:
        if not self.history_is_due:
            return []
        self.history_is_due = False
        payload = self._registry.history(self._source.simulator, self.branch)
        return [Publication(self._transmitter.topics.command_history, payload, retain=True, qos=1)]

    def _result(self, record: CommandRecord) -> Publication:
        result = record.result(self._source.craft, self._source.run)
        return Publication(self._transmitter.topics.command_result, result.to_bytes(), qos=1)


def _first_sample_at(time_s: float) -> int:
    """Return the first sample whose time is not before `time_s`, whichever way the product rounds."""
    sample = math.floor(time_s * SAMPLE_RATE_HZ)
    return sample if sample / SAMPLE_RATE_HZ >= time_s else sample + 1
