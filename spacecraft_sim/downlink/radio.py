"""The faults that a scenario asks of the downlink."""

import math

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import KINDS
from protocol.streams import Stream
from protocol.topics import Publication
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Faults

_LONGEST_DELAY = 24  # packets that may overtake a delayed one


class Radio:
    """A faulty link. A packet's fate on its first sending depends only on the seed, so it is the same at any speed."""

    def __init__(self, faults: Faults, seed: int) -> None:
        self.faults, self._seed = faults, seed
        self._count = 0
        self._delayed: list[tuple[int, Publication]] = []

    def is_out(self, time_s: float) -> bool:
        return any(outage.holds(time_s) for outage in self.faults.outages)

    def next_outage_edge(self, sample: int) -> int:
        """Return the first sample after this one at which an outage begins or ends, or else the last of all."""
        edges = (math.ceil(edge_s * SAMPLE_RATE_HZ) for outage in self.faults.outages for edge_s in outage.bounds_s)
        return min((edge for edge in edges if edge > sample), default=MAX_SAMPLE)

    def carry(
        self, publication: Publication, stream: Stream, index: int, attempt: int, time_s: float
    ) -> list[Publication]:
        """Pass a packet through the faults, and return what comes out now, with any delayed packet that is due."""
        if not stream.is_packet:
            return [publication]
        if not any(chances := self.faults.chances_at(time_s)):
            return [publication, *self.flush()]
        random = generator(self._seed, "link", stream.gyro, KINDS.index(stream.kind), index, attempt)
        lost, doubled, delayed, damaged = (random.random(4) < chances).tolist()
        if damaged:
            payload = bytearray(publication.payload)
            for bit in set(random.integers(8 * len(payload), size=random.integers(1, 4)).tolist()):
                payload[bit // 8] ^= 1 << bit % 8
            publication = publication._replace(payload=bytes(payload))
        self._count += 1
        due = self._count
        if delayed:
            due += int(random.integers(_LONGEST_DELAY // 2, _LONGEST_DELAY))
        if not lost:
            self._delayed += [(due, publication)] * (2 if doubled else 1)
        ready = [waiting for count, waiting in self._delayed if count <= self._count]
        self._delayed = [entry for entry in self._delayed if entry[0] > self._count]
        return ready

    def flush(self) -> list[Publication]:
        """Release every delayed packet."""
        ready, self._delayed = [waiting for _, waiting in self._delayed], []
        return ready
