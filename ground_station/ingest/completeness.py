"""How much of the run a station has: the ledger, compared with what the spacecraft says that it has made."""

import math
from collections.abc import Mapping

from ground_station.ingest.store import Store
from ground_station.ingest.trust import State, Trust
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.link.index_set import IndexSet
from protocol.link.presence import SILENT_AFTER_S
from protocol.streams import Stream


class Completeness:
    def __init__(self, store: Store, trust: Trust) -> None:
        self._store, self._trust = store, trust
        self._started_s, self.expected_nothing_s = math.inf, -math.inf
        self.has_waited = False  # it has listened for as long as a live spacecraft may stay silent

    @property
    def lacking(self) -> Mapping[Stream, IndexSet]:
        """The packets that were made and are not stored."""
        return self._store.ledger.lacking(self._trust.spacecraft) if self._store.ledger else {}

    @property
    def recorded(self) -> Mapping[Stream, IndexSet]:
        """The lacking packets that wait in the spacecraft's recorder."""
        ledger, spacecraft = self._store.ledger, self._trust.spacecraft
        if not ledger or not spacecraft or not spacecraft.recorder:
            return {}
        made, downlinked = ledger.not_stored(spacecraft.made), ledger.not_stored(spacecraft.downlinked)
        return {stream: indices - downlinked[stream] for stream, indices in made.items()}

    @property
    def missing(self) -> Mapping[Stream, IndexSet]:
        """The lacking packets that should have come by now."""
        recorded = self.recorded
        return {stream: lacking - recorded.get(stream, IndexSet()) for stream, lacking in self.lacking.items()}

    @property
    def misses_nothing(self) -> bool:
        """All that should have come is stored."""
        is_committed = not (self._store.ledger and self._store.ledger.uncommitted)
        return is_committed and self._trust.state is not State.REFUSED and not any(self.missing.values())

    @property
    def lacks_nothing(self) -> bool:
        """All that is known to have been made is stored."""
        return self.misses_nothing and not any(self.recorded.values())

    @property
    def has_everything(self) -> bool:
        """All that has been made is stored and checked, and the station is in a position to know."""
        ledger = self._store.ledger
        # Packets that no spacecraft has ever spoken for are all that there is to know of their run.
        has_no_spacecraft = ledger is not None and not ledger.was_heard and self.has_waited
        can_know = self._trust.knows_what_was_made or has_no_spacecraft
        return can_know and not self._store.is_checking and self.lacks_nothing

    @property
    def is_complete(self) -> bool:
        """The clock has stopped, and all that was made is stored."""
        spacecraft = self._trust.spacecraft
        return bool(spacecraft and (spacecraft.finished or spacecraft.paused)) and self.lacks_nothing

    def tick(self, now_s: float) -> None:
        self._started_s = min(self._started_s, now_s)
        self.has_waited = now_s - self._started_s >= SILENT_AFTER_S
        if self.misses_nothing or (self._trust.spacecraft and not self._trust.spacecraft.in_contact):
            self.expected_nothing_s = now_s

    def still_to_come(self, now_s: float) -> tuple[Mapping[Stream, IndexSet], float]:
        """Return the packets known to be on their way, and the mission time after which there may be others."""
        ledger, spacecraft = self._store.ledger, self._trust.spacecraft
        if not ledger or not spacecraft:
            may_yet_speak = now_s - self._started_s < SILENT_AFTER_S
            return {}, -math.inf if may_yet_speak else math.inf
        is_making_more = self._trust.state is State.TALKING and not spacecraft.finished
        listed_until_s = self._trust.listed_until_s - STRETCH_SAMPLES / SAMPLE_RATE_HZ
        until_s = min(listed_until_s if is_making_more else math.inf, spacecraft.recorded_since_s)
        return ledger.not_stored(spacecraft.downlinked), until_s
