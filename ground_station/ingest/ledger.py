"""What the archive holds of one run. Nothing enters here before it is on the disk."""

from collections.abc import Iterable, Mapping, Sequence

from ground_station.archive.database import Archive, RunKey
from ground_station.ingest.arrival import Arrival
from protocol.instrument import SAMPLE_RATE_HZ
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
        newest = [archive.newest_sample(key, stream) for stream in self.stored if stream.is_packet]
        self.newest_s = max((sample / SAMPLE_RATE_HZ for sample in newest if sample is not None), default=None)

    def enter(self, arrivals: Iterable[Arrival]) -> None:
        stored = {stream: indices.copy() for stream, indices in self.stored.items()}
        for arrival in arrivals:
            stored[arrival.stream].add(arrival.item.index)
            if arrival.stream.is_packet:
                self.newest_s = max(self.newest_s or 0.0, arrival.time_s)
        self.stored = stored

    def missing(self, spacecraft: SpacecraftStatus | None) -> dict[Stream, IndexSet]:
        """Made and not stored. With no word from the spacecraft, the holes in the numbering."""
        if spacecraft is None:
            return {stream: IndexSet([(0, stored.stop)]) - stored for stream, stored in self.stored.items()}
        made = from_ranges(spacecraft.made)
        return {stream: made.get(stream, IndexSet()) - stored for stream, stored in self.stored.items()}
