"""The command handler: it answers commands and applies them. docs/commanding.md gives the rules.

A command is an order to the clock, or an entry added to the scenario. So the simulator stays a pure function, and a
run can be saved. A branch is one history of commands within a run, named at random when its first is accepted.
"""

import logging
import math
import secrets
from collections import deque
from collections.abc import Iterable
from typing import Any

from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import Branching, Command, CommandRecord
from protocol.messages import command_args as args
from protocol.messages.command_args import COMMANDS, UPLINKED_COMMANDS, checked_args
from protocol.messages.commands import command_digest
from protocol.topics import Publication, Received
from spacecraft_sim.commands import reading
from spacecraft_sim.commands.journal import Journal, Saved
from spacecraft_sim.commands.registry import CommandRegistry, changes_the_scenario
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import Scenario, scenario_from

log = logging.getLogger(__name__)

MAX_UNREAD = 256  # beyond this a command is dropped, and its sender tries again
_READ_PER_STEP = 16  # so that a flood of commands cannot stop the data
_CHANGE_THE_PACKETS = (args.SnapshotBurst, args.SetWindow, args.SafeMode, args.SuddenChange, args.Saturate)


class Commander:
    def __init__(self, source: SimulatedSource, transmitter: Transmitter, journal: Journal) -> None:
        self._source, self._transmitter, self._journal = source, transmitter, journal
        self._clock, self._uncommanded = transmitter.clock, source.simulator.scenario
        self._registry, self._unread = CommandRegistry(), deque[Received]()
        self.branch: str | None = None
        self.history_is_due = True

    @property
    def next_due_sample(self) -> int:
        """The first sample whose time is not before the next command's, whichever way the product rounds."""
        if not self._registry.waiting:
            return MAX_SAMPLE
        at_s = self._registry.waiting[0].at_s or 0
        sample = math.floor(at_s * SAMPLE_RATE_HZ)
        return sample if sample / SAMPLE_RATE_HZ >= at_s else sample + 1

    def hear(self, message: Received) -> None:
        if message.payload and len(self._unread) < MAX_UNREAD:  # an empty one clears a retained command
            self._unread.append(message)

    def step(self, *, may_read: bool) -> list[Publication]:
        """Execute the commands that are due, read new ones if `may_read`, and return the answers."""
        results = self._execute_due()
        for _ in range(min(len(self._unread), _READ_PER_STEP) if may_read else 0):
            results += [*self._take(self._unread.popleft()), *self._execute_due()]
        topics, publications = self._transmitter.topics, []
        # The history goes first: it is a second copy of the journal, and nobody may hear `accepted` before it exists.
        if self.history_is_due:
            self.history_is_due = False
            history = self._registry.history(self._source.simulator, self.branch)
            publications.append(Publication(topics.command_history, history, retain=True, qos=1))
        answers = (record.result(self._source.craft, self._source.run) for record in results)
        return publications + [Publication(topics.command_result, answer.to_bytes(), qos=1) for answer in answers]

    def restore(self, saved: Saved) -> None:
        """Carry on a run that an earlier process began. Its clock commands are not repeated."""
        scenario = _amended(self._uncommanded, saved.records)
        clock_sample = max(self._clock.sample, min(saved.clock_sample, self._clock.end_sample))
        self._journal.save(saved.branch, saved.records, clock_sample)
        self.branch, self._registry, self.history_is_due = saved.branch, CommandRegistry(), True
        for record in saved.records:
            self._registry.enter(self._with_digest(record))
            self._registry.take_due(saved.clock_sample / SAMPLE_RATE_HZ)
            self._announce_branch(record)
        self._use_scenario(scenario)
        self._source.caught_up_s = 0.0  # the commands may lie far back
        self._transmitter.start_again_at(clock_sample)
        log.info("carrying on with this run's %d commands; --forget-commands would start afresh", len(saved.records))

    def _with_digest(self, record: CommandRecord) -> CommandRecord:
        """Return the record with a digest, which is worked out if it was saved without one.

        A command that was due when it was accepted is taken to have had no `at_s`.
        """
        at_s = None if record.at_s == record.time_s else record.at_s
        asked = {"name": record.name, "args": record.args, "at_s": at_s}
        digest = record.digest or command_digest(asked, self._source.craft, self._source.run)
        return record.model_copy(update={"digest": digest})

    @property
    def _made_until_s(self) -> float:
        """The time by which every packet made so far ends, counting a station's from an earlier process."""
        stored = min(self._transmitter.delivery.newest_stored_end_sample, self._clock.end_sample)
        return max(self._clock.sample, stored) / SAMPLE_RATE_HZ

    def _take(self, message: Received) -> list[CommandRecord]:
        """Accept or refuse one message, and return the record to answer with. A repeated command gets none."""
        fields, self.history_is_due = reading.loose_fields(message.payload), True
        identity, digest = reading.id_in(fields), command_digest(fields, self._source.craft, self._source.run)
        if earlier := self._registry.find(identity):
            if earlier.digest == digest:
                return []  # its sender finds the answer in the history
            # It is not entered, so that an id means one command in the history. Each try is refused afresh.
            return [reading.refusal(fields, digest, reading.id_is_taken(earlier), self._clock.time_s)]
        try:
            record = self._accept(reading.read_command(message, self._source.craft, self._source.run), digest)
        except GpbError as error:
            record = reading.refusal(fields, digest, str(error), self._clock.time_s)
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
            time_s=self._clock.time_s,
            digest=digest,
        )
        self._registry.require_room(record, self._clock.time_s)
        scenario = _amended(self._source.simulator.scenario, [record]) if changes_the_scenario(record) else None
        branch = self.branch or secrets.token_hex(8)
        self._journal.save(branch, [record], self._clock.sample)
        self.branch = branch
        if scenario:
            self._announce_branch(record)
            self._use_scenario(scenario)
        log.info("accepted %s %s, for %.3f h", record.name, given, (record.at_s or 0) / 3600)
        return record

    def _when(self, command: Command) -> float:
        """Return the mission time at which a command will run, or raise `GpbError` if it cannot run in time."""
        clock, sender = self._clock, self._transmitter.sender
        # After a restart a ground station may hold packets from beyond the clock, and those must not change either.
        changes_packets = COMMANDS[command.name] in _CHANGE_THE_PACKETS
        earliest_s = self._made_until_s if changes_packets else clock.time_s
        at_s = earliest_s if command.at_s is None else command.at_s
        if at_s < earliest_s:
            raise GpbError(f"at_s is {at_s:.10g}, which has passed; the clock is at {earliest_s:.10g} s")
        end_s = math.inf if clock.is_open_ended else clock.end_sample / SAMPLE_RATE_HZ
        if at_s >= end_s:
            raise GpbError("the run has ended" if clock.finished else f"the run ends at {end_s:.10g} s")
        if COMMANDS[command.name] in UPLINKED_COMMANDS and not sender.in_contact:
            at_s = max(at_s, (sender.next_contact_sample or 0) / SAMPLE_RATE_HZ)
            if at_s >= end_s:
                raise GpbError(f"the run ends at {end_s:.10g} s, before a pass could take this to the spacecraft")
        return at_s

    def _announce_branch(self, record: CommandRecord) -> None:
        """Put the branch in the spacecraft's status, if this is the first command that changes the packets."""
        if self.branch and not self._source.branching and COMMANDS[record.name] in _CHANGE_THE_PACKETS:
            since_s = max(record.time_s, self._made_until_s)
            self._source.branching = Branching(self.branch, min(since_s, record.at_s or 0))

    def _use_scenario(self, scenario: Scenario) -> None:
        """Switch the source and the radio to this scenario."""
        self._source.simulator.amend(scenario)
        self._transmitter.radio.faults = scenario.faults

    def _execute_due(self) -> list[CommandRecord]:
        """Mark the due commands as executed, and return them.

        Only clock commands act here. The others have been in the scenario since they were accepted.
        """
        due = self._registry.take_due(self._clock.time_s)
        for record in due:
            self._clock.obey(checked_args(record.name, record.args))
            self._transmitter.report_at_once()
            self.history_is_due = True
        return due


def _amended(scenario: Scenario, records: Iterable[CommandRecord]) -> Scenario:
    """Return the scenario with these commands added, or raise `GpbError` if the result is not valid."""
    settings = scenario.model_dump()
    for record in records:
        assert record.at_s is not None
        _enter(settings, checked_args(record.name, record.args), record.at_s / 3600)
    return scenario_from(settings, "the command")


def _enter(settings: dict[str, Any], given: args.Args, at_hours: float) -> None:
    def lasting(hours: float) -> dict[str, float]:
        return {"start_hours": at_hours, "hours": hours}

    dated = {"at_hours": at_hours} | given.model_dump()
    match given:
        case args.SnapshotBurst():
            settings["schedule"]["extra_bursts"].append(lasting(given.minutes / 60))
        case args.SafeMode():
            settings["schedule"]["gaps"].append(lasting(given.hours))
        case args.Saturate():
            settings["faults"]["saturations"].append(lasting(given.hours))
        case args.Outage():
            settings["faults"]["outages"].append(lasting(given.hours))
        case args.SetWindow():
            settings["readout"]["window_changes"].append(dated)
        case args.SomeChances():
            settings["faults"]["changes"].append(dated)
        case args.SuddenChange():
            settings["event"].append(dated)
