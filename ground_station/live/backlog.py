"""Which of one gyroscope's stored packets the quick look reads next: the live ones, and then the rest, oldest first.

A packet's estimates depend on those just before it. After a restart these are read again, and their estimates dropped.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, RunKey
from ground_station.live.turn import Holdings
from ground_station.pipeline.live_spin import MOST_KEPT
from ground_station.pipeline.stages import stretch_stages
from protocol.instrument import middle_time_s
from protocol.link.index_set import IndexSet
from protocol.messages import Kind, Polhode
from protocol.packets import Packet
from protocol.streams import Stream

# Packets of one stream: enough to share the pipeline's fixed costs, and only a few seconds' work if none has a tone.
_BATCH = 128
_MOST_WAITING = 4 * _BATCH  # new packets of one stream; more are a backlog, and the newest go first
_MOST_RECALLED = 4000  # about a day of frames


class Batch(NamedTuple):
    recalled: list[Packet]  # analysed before
    new: list[Packet]


class Backlog:
    def __init__(
        self, archive: Archive, key: RunKey, gyro: int, holdings: Holdings, context: Mapping[Kind, int]
    ) -> None:
        """`context` is how many earlier packets of each kind a packet's estimates depend on."""
        self._archive, self._key, self._context = archive, key, context
        streams = [Stream(gyro, kind) for kind in context]
        self.analysed = {stream: holdings.stored[stream] - self._lacking_estimates(stream) for stream in streams}
        self._unread = dict(self.analysed)  # analysed before the restart, and not read since
        self.to_analyse: dict[Stream, IndexSet] = {}
        self.learn(holdings)

    def learn(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self.to_analyse = {stream: holdings.stored[stream] - analysed for stream, analysed in self.analysed.items()}

    def recall(self) -> list[Packet]:
        """Read what the live spin needs after a restart, and the stretches whose alarms were waiting for a packet."""
        packets = []
        for stream, analysed in self.analysed.items():
            first = min(analysed.stop - MOST_KEPT, next(iter(self._lacking(stream)), analysed.stop))
            packets += self._recalled(stream, max(first, analysed.stop - _MOST_RECALLED), analysed.stop)
        return packets

    def next_batch(self) -> Batch:
        """Take the next packets to analyse, and those that they depend on. The streams keep step in mission time."""
        fresh = {s: waiting - IndexSet([(0, self.analysed[s].stop)]) for s, waiting in self.to_analyse.items()}
        if self._holdings.live_from_s is not None and any(len(new) > _MOST_WAITING for new in fresh.values()):
            fresh = {stream: new - IndexSet([(0, new.stop - _BATCH)]) for stream, new in fresh.items()}
        waiting = fresh if any(fresh.values()) else self.to_analyse
        chosen = {stream: indices.lowest(_BATCH) for stream, indices in waiting.items() if indices}
        held = {stream: self._read(stream, indices) for stream, indices in chosen.items()}
        cut_short = [packets[-1] for stream, packets in held.items() if packets and len(waiting[stream]) > _BATCH]
        until_sample = min((packet.start_sample for packet in cut_short), default=math.inf)
        batch = Batch(
            [], [packet for packets in held.values() for packet in packets if packet.start_sample <= until_sample]
        )
        for stream, packets in held.items():
            # What has been pruned meanwhile has no row, and is passed over.
            taken = chosen[stream] - IndexSet.of(p.index for p in packets if p.start_sample > until_sample)
            for first, stop in taken.ranges():
                batch.recalled.extend(self._recalled(stream, first - self._context[stream.kind], stop + 1))
            self.to_analyse[stream] -= taken
            self.analysed = {**self.analysed, stream: self.analysed[stream] | taken}
        return batch

    def forget(self, damage: Damage) -> None:
        """Count a damaged packet as not analysed, so that it is analysed when it has come again."""
        if damage.packet and damage.packet[0] in self.analysed:
            stream, index = damage.packet
            self.analysed = {**self.analysed, stream: self.analysed[stream] - IndexSet.of([index])}

    def whole_until_s(self) -> float:
        """Return the mission time up to which every packet has been analysed."""
        until_s = self._holdings.listed_until_s
        for stream in self.analysed:
            if lacking := self._lacking(stream):
                before = self._archive.start_before(self._key, stream, next(iter(lacking)))
                until_s = min(until_s, -math.inf if before is None else middle_time_s(before))
        return until_s

    def _lacking(self, stream: Stream) -> IndexSet:
        return self.to_analyse[stream] | self._holdings.awaited.get(stream, IndexSet())

    def _lacking_estimates(self, stream: Stream) -> IndexSet:
        """Return the packets with no estimate in the archive, so that a kill before its commit loses no estimate."""
        return self._archive.lacking_estimates(self._key, stream, stretch_stages(stream.kind)[0].name)

    def _recalled(self, stream: Stream, first: int, stop: int) -> list[Packet]:
        unread = self._unread[stream]
        self._unread[stream] = unread - IndexSet([(first, stop)])
        return self._read(stream, unread - self._unread[stream])

    def _read(self, stream: Stream, indices: IndexSet) -> list[Packet]:
        items = (row.item for row in self._archive.packets(self._key, stream, indices))
        return [item for item in items if not isinstance(item, Polhode)]
