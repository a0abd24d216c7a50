"""Keeping one craft's packets in the archive: each once, and the ledger true to what is on the disk."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, PacketRow, RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.inbox import Arrival
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import Branching, SpacecraftStatus
from protocol.streams import IndexSet, Stream, count_packets, from_ranges, streams_of

log = logging.getLogger(__name__)

MAX_UNSAVED = 4096  # bounds the memory while the archive cannot be written; the spacecraft resends the rest
_CHECKED_PER_STEP = 512  # as much work as taking in a burst, so the station is heard as usual meanwhile


class Ledger:
    """What the archive holds of one run. Nothing counts as stored before it is on the disk."""

    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self.key = key
        # Replaced and never changed, so that the analysis thread can keep the one it was given.
        self.stored: Mapping[Stream, IndexSet] = {s: archive.indices(key, s) for s in streams_of(gyros)}
        self.uncommitted: dict[tuple[Stream, int], Arrival] = {}
        self.branching, self.ending = archive.branching(key), archive.ending(key)
        self.was_heard = archive.was_heard(key)  # the run's spacecraft was, now or before a restart
        self._archive = archive
        self._set_aside = {stream: IndexSet() for stream in self.stored}
        newest = [archive.newest_sample(key, stream) for stream in self.stored if stream.is_packet]
        self.newest_s = max((sample / SAMPLE_RATE_HZ for sample in newest if sample is not None), default=None)
        self.unchecked: dict[Stream, IndexSet] = {}
        self.check_again()
        if self.ending and (self.newest_s or 0) > self.ending.mission_time_s:  # the run went on past it
            self.ending = None

    @property
    def checked(self) -> dict[Stream, IndexSet]:
        return {stream: stored - self.unchecked[stream] for stream, stored in self.stored.items()}

    def check_again(self) -> None:
        """Mark every packet on the disk as unchecked, so that none is acknowledged as stored until it is read back."""
        self.unchecked = {s: stored - self._archive.pruned(self.key, s) for s, stored in self.stored.items()}

    def take_unchecked(self, count: int) -> tuple[Stream, IndexSet]:
        stream, waiting = next((stream, indices) for stream, indices in self.unchecked.items() if indices)
        taken = waiting.lowest(count)
        self.unchecked[stream] = waiting - taken
        return stream, taken

    def enter_uncommitted(self) -> None:
        stored = {stream: indices.copy() for stream, indices in self.stored.items()}
        for arrival in self.uncommitted.values():
            stored[arrival.stream].add(arrival.item.index)
            if arrival.stream.is_packet:
                self.newest_s = max(self.newest_s or 0.0, arrival.time_s)
        self.stored, self.uncommitted = stored, {}

    def is_continued_by(self, spacecraft: SpacecraftStatus) -> bool:
        """Say whether all that is stored is also what this spacecraft has made. One run can have many branches."""
        if self.branching:
            return spacecraft.branch == self.branching.branch
        if not spacecraft.branching:
            return True
        times_s = [self.newest_s, *(a.time_s for a in self.uncommitted.values() if a.stream.is_packet)]
        if (newest_s := max((time_s for time_s in times_s if time_s is not None), default=None)) is None:
            return True
        last_sample = round(newest_s * SAMPLE_RATE_HZ) + STRETCH_SAMPLES - 1
        return last_sample / SAMPLE_RATE_HZ < spacecraft.branching.since_s

    def forget(self, stream: Stream, index: int) -> None:
        """Count a packet as not stored, so that the next acknowledgement asks for it again."""
        if index in self.stored[stream]:
            self.stored = {**self.stored, stream: self.stored[stream] - IndexSet.of([index])}
            self.unchecked[stream] -= IndexSet.of([index])
            self._set_aside[stream].add(index)

    def is_on_the_disk(self) -> bool:
        try:
            return not any(stored - self._archive.indices(self.key, s) for s, stored in self.stored.items())
        except (ArchiveError, TypeError):  # pages of two databases, mixed
            return False

    def lacking(self, spacecraft: SpacecraftStatus | None) -> tuple[dict[Stream, IndexSet], dict[Stream, IndexSet]]:
        """Return what was made and is not stored: the part that waits in the recorder, and the part that is missing.

        With no status, the holes in the numbering show what was made. So does a packet that could not be written.
        """
        if spacecraft:
            made, downlinked = from_ranges(spacecraft.made), from_ranges(spacecraft.downlinked)
        else:
            made = downlinked = {stream: IndexSet([(0, stored.stop)]) for stream, stored in self.stored.items()}
        recorded, missing = {}, {}
        for stream, stored in self.stored.items():
            due = downlinked.get(stream, IndexSet()) | self._set_aside[stream]
            due |= IndexSet.of(index for whose, index in self.uncommitted if whose == stream)
            recorded[stream], missing[stream] = made.get(stream, IndexSet()) - due - stored, due - stored
        return recorded, missing


class Store:
    def __init__(self, writer: Writer, craft: str, gyros: Sequence[int]) -> None:
        self._archive, self._writer, self._craft, self._gyros = writer.archive, writer, craft, gyros
        self.ledger: Ledger | None = None
        self.counts: Counter[str] = Counter()
        self.new_data_s: float | None = None  # when a new packet was last stored
        self._last_conflict: dict[Stream, bytes] = {}
        self._foreign_writes_checked = self._archive.foreign_writes
        if last := next((key for key in reversed(self._archive.runs()) if key.craft == craft), None):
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
        # JSON can spell the same values in several ways; a packet cannot.
        if held and (held.payload != arrival.payload if stream.is_packet else held.item != arrival.item):
            self._note_conflict(arrival)
        elif held or index in self.stored[stream]:  # a pruned packet is stored, and no longer held
            if stream.is_packet:
                self.counts["duplicated"] += 1
        elif not self.cannot_write or len(self._writer.unsaved.packets) < MAX_UNSAVED:
            if is_overdue and stream.is_packet:
                self.counts["recovered"] += 1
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
            if self.ledger and not self.ledger.is_on_the_disk():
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
