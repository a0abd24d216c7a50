"""Which spacecraft a station follows, and how far it can rely on what that spacecraft last said.

Theory of operation. A craft name has one holder: the spacecraft that the station follows. Its status names the run,
the time and the packets that exist. Any other spacecraft under that name is a stranger.

Each status, and each silence, is turned into one `Signal`. `TRANSITIONS` gives the state that the signal leads to. A
signal that a state does not list changes nothing, and a stranger whose signal is not listed is a rival: it is told
that the name is taken, and its packets are dropped. So the rows alone say when a station may leave its run.
"""

import math
from enum import Enum, auto

from ground_station.ingest.inbox import Arrival
from ground_station.ingest.store import Store
from protocol.craft_name import Rivals
from protocol.messages import SpacecraftStatus
from protocol.messages.status import GONE_AFTER_S, SILENT_AFTER_S


class Presence(Enum):
    UNKNOWN = auto()  # there is no holder, or it died, so it may have made packets that we never heard of
    TALKING = auto()
    SILENT = auto()  # the holder may only have stalled
    ENDED = auto()  # the holder has left, and has listed all that it made
    REFUSED = auto()  # the holder's packets would not continue the stored ones


class Signal(Enum):
    # From the holder.
    STATUS = auto()
    OTHER_BRANCH = auto()  # its status shows another history of commands than the archive's
    FAREWELL = auto()
    LAST_WILL = auto()
    SILENCE = auto()
    LONG_SILENCE = auto()  # it stands in for a last will that the broker lost
    # From a stranger.
    SAME_RUN = auto()  # as after a restart
    OTHER_RUN = auto()
    MISSED_FAREWELL = auto()  # of a start of this run that came and went unheard
    MISSED_WILL = auto()
    WITNESSES = auto()  # several packets of another run that agree, with no status


_VACANT = {
    Signal.STATUS: Presence.TALKING,
    Signal.SAME_RUN: Presence.TALKING,
    Signal.OTHER_RUN: Presence.TALKING,
    Signal.MISSED_FAREWELL: Presence.ENDED,
    Signal.MISSED_WILL: Presence.UNKNOWN,
    Signal.WITNESSES: Presence.UNKNOWN,
}
TRANSITIONS: dict[Presence, dict[Signal, Presence]] = {
    Presence.UNKNOWN: _VACANT | {Signal.FAREWELL: Presence.ENDED},
    Presence.TALKING: {
        Signal.STATUS: Presence.TALKING,
        Signal.OTHER_BRANCH: Presence.REFUSED,
        Signal.FAREWELL: Presence.ENDED,
        Signal.LAST_WILL: Presence.UNKNOWN,
        Signal.SILENCE: Presence.SILENT,
    },
    Presence.SILENT: {
        Signal.STATUS: Presence.TALKING,
        Signal.FAREWELL: Presence.ENDED,
        Signal.LAST_WILL: Presence.UNKNOWN,
        Signal.LONG_SILENCE: Presence.UNKNOWN,
        Signal.SAME_RUN: Presence.TALKING,  # the station stays with its run, so a restart need not wait any longer
    },
    Presence.ENDED: _VACANT,
    Presence.REFUSED: {
        Signal.STATUS: Presence.TALKING,
        Signal.FAREWELL: Presence.REFUSED,
        Signal.LAST_WILL: Presence.REFUSED,
        Signal.SAME_RUN: Presence.TALKING,
        Signal.OTHER_RUN: Presence.TALKING,
    },
}


