"""The order of one craft's ingest: take in what has come, store it, and only then acknowledge it."""

import hashlib
import math
import socket
import time
from collections.abc import Sequence
from typing import Any

from ground_station.archive.database import Archive
from ground_station.archive.writer import Writer
from ground_station.ingest.freshness import Freshness
from ground_station.ingest.gate import Gate
from ground_station.ingest.holder import Holder, Presence
from ground_station.ingest.inbox import Arrival, Inbox
from ground_station.ingest.intake import Basis, Intake, Watermark
from ground_station.ingest.playback import Playback
from ground_station.ingest.store import Store
from protocol.messages import Acknowledgement, SpacecraftStatus, wall_clock_utc
from protocol.messages.status import SILENT_AFTER_S
from protocol.streams import from_ranges, to_ranges
from protocol.topics import Publication, Topics

MESSAGES_PER_STEP = 512  # about what the spacecraft has in flight, so one commit takes a whole burst
OTHER_BRANCH = "the spacecraft has had other commands than the stored part of this run"
_ACKNOWLEDGE_S = 0.5  # when nothing has come; the spacecraft stops waiting for a prompt station after 5 s
# The spacecraft resends what it sent before the echoed uptime and is not stored, so an uptime of zero asks for nothing.
_NO_RESENDS_S = 0.0


