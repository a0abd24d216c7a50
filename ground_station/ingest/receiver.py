"""One craft's ingest: check what has come, store it, and only then acknowledge it."""

import hashlib
import logging
import math
import socket
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, PacketRow, RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.arrival import Arrival
from ground_station.ingest.freshness import NONE_ARRIVES, Freshness
from ground_station.ingest.gate import SILENT_AFTER_S, Gate
from ground_station.ingest.inbox import Inbox
from ground_station.ingest.ledger import Ledger, count_packets
from protocol.link.index_set import IndexSet
from protocol.messages import Acknowledgement, SpacecraftStatus
from protocol.streams import Stream, to_ranges
from protocol.topics import Publication, Topics

log = logging.getLogger(__name__)

MESSAGES_PER_STEP = 512  # about what the spacecraft has in flight, so one commit takes a whole burst
_ACKNOWLEDGE_INTERVAL_S = 0.5  # when nothing has come; the spacecraft forgets a prompt station after 5 s
_OTHER_BRANCH = "the spacecraft has had other commands than the stored part of this run"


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
        self.freshness = Freshness({}, None)
        self._gate, self._is_other_branch, self._lacked_nothing_s = Gate(), False, -math.inf
        self._boot_on_the_branch: str | None = None
        self._uncommitted: dict[tuple[Stream, int], Arrival] = {}
        self._last_conflict: dict[Stream, bytes] = {}
        self._foreign_writes_checked = archive.foreign_writes
        self._started_s, self._acknowledged_s, self._serial = math.inf, -math.inf, 0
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
        return not self._uncommitted and not self._is_other_branch and not any(self.missing.values())

    @property
    def is_complete(self) -> bool:
        """The clock has stopped, and all that was made is stored."""
        return bool(self.spacecraft and (self.spacecraft.finished or self.spacecraft.paused)) and self.lacks_nothing

    @property
    def has_ended(self) -> bool:
        return self.is_complete and not (self.spacecraft and self.spacecraft.paused)

    def step(self, now_s: float, *, behind: bool = False) -> list[Publication]:
        """The acknowledgement, if one is due. While the archive cannot be written, nothing is taken in.

        Raises `ArchiveLost`, before anything more is acknowledged.
        """
        self._started_s = min(self._started_s, now_s)
        self._check_archive()
        has_news = not self._writer.failure and self._take_in(now_s)
        self.set_aside_damaged(self._archive.take_damage())
        self._writer.save(now_s)
        self._check_archive()
        if self._writer.failure:
            return []
        if self.ledger and self._uncommitted:
            self.ledger.enter(self._uncommitted.values())
            self._uncommitted, self.new_data_s = {}, now_s
        if self.lacks_nothing:
            self._lacked_nothing_s = now_s
        if has_news or now_s - self._acknowledged_s >= _ACKNOWLEDGE_INTERVAL_S:
            self._acknowledged_s = now_s
            return self._acknowledgement(behind)
        return []

    def set_aside_damaged(self, damaged: Iterable[Damage]) -> None:
        for damage in damaged:
            self._writer.set_aside_damaged(damage)
            if self.ledger and damage.key == self.ledger.key and damage.packet:
                self.ledger.forget(*damage.packet)

    def still_to_come(self, now_s: float) -> tuple[Mapping[Stream, IndexSet], float]:
        """The packets that are known to be on their way, and the mission time after which there may be others."""
        if self.ledger and self.spacecraft:
            return self.ledger.awaited(self.spacecraft), self._gate.listed_until_s(now_s)
        may_yet_speak = now_s - self._started_s < SILENT_AFTER_S
        return {}, -math.inf if may_yet_speak else math.inf

    def staleness(self, now_s: float) -> str | None:
        """Why the data are stale, if they are. Only a silence is judged by the wall clock."""
        if self._is_other_branch:
            return _OTHER_BRANCH
        if self.has_ended:
            return None
        if self.new_data_s is not None and now_s - self.new_data_s > SILENT_AFTER_S:
            # A test that holds the clock may also block the loop that the spacecraft runs on.
            if not self._gate.online(now_s) and not (self.is_complete and self.spacecraft and self.spacecraft.finished):
                return "no new packets, and the spacecraft is silent"
            if count_packets(self.missing) and now_s - self._lacked_nothing_s > SILENT_AFTER_S:
                return NONE_ARRIVES
        return self.freshness.reason

    def _take_in(self, now_s: float) -> bool:
        """One step's messages, in their order. Returns whether the spacecraft should hear from us at once."""
        status_before, has_packets = self.spacecraft, False
        arrivals: list[Arrival] = []
        for _ in range(min(len(self.inbox), MESSAGES_PER_STEP)):
            message = self.inbox.take(now_s)
            if isinstance(message, Arrival):
                arrivals.append(message)
            elif message and (arrivals or self._uncommitted) and self._is_a_change(message):
                self.inbox.put_back(message)  # what came before it is committed first
                break
            elif message:
                if self.spacecraft:  # otherwise the packets are judged by this first status
                    has_packets, arrivals = self._admit_all(arrivals, now_s) or has_packets, []
                self._hear(message, now_s)
        return self._admit_all(arrivals, now_s) or has_packets or self.spacecraft is not status_before

    def _is_a_change(self, status: SpacecraftStatus) -> bool:
        known = self.spacecraft
        return status.run != self._gate.run or bool(known and known.branch != status.branch)

    def _hear(self, status: SpacecraftStatus, now_s: float) -> None:
        before = self.spacecraft
        self._gate.hear(status, now_s)
        self._follow_run()
        if self.spacecraft is not status or not status.online or not self.ledger:
            return
        # A spacecraft that we have followed all along has sent only its own packets, whatever status was lost.
        is_followed = before is not None and before.boot == status.boot and not self._is_other_branch
        if is_followed and self.ledger.branching:
            # One start flies one branch. It is remembered, since a damaged status can pass for another start.
            self._boot_on_the_branch = status.boot
        is_trusted = is_followed or status.boot == self._boot_on_the_branch
        self._is_other_branch = not is_trusted and not self.ledger.is_continued_by(status)
        if self._is_other_branch:
            return
        if status.branching and not self.ledger.branching:
            self.ledger.branching = status.branching
            self._writer.unsaved.branches.append((self.ledger.key, self.ledger.branching))
        self.freshness.hear(status)

    def _admit_all(self, arrivals: list[Arrival], now_s: float) -> bool:
        if self._is_other_branch:
            self._set_aside([(arrival, _OTHER_BRANCH) for arrival in arrivals])
            return False
        believed, refused = self._gate.sort(arrivals, now_s)
        self._follow_run()
        self._set_aside(refused)
        for arrival in believed:
            self.freshness.arrived(arrival)
            self._admit(arrival)
        return bool(believed)

    def _set_aside(self, refused: list[tuple[Arrival, str]]) -> None:
        for arrival, reason in refused:
            left_by_an_old_run = not arrival.stream.is_packet and arrival.item.run != self._gate.run
            if not left_by_an_old_run:
                self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _admit(self, arrival: Arrival) -> None:
        stream, index = arrival.stream, arrival.item.index
        held = self._held(stream, index)
        if held and not _same(held, arrival):
            self._note_conflict(arrival)
        elif held or index in self.stored[stream]:  # a pruned packet is stored, and no longer held
            self._count("duplicated", stream)
        else:
            if index < self.stored[stream].stop:
                self._count("recovered", stream)
            self._uncommitted[stream, index] = arrival
            self._writer.unsaved.packets.append((self._topics.craft, arrival.item, arrival.payload))

    def _held(self, stream: Stream, index: int) -> Arrival | PacketRow | None:
        if not self.ledger or index not in self.stored[stream]:
            return self._uncommitted.get((stream, index))
        rows = self._archive.packets(self.ledger.key, stream, IndexSet.of([index]))
        self.set_aside_damaged(self._archive.take_damage())
        return rows[0] if rows else None

    def _note_conflict(self, arrival: Arrival) -> None:
        """The first stays. A retained message comes again every few seconds, and is one conflict."""
        if self._last_conflict.get(arrival.stream) != arrival.payload:
            self._last_conflict[arrival.stream] = arrival.payload
            self.counts["conflicts"] += 1
            reason = f"conflict: it differs from the {arrival.stream.kind} stored under index {arrival.item.index}"
            self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _check_archive(self) -> None:
        self._archive.check_file()
        if self._archive.foreign_writes != self._foreign_writes_checked:
            self._foreign_writes_checked = self._archive.foreign_writes
            if self.ledger and not self.ledger.is_held_by(self._archive):
                self._archive.overwritten()

    def _count(self, counter: str, stream: Stream) -> None:
        if stream.is_packet:
            self.counts[counter] += 1

    def _follow_run(self) -> None:
        if self._gate.run is None or (self.ledger and self.ledger.key.run == self._gate.run):
            return
        key = RunKey(self._topics.craft, self._gate.run)
        self.ledger = Ledger(self._archive, key, self._gyros)
        self.set_aside_damaged(self._archive.take_damage())
        self.freshness, self._is_other_branch = Freshness(self.stored, self.newest_s), False
        self._gate.newest_s = max(self._gate.newest_s, self.newest_s or 0)
        self._writer.unsaved.opened.append(key)
        log.info("%s: following run %s, of which the archive has %d packets", *key, count_packets(self.stored))

    def _acknowledgement(self, behind: bool) -> list[Publication]:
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
            behind=behind,
            branch=self.ledger.branching.branch if self.ledger and self.ledger.branching else None,
            other_branch=self._is_other_branch,
        )
        return [Publication(self._topics.acknowledgement, acknowledgement.to_bytes())]


def _same(held: Arrival | PacketRow, arrival: Arrival) -> bool:
    """JSON can spell the same values in several ways. A packet cannot."""
    return held.payload == arrival.payload if arrival.stream.is_packet else held.item == arrival.item