class Holder:
    """The state machine that follows the holder of one craft name."""

    def __init__(self, store: Store) -> None:
        self._store, self.rivals = store, Rivals()
        self.spacecraft = store.ledger.ending if store.ledger else None  # the holder's last status
        self.presence = Presence.ENDED if self.spacecraft else Presence.UNKNOWN
        self.listed_until_s = 0.0  # the holder's list of what it has made is whole up to this mission time
        self._boot_on_the_branch: str | None = None
        self._offline_status: SpacecraftStatus | None = None  # a stranger's, kept in case its run's packets follow
        self._heard_s = self._listening_since_s = self._ticked_s = -math.inf

    @property
    def ending(self) -> SpacecraftStatus | None:
        """The status that lists all that the run has made, if the holder will make no more."""
        status = self.spacecraft
        if not status or self.presence is Presence.REFUSED:
            return None
        return status if self.presence is Presence.ENDED or (status.finished and not status.paused) else None

    @property
    def knows_what_was_made(self) -> bool:
        # A finished spacecraft makes nothing, so its silence hides nothing.
        is_held = self.presence is Presence.SILENT and self.spacecraft is not None and self.spacecraft.finished
        return self.presence is Presence.TALKING or is_held or self.ending is not None

    def tick(self, now_s: float) -> None:
        """Notice a silence. Time in which the station itself was stalled or cut off does not make it a long one."""
        if now_s - self._ticked_s > SILENT_AFTER_S:
            self._listening_since_s = now_s
        self._ticked_s = now_s
        if now_s - self._heard_s >= SILENT_AFTER_S:
            self._move(Signal.SILENCE)
        if now_s - max(self._heard_s, self._listening_since_s) >= GONE_AFTER_S and self._move(Signal.LONG_SILENCE):
            self._amend(online=False)
        self.rivals.forget_old(now_s)

    def hear(self, status: SpacecraftStatus, now_s: float) -> None:
        if self.spacecraft and self.spacecraft.is_same_spacecraft(status):
            if status.run == self._store.run:  # one spacecraft flies one run, so any other is damage
                self._hear_the_holder(status, now_s)
        else:
            self._hear_a_stranger(status, now_s)

    def follow_witnesses(self, run: str) -> None:
        """Move to a run that only its packets speak for, if the state allows it."""
        if run != self._store.run and self._move(Signal.WITNESSES):
            self.spacecraft = None
            self._store.open_run(run)
            self._apply_the_offline_status()

    def may_be_from_a_rival(self, arrival: Arrival, now_s: float) -> bool:
        """Say whether a packet could be a rival's, and unlike the holder's. It names its run, but not its branch."""
        ledger = self._store.ledger
        ours = (self._store.run, ledger.branching.branch if ledger and ledger.branching else None)
        senders = self.rivals.sending(now_s)
        return any(rival.run == arrival.item.run and (rival.run, rival.branch) != ours for rival in senders)

    def _hear_the_holder(self, status: SpacecraftStatus, now_s: float) -> None:
        if status.online:
            self.rivals.note_the_holder()
            self._follow(Signal.STATUS, status, now_s)
        elif status.last_will or self._is_outdated(status):
            # A last will holds the values of long ago; a farewell holds the final ones.
            if self._move(Signal.LAST_WILL):
                self._amend(online=False)
        elif self._move(Signal.FAREWELL):
            self.spacecraft = status

    def _hear_a_stranger(self, status: SpacecraftStatus, now_s: float) -> None:
        ledger, is_same_run = self._store.ledger, status.run == self._store.run
        if status.online and self._follow(Signal.SAME_RUN if is_same_run else Signal.OTHER_RUN, status, now_s):
            self.rivals.note_a_new_holder(status)
            if ledger and is_same_run:
                ledger.check_again()  # a packet damaged since the last check can now be sent again
            return
        self.rivals.hear(status, now_s, is_name_held=self.presence in (Presence.TALKING, Presence.SILENT))
        if not status.online:
            self._offline_status = status
            self._apply_the_offline_status()

    def _apply_the_offline_status(self) -> None:
        """Take a stranger's farewell or last will as that of a start that went unheard, if it is of the open run."""
        status, ledger = self._offline_status, self._store.ledger
        if not status or not ledger or status.run != ledger.key.run:
            return
        self._offline_status = None
        if status.last_will:
            if self._move(Signal.MISSED_WILL):
                self._amend(finished=False, paused=False)
                self._store.note_the_spacecraft()
        elif ledger.is_continued_by(status) and not self._is_outdated(status) and self._move(Signal.MISSED_FAREWELL):
            self.spacecraft = status
            self._store.note_the_spacecraft()

    def _follow(self, signal: Signal, status: SpacecraftStatus, now_s: float) -> bool:
        """Take a live status as the holder's and check it against the archive. Return False if the state forbids it."""
        before, was_refused = self.spacecraft, self.presence is Presence.REFUSED
        if not self._move(signal):
            return False
        ledger = self._store.open_run(status.run)
        same_start = before if before and (before.run, before.boot) == (status.run, status.boot) else None
        # A status gives the clock before that step's packets are made, so it lists all up to the one before.
        self.listed_until_s = same_start.mission_time_s if same_start else 0.0
        self.spacecraft, self._heard_s, self._offline_status = status, now_s, None
        # A spacecraft that we have followed all along has sent only its own packets, whatever status was lost.
        is_followed = same_start is not None and not was_refused
        if is_followed and ledger.branching:
            # One start flies one branch. It is remembered, since a damaged status can pass for another start.
            self._boot_on_the_branch = status.boot
        if not (is_followed or status.boot == self._boot_on_the_branch or ledger.is_continued_by(status)):
            self._move(Signal.OTHER_BRANCH)
            return True
        self._store.note_the_spacecraft()
        if status.branching and not ledger.branching:
            self._store.note_branching(status.branching)
        return True

    def _move(self, signal: Signal) -> bool:
        """Make the transition, and say whether the present state has one for this signal."""
        row = TRANSITIONS[self.presence]
        self.presence = row.get(signal, self.presence)
        return signal in row

    def _is_outdated(self, status: SpacecraftStatus) -> bool:
        return self.spacecraft is not None and status.mission_time_s < self.spacecraft.mission_time_s

    def _amend(self, **changes: bool) -> None:
        self.spacecraft = self.spacecraft and self.spacecraft.model_copy(update=changes)
