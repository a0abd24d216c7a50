"""`gpb replay`: an archive in the spacecraft's place."""

import logging
from bisect import bisect_right

from gpb.history.runs import warn_of_damage, warn_of_pruning
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.errors import GpbError
from protocol.instrument import GYROS, STRETCH_SAMPLES
from protocol.messages import Acknowledgement, Message
from protocol.streams import IndexSet, Stream, from_ranges, streams_of
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import Faults

log = logging.getLogger(__name__)


class ArchivedSource(Source):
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
        in_order, latest_start = self._in_order[stream], sample - stream.duration_samples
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


class Replay(Transmitter):
    """A transmitter that sends all of an archive's packets, even those that the ground already has."""

    is_replay = True

    def __init__(self, source: ArchivedSource, speed: float | None) -> None:
        super().__init__(source, Radio(Faults(), 0), MissionClock(speed, source.first_sample, source.end_sample))
        self._warned: set[str] = set()

    def _acknowledge(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        """Take it in, and warn once if its station already holds packets that are still to be sent."""
        super()._acknowledge(acknowledgement, now_s)
        held = [*from_ranges(acknowledgement.stored).items(), *from_ranges(acknowledgement.unchecked).items()]
        offered = self.delivery.offered
        ahead = any(stream.is_packet and stream in offered and indices - offered[stream] for stream, indices in held)
        if ahead and acknowledgement.station not in self._warned:
            self._warned.add(acknowledgement.station)
            log.warning(
                "a ground station already holds this run up to %.2f h, and publishes no estimates for packets that it"
                " has; to see them again, give it a new --archive",
                acknowledgement.newest_time_s / 3600,
            )
