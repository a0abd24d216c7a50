"""What the archive holds of one run. Nothing counts as stored before it is on the disk."""

from collections.abc import Mapping, Sequence

from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.ingest.inbox import Arrival
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import SpacecraftStatus
from protocol.streams import IndexSet, Stream, from_ranges, streams_of


class Ledger:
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

    def is_held_by(self, archive: Archive) -> bool:
        try:
            return not any(stored - archive.indices(self.key, stream) for stream, stored in self.stored.items())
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
