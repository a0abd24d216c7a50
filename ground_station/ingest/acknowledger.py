"""Telling each spacecraft what the archive holds of its run, or why the station takes none of it."""

import math
import time
from collections.abc import Sequence
from typing import Any

from ground_station.ingest.holder import Holder, Presence
from ground_station.ingest.store import Store
from protocol.messages import Acknowledgement, SpacecraftStatus, wall_clock_utc
from protocol.streams import to_ranges
from protocol.topics import Publication, Topics

_INTERVAL_S = 0.5  # when nothing has come; the spacecraft stops waiting for a prompt station after 5 s
# The spacecraft resends what it sent before the echoed uptime and is not stored, so an uptime of zero asks for nothing.
_NO_RESENDS_S = 0.0


class Acknowledger:
    def __init__(self, store: Store, holder: Holder, topics: Topics, gyros: Sequence[int], station_id: str) -> None:
        self._store, self._holder, self._topics = store, holder, topics
        self._gyros, self._station_id = list(gyros), station_id
        self._sent_s, self._serial = -math.inf, 0

    def due(self, now_s: float, *, has_news: bool, behind: bool) -> list[Publication]:
        """Return the acknowledgements that are due, to the followed spacecraft and to any rival."""
        publications = []
        if has_news or now_s - self._sent_s >= _INTERVAL_S:
            self._sent_s = now_s
            publications += self._to_the_holder(behind)
        for rival in self._holder.rivals.take_unanswered():
            holder = "talking" if rival.clashes else "silent"
            nothing = {"heard_uptime_s": _NO_RESENDS_S, "stored": [], "newest_time_s": 0}
            publications.append(self._to(rival.status, other_spacecraft=holder, **nothing))
        return publications

    def _to_the_holder(self, behind: bool) -> list[Publication]:
        spacecraft, ledger, cannot_store = self._holder.spacecraft, self._store.ledger, self._store.cannot_write
        if not spacecraft or not spacecraft.online or not ledger:
            return []
        acknowledgement = self._to(
            spacecraft,
            heard_uptime_s=_NO_RESENDS_S if cannot_store else spacecraft.uptime_s,
            stored=to_ranges(ledger.checked),
            unchecked=to_ranges({stream: indices for stream, indices in ledger.unchecked.items() if indices}),
            newest_time_s=ledger.newest_s or 0,
            behind=behind,
            cannot_store=cannot_store,
            branch=ledger.branching.branch if ledger.branching else None,
            other_branch=self._holder.presence is Presence.REFUSED,
        )
        return [acknowledgement]

    def _to(self, spacecraft: SpacecraftStatus, **fields: Any) -> Publication:
        self._serial = max(self._serial + 1, time.time_ns() // 1000)  # from the clock, so it rises across restarts
        acknowledgement = Acknowledgement(
            craft=self._topics.craft,
            published_utc=wall_clock_utc(),
            run=spacecraft.run,
            boot=spacecraft.boot,
            station=self._station_id,
            serial=self._serial,
            gyros=self._gyros,
            **fields,
        )
        return Publication(self._topics.acknowledgement, acknowledgement.to_bytes())
