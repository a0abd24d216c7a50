"""One craft's ingest: check what has come, store it, and only then acknowledge it."""

import hashlib
import logging
import math
import socket
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from ground_station.archive.database import Archive, RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.arrival import Arrival
from ground_station.ingest.gate import SILENT_AFTER_S, Gate
from ground_station.ingest.inbox import Inbox
from ground_station.ingest.ledger import Ledger, count_packets
from protocol.link.index_set import IndexSet
from protocol.messages import Acknowledgement, SpacecraftStatus
from protocol.streams import Stream, to_ranges
from protocol.topics import Publication, Topics

log = logging.getLogger(__name__)

MESSAGES_PER_STEP = 512  # about what the spacecraft has in flight, so one commit takes a whole burst
_ACKNOWLEDGE_INTERVAL_S = 0.5  # when nothing has come; the spacecraft forgets a station after 5 s
_STALE_MISSION_S = 7200  # twice as long as the guide star is ever in view


class Receiver:
    def __init__(self, archive: Archive, writer: Writer, topics: Topics, gyros: Sequence[int], name: str) -> None:
        self._archive, self._writer, self._topics, self._gyros = archive, writer, topics, list(gyros)
        # The same after a restart, so that the spacecraft does not wait for the station that was.
        whereabouts = repr((socket.gethostname(), archive.path.absolute(), self._gyros, name))
        self.station_id = hashlib.sha256(whereabouts.encode()).hexdigest()[:12]
        self.inbox = Inbox(topics, gyros, writer)
        self.ledger: Ledger | None = None
        self.counts: Counter[str] = Counter()
        self.new_data_s: float | None = None  # when a new packet was last stored
        self._gate = Gate()
        self._uncommitted: dict[tuple[Stream, int], Arrival] = {}
        self._acknowledged_s, self._serial = -math.inf, 0
        self._gate.run = next((key.run for key in reversed(archive.runs()) if key.craft == topics.craft), None)
        self._follow_run()

    @property
    def spacecraft(self) -> SpacecraftStatus | None:
        return self._gate.spacecraft

    @property
    def stored(self) -> Mapping[Stream, IndexSet]:
        return self.ledger.stored if self.ledger else {}

    @property
    def newest_s(self) -> float | None:
        return self.ledger.newest_s if self.ledger else None

    @property
    def missing(self) -> Mapping[Stream, IndexSet]:
        return self.ledger.missing(self.spacecraft) if self.ledger else {}

    @property
    def lacks_nothing(self) -> bool:
        return not self._uncommitted and not any(self.missing.values())

    @property
    def is_complete(self) -> bool:
        """The run has ended, and all of it is stored."""
        return bool(self.spacecraft and self.spacecraft.finished) and self.lacks_nothing

    def step(self, now_s: float) -> list[Publication]:
        """The acknowledgement, if one is due. While the archive cannot be written, nothing is taken in."""
        has_news = not self._writer.failure and self._take_in(now_s)
        self._writer.save(now_s)
        if self._writer.failure:
            return []
        if self.ledger and self._uncommitted:
            self.ledger.enter(self._uncommitted.values())
            self._uncommitted, self.new_data_s = {}, now_s
        if has_news or now_s - self._acknowledged_s >= _ACKNOWLEDGE_INTERVAL_S:
            self._acknowledged_s = now_s
            return self._acknowledgement()
        return []

    def staleness(self, now_s: float) -> str | None:
        """Why the data are stale, if they are."""
        if self.new_data_s is None or self.is_complete:
            return None
        if now_s - self.new_data_s > SILENT_AFTER_S:
            if not self._gate.online(now_s):
                return "no new packets, and the spacecraft is silent"
            if count_packets(self.missing):
                return "the spacecraft is making packets, and none arrives"
        if self.spacecraft and self.spacecraft.mission_time_s - (self.newest_s or 0) > _STALE_MISSION_S:
            return "the newest packet is more than two mission hours old"
        return None

    def _take_in(self, now_s: float) -> bool:
        """Whether the spacecraft should hear from us at once."""
        status_before = self.spacecraft
        believed, refused = self._gate.sort(self._read_inbox(now_s), now_s)
        self._follow_run()
        self._set_aside(refused)
        for arrival in believed:
            self._admit(arrival)
        return bool(believed) or self.spacecraft is not status_before

    def _read_inbox(self, now_s: float) -> list[Arrival]:
        """One step's messages. A status goes straight to the gate, which judges the packets by it."""
        arrivals: list[Arrival] = []
        for _ in range(min(len(self.inbox), MESSAGES_PER_STEP)):
            message = self.inbox.take(now_s)
            if isinstance(message, Arrival):
                arrivals.append(message)
            elif message and arrivals and message.run != self._gate.run:
                self.inbox.put_back(message)  # the old run's last packets go in first
                break
            elif message:
                self._gate.hear(message, now_s)
                self._follow_run()
        return arrivals

    def _set_aside(self, refused: list[tuple[Arrival, str]]) -> None:
        for arrival, reason in refused:
            left_by_an_old_run = not arrival.stream.is_packet and arrival.item.run != self._gate.run
            if not left_by_an_old_run:
                self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _admit(self, arrival: Arrival) -> None:
        stream, index = arrival.stream, arrival.item.index
        if index in self.stored[stream] or (stream, index) in self._uncommitted:
            self._count("duplicated", stream)
            return
        if index < self.stored[stream].stop:
            self._count("recovered", stream)
        self._uncommitted[stream, index] = arrival
        row = (self._topics.craft, arrival.item.run, *stream, index, arrival.start_sample, arrival.payload)
        self._writer.unsaved.packets.append(row)

    def _count(self, counter: str, stream: Stream) -> None:
        if stream.is_packet:
            self.counts[counter] += 1

    def _follow_run(self) -> None:
        if self._gate.run is None or (self.ledger and self.ledger.key.run == self._gate.run):
            return
        key = RunKey(self._topics.craft, self._gate.run)
        self.ledger = Ledger(self._archive, key, self._gyros)
        self._gate.newest_s = max(self._gate.newest_s, self.newest_s or 0)
        self._writer.unsaved.opened.append(key)
        log.info("%s: following run %s, of which the archive has %d packets", *key, count_packets(self.stored))

    def _acknowledgement(self) -> list[Publication]:
        if not self.spacecraft or not self.spacecraft.online:
            return []
        self._serial = max(self._serial + 1, time.time_ns() // 1000)  # from the clock, so it rises across restarts
        acknowledgement = Acknowledgement(
            craft=self._topics.craft,
            run=self.spacecraft.run,
            boot=self.spacecraft.boot,
            station=self.station_id,
            serial=self._serial,
            heard_uptime_s=self.spacecraft.uptime_s,
            gyros=self._gyros,
            stored=to_ranges(self.stored),
            newest_time_s=self.newest_s or 0,
        )
        return [Publication(self._topics.acknowledgement, acknowledgement.to_bytes())]
