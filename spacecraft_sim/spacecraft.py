"""A simulated spacecraft that takes commands, apart from the network: messages in, publications out."""

import math
from contextlib import closing, suppress
from pathlib import Path
from typing import Self

from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import Acknowledgement, CommandHistory
from protocol.topics import Publication, Received
from spacecraft_sim.commands.commander import Commander
from spacecraft_sim.commands.journal import Journal, Saved
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.simulator import Simulator

# Until a ground station has said how far the run has got, "now" may be in its past. One that is up answers sooner.
_WAIT_FOR_GROUND_S = 3.0
_HISTORY_INTERVAL_S = 10.0  # restores the retained command history if the broker has lost it


class Spacecraft:
    """A transmitter with a command handler and its journal, to be used as a context manager.

    `broker` names where it runs, so that only a restart there takes up an interrupted run.
    """

    def __init__(
        self,
        simulator: Simulator,
        *,
        speed: float | None,
        start_sample: int = 0,
        end_sample: int | None = None,
        journal: Path | None = None,
        broker: str = "",
        forget_commands: bool = False,
    ) -> None:
        self.source = SimulatedSource(simulator, start_sample)
        radio = Radio(simulator.scenario.faults, simulator.seed)
        self.transmitter = Transmitter(
            self.source, radio, speed=speed, start_sample=start_sample, end_sample=end_sample
        )
        if contact := simulator.scenario.contact:
            self.transmitter.use_passes(contact)
        self._journal = Journal(journal, simulator.craft, simulator.run, broker)
        self._commander = Commander(self.source, self.transmitter, self._journal)
        self._may_be_a_restart, self._remembers = journal is not None, not forget_commands
        self._first_step_s, self._history_s, self._noted_sample = math.inf, -math.inf, start_sample
        self._fatal: GpbError | None = None

    def __enter__(self) -> Self:
        if not self._remembers:
            with suppress(GpbError):  # a journal that cannot be used has nothing to forget
                self._journal.end_run()
        elif saved := self._journal.interrupted():
            self._commander.restore(saved)
        return self

    def __exit__(self, *_: object) -> None:
        # A run that is stopped halfway stays open. Its next start cannot count on being told of the commands: the
        # broker may have restarted too, and the ground station may come up at any time.
        with closing(self._journal), suppress(GpbError):
            if self.transmitter.finished:
                self._journal.end_run()

    def greeting(self) -> list[Publication]:
        self._commander.history_is_due = True
        return self.transmitter.greeting()

    def hear(self, message: Received, now_s: float) -> None:
        topics = self.transmitter.topics
        try:
            if message.topic == topics.command:
                self._commander.hear(message)
            elif message.topic == topics.command_history:
                self._hear_history(message)
            elif (answer := self.transmitter.read(message, now_s)) and self._is_on_our_branch(answer, now_s):
                self.transmitter.acknowledge(answer, now_s)
        except GpbError as error:
            self._fatal = error

    def step(self, now_s: float) -> list[Publication] | None:
        """Handle commands, move the clock on, and return what to publish, or None if there is nothing to do yet.

        Raise `GpbError` if going on would mix two histories of commands, or two spacecraft of one name.
        """
        if self._fatal:
            raise self._fatal
        if self.transmitter.clash.is_suspected(now_s):  # commands may be meant for the other spacecraft
            return self.transmitter.step(now_s)
        self._first_step_s = min(self._first_step_s, now_s)
        if now_s - self._history_s >= _HISTORY_INTERVAL_S:
            self._history_s, self._commander.history_is_due = now_s, True
        has_waited = self.transmitter.has_ground or now_s - self._first_step_s > _WAIT_FOR_GROUND_S
        self.transmitter.carry_on()
        answers = self._commander.step(may_read=has_waited or not self._may_be_a_restart)
        if not self.source.catch_up(self.transmitter.clock_sample):
            return [*answers, *self.transmitter.stand_by(now_s)]
        sent = self.transmitter.step(now_s)
        self._note_clock()
        return [*answers, *(sent or [])] if answers else sent

    def _note_clock(self) -> None:
        """Journal the clock before the packets go out. On a full disk they still go: the ground keeps the time too."""
        if self.transmitter.clock_sample != self._noted_sample:
            self._noted_sample = self.transmitter.clock_sample
            with suppress(GpbError):
                self._journal.note_clock(self._noted_sample)

    def _hear_history(self, message: Received) -> None:
        """Take up an earlier process's commands from the retained history, or from the journal if it has them all."""
        if not message.retained or not self._remembers or self._first_step_s < math.inf:
            return
        try:
            history = CommandHistory.from_bytes(message.payload)
        except GpbError:
            return
        if history.run != self.source.run or not history.branch or self._commander.branch not in (None, history.branch):
            return
        saved, records = self._journal.named(history.branch), [r for r in history.commands if r.state != "refused"]
        if saved and len(saved.records) >= history.accepted_count:
            if not self._commander.branch:
                self._commander.restore(saved)
        elif len(records) == history.accepted_count > 0 and all(record.at_s is not None for record in records):
            clock_sample = math.ceil(max(record.time_s for record in records) * SAMPLE_RATE_HZ)
            accepted = [record.model_copy(update={"state": "accepted"}) for record in records]
            self._commander.restore(Saved(history.branch, accepted, clock_sample))
        elif saved:
            raise self._conflict("the broker lists more commands")

    def _is_on_our_branch(self, acknowledgement: Acknowledgement, now_s: float) -> bool:
        """Say whether a station accepts our history of commands.

        If not, take up the station's from the journal where that is possible, or raise `GpbError` once it is firm.
        """
        theirs, ours = acknowledgement.branch, self.transmitter.branching
        is_firm = self.transmitter.refusals.is_firm(acknowledgement, now_s)
        if not acknowledgement.other_branch:
            return True
        if not ours and theirs and self._remembers and (saved := self._journal.named(theirs)):
            self._commander.restore(saved)
        elif is_firm and (not ours or ours.branch != theirs):
            raise self._conflict("a ground station holds packets from another history of commands")
        return False  # it may have been written before the station heard of our branch

    def _conflict(self, cause: str) -> GpbError:
        remedy = "Give the right --journal; or start afresh, with another --seed or --forget-commands and a new archive"
        return GpbError(f"run {self.source.run}: {cause} than this spacecraft has in {self._journal.path}. {remedy}")
