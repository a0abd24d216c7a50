"""Keeping one craft's packets in the archive: each once, and the ledger true to what is on the disk."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, PacketRow, RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.inbox import Arrival
from ground_station.ingest.ledger import Ledger
from protocol.messages import Branching, SpacecraftStatus
from protocol.streams import IndexSet, Stream, count_packets

log = logging.getLogger(__name__)

MAX_UNSAVED = 4096  # bounds the memory while the archive cannot be written; the spacecraft resends the rest
_CHECKED_PER_STEP = 512  # as much work as taking in a burst, so the station is heard as usual meanwhile


class Store:
    def __init__(self, archive: Archive, writer: Writer, craft: str, gyros: Sequence[int]) -> None:
        self._archive, self._writer, self._craft, self._gyros = archive, writer, craft, gyros
        self.ledger: Ledger | None = None
        self.counts: Counter[str] = Counter()
        self.new_data_s: float | None = None  # when a new packet was last stored
        self._last_conflict: dict[Stream, bytes] = {}
        self._foreign_writes_checked = archive.foreign_writes
        if last := next((key for key in reversed(archive.runs()) if key.craft == craft), None):
            self.open_run(last.run)

    @property
    def run(self) -> str | None:
        return self.ledger.key.run if self.ledger else None

    @property
    def stored(self) -> Mapping[Stream, IndexSet]:
        return self.ledger.stored if self.ledger else {}

    @property
    def newest_s(self) -> float | None:
        return self.ledger.newest_s if self.ledger else None

    @property
    def unchecked_count(self) -> int:
        return sum(map(len, self.ledger.unchecked.values())) if self.ledger else 0

    @property
    def cannot_write(self) -> bool:
        return self._writer.failure is not None

    def open_run(self, run: str) -> Ledger:
        """Follow this run, and return its ledger. What an earlier run has left uncommitted is still written."""
        if self.ledger and self.ledger.key.run == run:
            return self.ledger
        key, unsaved = RunKey(self._craft, run), self._writer.unsaved
        self.ledger = Ledger(self._archive, key, self._gyros)
        self.ledger.branching = dict(unsaved.branches).get(key, self.ledger.branching)
        self.ledger.ending = unsaved.endings.get(key, self.ledger.ending)
        self.ledger.was_heard |= key in unsaved.heard
        self.set_aside_damaged()
        unsaved.opened = [*(other for other in unsaved.opened if other != key), key]
        log.info("%s: following run %s, of which the archive has %d packets", *key, count_packets(self.stored))
        return self.ledger

    def note_branching(self, branching: Branching) -> None:
        assert self.ledger
        self.ledger.branching = branching
        self._writer.unsaved.branches.append((self.ledger.key, branching))

    def note_the_spacecraft(self) -> None:
        """Remember that the run has a spacecraft. From now on only that can say when the run is whole."""
        assert self.ledger
        if not self.ledger.was_heard:
            self.ledger.was_heard = True
            self._writer.unsaved.heard.add(self.ledger.key)

    def note_ending(self, ending: SpacecraftStatus | None) -> None:
        """Keep the run's final status, or drop it, so that a restarted station knows what this one does."""
        if not (ledger := self.ledger) or (ending and ending.made) == (ledger.ending and ledger.ending.made):
            return
        ledger.ending = ending and ending.model_copy(update={"online": False})
        self._writer.unsaved.endings[ledger.key] = ledger.ending

    def admit(self, arrival: Arrival, *, is_overdue: bool) -> None:
        assert self.ledger
        stream, index = arrival.stream, arrival.item.index
        held = self._held(self.ledger, stream, index)
        if held and not _same(held, arrival):
            self._note_conflict(arrival)
        elif held or index in self.stored[stream]:  # a pruned packet is stored, and no longer held
            self._count("duplicated", stream)
        elif not self.cannot_write or len(self._writer.unsaved.packets) < MAX_UNSAVED:
            if is_overdue:
                self._count("recovered", stream)
            self.ledger.uncommitted[stream, index] = arrival
            self._writer.unsaved.packets.append((self._craft, arrival.item, arrival.payload))

    def commit(self, now_s: float) -> None:
        """Write what is unsaved, and enter it in the ledger if that worked. This can raise `ArchiveLost`."""
        self.set_aside_damaged()
        self._writer.save(now_s)
        self.check_file()
        if self.ledger and self.ledger.uncommitted and not self.cannot_write:
            if any(stream.is_packet for stream, _ in self.ledger.uncommitted):  # an ephemeris comes even in an outage
                self.new_data_s = now_s
            self.ledger.enter_uncommitted()

    def check_some_packets(self) -> bool:
        """Read back the next few packets that were on the disk before, and say whether they were the last."""
        if not self.ledger or not self.unchecked_count:
            return False
        self._archive.packets(self.ledger.key, *self.ledger.take_unchecked(_CHECKED_PER_STEP))
        self.set_aside_damaged()
        return not self.unchecked_count

    def check_file(self) -> None:
        """Check that the file still holds what the ledger says, and raise `ArchiveLost` if not."""
        self._archive.check_file()
        if self._archive.foreign_writes != self._foreign_writes_checked:
            self._foreign_writes_checked = self._archive.foreign_writes
            if self.ledger and not self.ledger.is_held_by(self._archive):
                self._archive.overwritten()

    def hear_of_damage(self, reports: Iterable[Damage]) -> None:
        """Set aside the damage that another reader found. A packet is read again first, as it may have been mended."""
        for damage in reports:
            if not damage.packet:
                self._writer.set_aside_damaged(damage)
            elif self.ledger and damage.key == self.ledger.key:
                self._held(self.ledger, *damage.packet)

    def set_aside_damaged(self) -> None:
        """Deal with the damaged rows that our own reading has met."""
        for damage in self._archive.take_damage(self._craft):
            self._writer.set_aside_damaged(damage)
            if self.ledger and damage.key == self.ledger.key and damage.packet:
                self.ledger.forget(*damage.packet)

    def _held(self, ledger: Ledger, stream: Stream, index: int) -> Arrival | PacketRow | None:
        if index not in ledger.stored[stream]:
            return ledger.uncommitted.get((stream, index))
        rows = self._archive.packets(ledger.key, stream, IndexSet.of([index]))
        self.set_aside_damaged()
        return rows[0] if rows else None

    def _note_conflict(self, arrival: Arrival) -> None:
        """Set aside a message that differs from the stored one. A retained one repeats, and is counted only once."""
        if self._last_conflict.get(arrival.stream) != arrival.payload:
            self._last_conflict[arrival.stream] = arrival.payload
            self.counts["conflicts"] += 1
            reason = f"conflict: it differs from the {arrival.stream.kind} stored under index {arrival.item.index}"
            self._writer.set_aside(arrival.topic, arrival.payload, reason)

    def _count(self, counter: str, stream: Stream) -> None:
        if stream.is_packet:
            self.counts[counter] += 1


def _same(held: Arrival | PacketRow, arrival: Arrival) -> bool:
    """Say whether the two have the same content. JSON can spell the same values in several ways; a packet cannot."""
    return held.payload == arrival.payload if arrival.stream.is_packet else held.item == arrival.item
