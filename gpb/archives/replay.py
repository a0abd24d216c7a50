"""`gpb replay`: an archive in the spacecraft's place."""

from bisect import bisect_right

from gpb.history.runs import warn_of_damage, warn_of_pruning
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.errors import GpbError
from protocol.instrument import GYROS, STRETCH_SAMPLES
from protocol.messages import Message, Truth
from protocol.streams import IndexSet, Stream, streams_of


class ArchivedSource:
    """An archive's packets, as a transmitter's source."""

    def __init__(self, archive: Archive, key: RunKey, as_craft: str | None = None) -> None:
        self._archive, self._key = archive, key
        self.craft, self.run = as_craft or key.craft, key.run
        self.branching = archive.branching(key)
        # Everything is read once now, since the ground would ask for a damaged packet for ever.
        self._starts = {
            stream: {row.item.index: row.item.start_sample for row in archive.in_order(key, stream)}
            for stream in streams_of(GYROS)
        }
        warn_of_damage(archive)
        warn_of_pruning(archive, key)
        self._in_order = {stream: list(starts) for stream, starts in self._starts.items()}
        self._held = {stream: IndexSet.of(starts) for stream, starts in self._starts.items()}
        samples = [s for stream, starts in self._starts.items() if stream.is_packet for s in starts.values()]
        if not samples:
            raise GpbError(f"archive {archive.path} has no packets in run {key.run}")
        self.gyros = sorted({stream.gyro for stream, starts in self._starts.items() if starts})
        self.first_sample = min(samples)
        self.end_sample = max(max(starts.values(), default=0) for starts in self._starts.values()) + STRETCH_SAMPLES

    def made(self, stream: Stream, sample: int) -> IndexSet:
        in_order, latest_start = (
            self._in_order[stream],
            sample - stream.duration_samples,
        )
        count = bisect_right(in_order, latest_start, key=self._starts[stream].__getitem__)
        return self._held[stream] - IndexSet([(in_order[count], 1 << 32)] if count < len(in_order) else [])

    def start_sample(self, stream: Stream, index: int) -> int:
        return self._starts[stream][index]

    def payload(self, stream: Stream, index: int) -> bytes:
        for row in self._archive.packets(self._key, stream, IndexSet.of([index])):
            if isinstance(row.item, Message) and self.craft != self._key.craft:  # a binary packet names no craft
                return row.item.model_copy(update={"craft": self.craft}).to_bytes()
            return row.payload
        name = f"{stream.kind} {index} of gyroscope {stream.gyro}"
        raise GpbError(f"archive {self._archive.path}: {name} was pruned or damaged during the replay")

    def bursts_s(self, time_s: float) -> list[tuple[float, float]]:
        return []

    def truths(self, time_s: float) -> list[Truth]:
        return []