class Receiver:
    """One craft's ingest. Messages go into `inbox`, and `intake` says where it stood after its last step."""

    def __init__(self, archive: Archive, writer: Writer, topics: Topics, gyros: Sequence[int], name: str) -> None:
        # The same after a restart, so that the spacecraft does not wait for a station that has gone.
        whereabouts = repr((socket.gethostname(), archive.path.absolute(), list(gyros), name))
        self.station_id = hashlib.sha256(whereabouts.encode()).hexdigest()[:12]
        self.inbox = Inbox(topics, gyros, writer)
        self._writer, self.store = writer, Store(writer, topics.craft, gyros)
        self._holder = Holder(self.store)
        self._gate, self.playback = Gate(self.store, self._holder), Playback(self._holder)
        self._topics, self._gyros = topics, list(gyros)
        self._acknowledged_s, self._serial = -math.inf, 0
        self._run, self._freshness = self.store.run, Freshness(self.store.stored, self.store.newest_s)
        self._watermark, self._started_s, self._removed_rows = Watermark(archive), math.inf, 0
        self.intake = self._stock(has_waited=False)

    def reconnected(self) -> None:
        self._freshness.reconnected()

    def step(self, now_s: float, *, behind: bool) -> list[Publication]:
        """Take in and store what has come, bring `intake` up to date, and return the acknowledgements that are due.

        They go on while the archive cannot be written. If it has gone, `ArchiveLost` is raised before any is made.
        """
        self.store.check_file()
        self._holder.tick(now_s)
        has_news = self._take_in(now_s)
        has_news |= self.store.check_some_packets()
        if self._holder.presence is not Presence.REFUSED:  # a refused spacecraft adds nothing to the stored run
            self.store.note_ending(self._holder.ending)
        self.store.commit(now_s)
        self._started_s = min(self._started_s, now_s)
        intake = self._stock(has_waited=now_s - self._started_s >= SILENT_AFTER_S)
        if intake.basis != self.intake.basis:
            self._watermark = Watermark(self._writer.archive)
        self.intake = self._watermark.mark(intake, now_s)
        return self._acknowledgements(now_s, has_news=has_news, behind=behind)

    def _stock(self, *, has_waited: bool) -> Intake:
        store, holder, ledger, writer = self.store, self._holder, self.store.ledger, self._writer
        recorded, missing = ledger.lacking(holder.spacecraft) if ledger else ({}, {})
        # Packets that no spacecraft has ever spoken for are all that there is to know of their run.
        has_no_spacecraft = ledger is not None and not ledger.was_heard and has_waited
        if not writer.unsaved.damaged:
            self._removed_rows = writer.damaged_count
        return Intake(
            basis=Basis(ledger.key, self._removed_rows) if ledger else None,
            spacecraft=holder.spacecraft,
            presence=holder.presence,
            rival=holder.rivals.clashing,
            stored=store.stored,
            recorded=recorded,
            missing=missing,
            knows_what_was_made=holder.knows_what_was_made or has_no_spacecraft,
            listed_until_s=holder.listed_until_s,
            unread=len(self.inbox),
            unchecked=store.unchecked_count,
            newest_s=store.newest_s,
            new_data_s=store.new_data_s,
            has_waited=has_waited,
            staleness=self._freshness.staleness,
            staleness_changes=self._freshness.take_changes(),
            counts={**store.counts, "damaged": writer.damaged_count, "corrupt": writer.set_aside_count},
        )

    def _take_in(self, now_s: float) -> bool:
        """Take one step's messages in order, and say whether the spacecraft should be answered at once."""
        status_before, has_packets = self._holder.spacecraft, False
        arrivals: list[Arrival] = []
        for _ in range(min(len(self.inbox), MESSAGES_PER_STEP)):
            message = self.inbox.take(now_s)
            if isinstance(message, Arrival):
                arrivals.append(message)
            elif message:
                # Earlier packets go first, unless no spacecraft is talking and this status can vouch for them.
                if self._holder.presence in (Presence.TALKING, Presence.REFUSED) or message.run != self.store.run:
                    has_packets, arrivals = self._admit(arrivals, now_s) or has_packets, []
                self._hear(message, now_s)
        return self._admit(arrivals, now_s) or has_packets or self._holder.spacecraft is not status_before

    def _hear(self, status: SpacecraftStatus, now_s: float) -> None:
        self._holder.hear(status, now_s)
        self._follow_run()
        if self._holder.spacecraft is status and self._holder.presence is Presence.TALKING:
            self._freshness.hear(status)

    def _admit(self, arrivals: list[Arrival], now_s: float) -> bool:
        arrivals = [arrival for arrival in arrivals if not self._holder.may_be_from_a_rival(arrival, now_s)]
        if self._holder.presence is Presence.REFUSED:
            self._set_aside([(arrival, OTHER_BRANCH) for arrival in arrivals])
            return False
        believed, refused = self._gate.sort(arrivals, now_s)
        self._follow_run()
        self._set_aside(refused)
        spacecraft = self._holder.spacecraft
        downlinked = from_ranges(spacecraft.downlinked) if spacecraft and believed else {}
        for arrival in believed:
            stream, index = arrival.stream, arrival.item.index
            is_overtaken = index < self.store.stored[stream].stop and not (spacecraft and spacecraft.recorder)
            self._freshness.arrived(arrival)
            self.playback.arrived(arrival)
            self.store.admit(arrival, is_overdue=is_overtaken or index in downlinked.get(stream, ()))
        return bool(believed)

    def _set_aside(self, refused: list[tuple[Arrival, str]]) -> None:
        for arrival, reason in refused:
            left_by_an_old_run = not arrival.stream.is_packet and arrival.item.run != self.store.run
            if not left_by_an_old_run and arrival.item.run not in self._holder.rivals.runs:
                self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _follow_run(self) -> None:
        if self._run != self.store.run:
            self._run, self._freshness = self.store.run, Freshness(self.store.stored, self.store.newest_s)

    def _acknowledgements(self, now_s: float, *, has_news: bool, behind: bool) -> list[Publication]:
        """Tell the followed spacecraft what the archive holds, and any rival why the station takes none of its run."""
        publications = []
        if has_news or now_s - self._acknowledged_s >= _ACKNOWLEDGE_S:
            self._acknowledged_s = now_s
            publications += self._acknowledge_the_holder(behind)
        for rival in self._holder.rivals.take_unanswered():
            holder = "talking" if rival.clashes else "silent"
            nothing = {"heard_uptime_s": _NO_RESENDS_S, "stored": [], "newest_time_s": 0}
            publications.append(self._acknowledge(rival.status, other_spacecraft=holder, **nothing))
        return publications

    def _acknowledge_the_holder(self, behind: bool) -> list[Publication]:
        spacecraft, ledger, cannot_store = self._holder.spacecraft, self.store.ledger, self.store.cannot_write
        if not spacecraft or not spacecraft.online or not ledger:
            return []
        acknowledgement = self._acknowledge(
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

    def _acknowledge(self, spacecraft: SpacecraftStatus, **fields: Any) -> Publication:
        self._serial = max(self._serial + 1, time.time_ns() // 1000)  # from the clock, so it rises across restarts
        acknowledgement = Acknowledgement(
            craft=self._topics.craft,
            published_utc=wall_clock_utc(),
            run=spacecraft.run,
            boot=spacecraft.boot,
            station=self.station_id,
            serial=self._serial,
            gyros=self._gyros,
            **fields,
        )
        return Publication(self._topics.acknowledgement, acknowledgement.to_bytes())
