"""Whether the data are stale, judged in mission time and in the order of the link.

Each status follows the packets that it lists. So the results are the same at any speed, and need no timer.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ground_station.ingest.inbox import Arrival
from protocol.messages import Cause, SpacecraftStatus
from protocol.messages.status import STALE_AFTER_MISSION_S
from protocol.streams import IndexSet, Stream, from_ranges

LOST_IN_A_ROW = 32  # more than a link delays; one that loses half of its packets does this once in 4 × 10⁹


class Staleness(NamedTuple):
    cause: Cause
    detail: str


NONE_ARRIVES = Staleness("link", "the spacecraft is making packets, and none arrives")
_EMPTY_PASS = Staleness("link", "the last pass brought no packets")
_TOO_OLD = "the newest packet is more than two mission hours old"


class Change(NamedTuple):
    """A change of staleness: the new value, and its time on the mission clock."""

    staleness: Staleness | None
    clock_s: float


class Freshness:
    def __init__(self, stored: Mapping[Stream, IndexSet], newest_s: float | None) -> None:
        self._stops = {stream: indices.stop for stream, indices in stored.items() if stream.is_packet}
        self._newest_s = newest_s
        self._first_clock_s: float | None = None
        self._clock_s = self._listed_until_s = 0.0
        self._due_until_s = 0.0  # what was made after this is not expected yet, since it waits for a pass
        self._last_arrival_s = newest_s or 0.0  # on the mission clock
        self._has_had_an_empty_pass = False
        self._outstanding = 0
        self._listed_before: tuple[str, int] | None = None  # the boot, and what was outstanding at the last arrival
        self._lost_in_a_row = self._statuses_heard = 0
        self._can_tell = False  # a restarted station that lacks packets must first see whether they come
        self.staleness: Staleness | None = None
        self._changes: list[Change] = []

    def reconnected(self) -> None:
        """Start counting statuses again. What was sent while the station was away says nothing of the link now."""
        self._statuses_heard = 0

    def hear(self, status: SpacecraftStatus) -> None:
        made = from_ranges(status.downlinked)
        outstanding = sum(len(made.get(s, IndexSet()) - IndexSet([(0, stop)])) for s, stop in self._stops.items())
        # The first may be the broker's retained one. The second then lists packets from before we listened.
        self._statuses_heard += 1
        if self._statuses_heard <= 2 or not self._listed_before or self._listed_before[0] != status.boot:
            self._listed_before = status.boot, outstanding - self._lost_in_a_row
        self._lost_in_a_row, self._outstanding = outstanding - self._listed_before[1], outstanding
        # A status gives the clock before that step's packets are made, so it lists all up to the one before.
        self._listed_until_s, self._clock_s = self._clock_s or status.mission_time_s, status.mission_time_s
        if self._first_clock_s is None:
            self._first_clock_s = status.mission_time_s
        self._can_tell |= not outstanding
        self._due_until_s = min(status.last_contact_s, status.recorded_since_s)
        self._has_had_an_empty_pass |= self._was_the_last_pass_empty(status)
        self._judge(min(self._listed_until_s, self._clock_s))

    def arrived(self, arrival: Arrival) -> None:
        if arrival.stream.is_packet:
            self._stops[arrival.stream] = max(self._stops[arrival.stream], arrival.item.index + 1)
            self._newest_s = max(self._newest_s or 0, arrival.time_s)
            self._listed_before, self._lost_in_a_row, self._can_tell = None, 0, True
            self._last_arrival_s, self._has_had_an_empty_pass = max(self._clock_s, arrival.time_s), False
            is_live = arrival.time_s > self._listed_until_s
            self._judge(arrival.time_s if is_live else self._clock_s)

    def take_changes(self) -> tuple[Change, ...]:
        changes, self._changes = tuple(self._changes), []
        return changes

    def _was_the_last_pass_empty(self, status: SpacecraftStatus) -> bool:
        """Say whether the last pass brought nothing, although there was something to bring."""
        last_pass_s = status.recorder and status.recorder.plan.last_pass_s(status.mission_time_s)
        if status.in_contact or not last_pass_s or self._last_arrival_s >= last_pass_s[0]:
            return False
        if (self._first_clock_s or 0) > last_pass_s[0]:  # the station was away, and may have been there at the time
            return self._outstanding >= LOST_IN_A_ROW
        return self._outstanding > 0 or status.has_a_backlog

    def _judge(self, clock_s: float) -> None:
        since_s = (self._first_clock_s or 0) if self._newest_s is None else self._newest_s
        before, staleness = self.staleness, None
        if self._lost_in_a_row >= LOST_IN_A_ROW:
            staleness = NONE_ARRIVES
        elif self._has_had_an_empty_pass:
            staleness = _EMPTY_PASS
        elif self._can_tell and self._due_until_s - since_s > STALE_AFTER_MISSION_S:
            # After a long outage the oldest packets come first, and the link is still the cause.
            is_catching_up = before and before.cause == "link" and self._outstanding
            staleness = Staleness("link" if is_catching_up else "no_data", _TOO_OLD)
            clock_s = max(clock_s, since_s + STALE_AFTER_MISSION_S)
        if staleness != before:
            self.staleness = staleness
            self._changes.append(Change(staleness, clock_s))
