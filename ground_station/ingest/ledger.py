"""What the archive holds of one run. Nothing enters here before it is on the disk."""

from collections.abc import Iterable, Mapping, Sequence

from ground_station.archive.database import Archive
from ground_station.archive.errors import ArchiveError
from ground_station.archive.rows import RunKey
from ground_station.ingest.arrival import Arrival
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.link.index_set import IndexSet
from protocol.messages import SpacecraftStatus
from protocol.streams import Stream, from_ranges, streams_of


def count_packets(sets: Mapping[Stream, IndexSet]) -> int:
    return sum(len(indices) for stream, indices in sets.items() if stream.is_packet)


class Ledger:
    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self.key = key
        # Replaced and never changed, so that the analysis thread can keep the one it was given.
        self.stored: Mapping[Stream, IndexSet] = {s: archive.indices(key, s) for s in streams_of(gyros)}
        self.branching = archive.branching(key)
        self._set_aside = {stream: IndexSet() for stream in self.stored}
        newest = [archive.newest_sample(key, stream) for stream in self.stored if stream.is_packet]
        self.newest_s = max((sample / SAMPLE_RATE_HZ for sample in newest if sample is not None), default=None)

    def enter(self, arrivals: Iterable[Arrival]) -> None:
        stored = {stream: indices.copy() for stream, indices in self.stored.items()}
        for arrival in arrivals:
            stored[arrival.stream].add(arrival.item.index)
            if arrival.stream.is_packet:
                self.newest_s = max(self.newest_s or 0.0, arrival.time_s)
        self.stored = stored

    def is_continued_by(self, spacecraft: SpacecraftStatus) -> bool:
        """Whether all that is stored is also what this spacecraft has made. One run name can have many branches."""
        if self.branching:
            return spacecraft.branch == self.branching.branch
        if not spacecraft.branching or self.newest_s is None:
            return True
        last_sample = round(self.newest_s * SAMPLE_RATE_HZ) + STRETCH_SAMPLES - 1
        return last_sample / SAMPLE_RATE_HZ < spacecraft.branching.since_s

    def forget(self, stream: Stream, index: int) -> None:
        """The next acknowledgement then asks for the packet again."""
        self.stored = {**self.stored, stream: self.stored[stream] - IndexSet.of([index])}
        self._set_aside[stream].add(index)

    def is_held_by(self, archive: Archive) -> bool:
        try:
            return not any(stored - archive.indices(self.key, stream) for stream, stored in self.stored.items())
        except (ArchiveError, TypeError):  # pages of two databases, mixed
            return False

    def awaited(self, spacecraft: SpacecraftStatus) -> dict[Stream, IndexSet]:
        """What the spacecraft says that it has made, and will therefore send until it is stored."""
        made = from_ranges(spacecraft.made)
        return {stream: made.get(stream, IndexSet()) - stored for stream, stored in self.stored.items()}

    def missing(self, spacecraft: SpacecraftStatus | None) -> dict[Stream, IndexSet]:
        """Made and not stored. With no word from the spacecraft, the holes in the numbering."""
        if spacecraft:
            lacking = self.awaited(spacecraft)
        else:
            lacking = {stream: IndexSet([(0, stored.stop)]) - stored for stream, stored in self.stored.items()}
        return {stream: lacking[stream] | (self._set_aside[stream] - stored) for stream, stored in self.stored.items()}
