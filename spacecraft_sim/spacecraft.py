"""A simulated spacecraft that takes commands, apart from the network: messages in, publications out."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Self

from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import CommandHistory
from protocol.topics import Publication, Received
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.commands.commander import Commander
from spacecraft_sim.commands.journal import Journal, Saved
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import REPUBLISH_INTERVAL_S, Transmitter
from spacecraft_sim.simulator import Simulator

# Until a ground station has said how far the run has got, "now" may be in its past. One that is up answers sooner.
_WAIT_FOR_GROUND_S = 3.0


class Spacecraft(Transmitter):
    """A transmitter with a command handler and its journal, to be used as a context manager.

    `broker` names where it runs, if spacecraft on other brokers share the journal.
    """

    source: SimulatedSource

    def __init__(
        self,
        simulator: Simulator,
        clock: MissionClock,
        *,
        scenario_name: str | None = None,
        journal: Path | None = None,
        broker: str | None = None,
        forget_commands: bool = False,
    ) -> None:
        source, scenario = SimulatedSource(simulator, clock.sample, scenario_name), simulator.scenario
        super().__init__(source, Radio(scenario.faults, simulator.seed), clock, scenario.contact)
        self.uplink_topics += [self.topics.command_history, self.topics.command]
        self._journal, self._remembers = Journal(journal, simulator.craft, simulator.run, broker), not forget_commands
        self._commander = Commander(source, self, self._journal)
        self._first_step_s, self._history_s = math.inf, -math.inf

    def __enter__(self) -> Self:
        if not self._remembers:
            with suppress(GpbError):  # a journal that cannot be used has nothing to forget
                self._journal.forget()
        elif saved := self._journal.latest():
            self._commander.restore(saved)
        return self

    def __exit__(self, *_: object) -> None:
        self._journal.close()

    def greeting(self) -> list[Publication]:
        self._commander.history_is_due = True
        return super().greeting()

    def hear(self, message: Received, now_s: float) -> None:
        try:
            if message.topic == self.topics.command:
                self._commander.hear(message)
            elif message.topic == self.topics.command_history:
                self._hear_history(message)
            else:
                super().hear(message, now_s)
        except GpbError as error:
            self._fatal = error

    def step(self, now_s: float) -> list[Publication] | None:
        before, publications = self.clock.sample, super().step(now_s)
        if self.clock.sample != before:
            with suppress(GpbError):  # on a full disk the packets still go: the ground keeps the time too
                self._journal.note_clock(self.clock.sample)
        return publications

    def _take_commands(self, now_s: float) -> tuple[list[Publication], int]:
        self._first_step_s = min(self._first_step_s, now_s)
        if now_s - self._history_s >= REPUBLISH_INTERVAL_S:
            self._history_s, self._commander.history_is_due = now_s, True
        has_waited = self.has_ground or now_s - self._first_step_s > _WAIT_FOR_GROUND_S
        answers = self._commander.step(may_read=has_waited or not self._journal.path)
        return answers, self._commander.next_due_sample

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

    def _hear_of_another_branch(self, branch: str | None) -> None:
        """Take up a station's history of commands from the journal, or raise `GpbError` once its refusal is firm."""
        ours = self.source.branching
        if not ours and branch and self._remembers and (saved := self._journal.named(branch)):
            self._commander.restore(saved)
        elif self._refusals.are_firm and (not ours or ours.branch != branch):  # or else it had not yet heard of ours
            raise self._conflict("a ground station holds packets from another history of commands")

    def _conflict(self, cause: str) -> GpbError:
        remedy = "Give the right --journal; or start afresh, with another --seed or --forget-commands and a new archive"
        return GpbError(f"run {self.source.run}: {cause} than this spacecraft has in {self._journal.path}. {remedy}")
