"""The order of one craft's ingest: take in what has come, store it, and only then acknowledge it."""

import hashlib
import socket
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.writer import Writer
from ground_station.ingest.acknowledger import Acknowledger
from ground_station.ingest.arrival import Arrival
from ground_station.ingest.completeness import Completeness
from ground_station.ingest.freshness import Freshness
from ground_station.ingest.gate import Gate
from ground_station.ingest.inbox import Inbox
from ground_station.ingest.playback import Playback
from ground_station.ingest.store import Store
from ground_station.ingest.trust import State, Trust
from protocol.messages import SpacecraftStatus
from protocol.streams import from_ranges
from protocol.topics import Publication, Topics

MESSAGES_PER_STEP = 512  # about what the spacecraft has in flight, so one commit takes a whole burst
OTHER_BRANCH = "the spacecraft has had other commands than the stored part of this run"


class Receiver:
    def __init__(self, archive: Archive, writer: Writer, topics: Topics, gyros: Sequence[int], name: str) -> None:
        # The same after a restart, so that the spacecraft does not wait for a station that has gone.
        whereabouts = repr((socket.gethostname(), archive.path.absolute(), list(gyros), name))
        self.station_id = hashlib.sha256(whereabouts.encode()).hexdigest()[:12]
        self.inbox = Inbox(topics, gyros, writer)
        self.store = Store(archive, writer, topics.craft, gyros)
        self.trust = Trust(self.store)
        self.completeness = Completeness(self.store, self.trust)
        self.freshness = Freshness(self.store.stored, self.store.newest_s)
        self.playback = Playback(self.trust)
        self._writer, self._gate, self._run = writer, Gate(self.store, self.trust), self.store.run
        self._acknowledger = Acknowledger(self.store, self.trust, topics, gyros, self.station_id)

    def step(self, now_s: float, *, behind: bool = False) -> list[Publication]:
        """Take in and store what has come, and return the acknowledgements that are due.

        They go on while the archive cannot be written. If it has gone, `ArchiveLost` is raised before any is made.
        """
        self.store.check_file()
        self.trust.tick(now_s)
        has_news, was_checking = self._take_in(now_s), self.store.is_checking
        self.store.check_some_packets()
        if self.trust.state is not State.REFUSED:  # a refused spacecraft adds nothing to the stored run
            self.store.note_ending(self.trust.ending)
        self.store.commit(now_s)
        self.completeness.tick(now_s)
        has_news |= was_checking and not self.store.is_checking
        return self._acknowledger.due(now_s, has_news=has_news, behind=behind)

    def _take_in(self, now_s: float) -> bool:
        """Take one step's messages in order, and say whether the spacecraft should be answered at once."""
        status_before, has_packets = self.trust.spacecraft, False
        arrivals: list[Arrival] = []
        for _ in range(min(len(self.inbox), MESSAGES_PER_STEP)):
            message = self.inbox.take(now_s)
            if isinstance(message, Arrival):
                arrivals.append(message)
            elif message:
                # Earlier packets go first, unless no spacecraft is talking and this status can vouch for them.
                if self.trust.state in (State.TALKING, State.REFUSED) or message.run != self.store.run:
                    has_packets, arrivals = self._admit(arrivals, now_s) or has_packets, []
                self._hear(message, now_s)
        return self._admit(arrivals, now_s) or has_packets or self.trust.spacecraft is not status_before

    def _hear(self, status: SpacecraftStatus, now_s: float) -> None:
        self.trust.hear(status, now_s)
        self._follow_run()
        if self.trust.spacecraft is status and self.trust.state is State.TALKING:
            self.freshness.hear(status)

    def _admit(self, arrivals: list[Arrival], now_s: float) -> bool:
        arrivals = [arrival for arrival in arrivals if not self.trust.may_be_from_a_rival(arrival, now_s)]
        if self.trust.state is State.REFUSED:
            self._set_aside([(arrival, OTHER_BRANCH) for arrival in arrivals])
            return False
        believed, refused = self._gate.sort(arrivals, now_s)
        self._follow_run()
        self._set_aside(refused)
        spacecraft = self.trust.spacecraft
        downlinked = from_ranges(spacecraft.downlinked) if spacecraft and believed else {}
        for arrival in believed:
            stream, index = arrival.stream, arrival.item.index
            is_overtaken = index < self.store.stored[stream].stop and not (spacecraft and spacecraft.recorder)
            self.freshness.arrived(arrival)
            self.playback.arrived(arrival)
            self.store.admit(arrival, is_overdue=is_overtaken or index in downlinked.get(stream, ()))
        return bool(believed)

    def _set_aside(self, refused: list[tuple[Arrival, str]]) -> None:
        for arrival, reason in refused:
            left_by_an_old_run = not arrival.stream.is_packet and arrival.item.run != self.store.run
            if not left_by_an_old_run and arrival.item.run not in self.trust.rivals.runs:
                self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _follow_run(self) -> None:
        if self._run != self.store.run:
            self._run, self.freshness = self.store.run, Freshness(self.store.stored, self.store.newest_s)
