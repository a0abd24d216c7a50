"""Which of one gyroscope's stored packets the analysis reads next.

It begins by recalling the last day that was analysed before, which gives the pipeline its memory back. It then works
through whatever is stored and not analysed, oldest first. With nothing else to do, it checks the older packets once.
"""

import math
from collections.abc import Mapping

from ground_station.analysis.findings import Holdings
from ground_station.analysis.stages import stretch_stages
from ground_station.analysis.timeline import DAY_SAMPLES
from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, RunKey
from protocol.instrument import middle_time_s
from protocol.link.index_set import IndexSet
from protocol.messages import Kind
from protocol.packets.layout import Item
from protocol.streams import Stream, streams_of

# Of one stream. Enough to share the pipeline's fixed costs, and a few seconds' work if no packet has a tone.
_BITE = 128
_CHECKING_BITE = 2048  # only decoded, which is a hundred times quicker


class Backlog:
    def __init__(
        self, archive: Archive, key: RunKey, gyro: int, holdings: Holdings, context: Mapping[Kind, int]
    ) -> None:
        """`context` is how many earlier packets of each kind the newest one's estimates depend on."""
        self._archive, self._key, self._holdings = archive, key, holdings
        self.analysed = {stream: self._analysed_before(stream) for stream in streams_of([gyro])}
        self.to_recall = {s: self._last_day(s, context[s.kind]) for s in self.analysed if s.is_packet}
        self.to_check = {stream: self.analysed[stream] - recalled for stream, recalled in self.to_recall.items()}
        self.to_analyse: dict[Stream, IndexSet] = {}
        self.learn(holdings)

    def learn(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self.to_analyse = {stream: holdings.stored[stream] - analysed for stream, analysed in self.analysed.items()}

    def next_to_recall(self) -> list[Item]:
        return self._take_oldest(self.to_recall)[0]

    def next_to_analyse(self) -> list[Item]:
        items, taken = self._take_oldest(self.to_analyse)
        self.analysed = {stream: analysed | taken[stream] for stream, analysed in self.analysed.items()}
        return items

    def check_some(self) -> None:
        """Reading is enough: the archive notes what is damaged."""
        stream, waiting = next((stream, indices) for stream, indices in self.to_check.items() if indices)
        bite = waiting.lowest(_CHECKING_BITE)
        self._archive.packets(self._key, stream, bite)
        self.to_check[stream] = waiting - bite

    def forget(self, damage: Damage) -> None:
        """The packet is analysed when it has come again."""
        if damage.packet and damage.packet[0] in self.analysed:
            stream, index = damage.packet
            self.analysed = {**self.analysed, stream: self.analysed[stream] - IndexSet.of([index])}

    def whole_until_s(self) -> float:
        """The mission time up to which every packet has been analysed."""
        until_s = self._holdings.listed_until_s
        for stream in (stream for stream in self.analysed if stream.is_packet):
            if lacking := self.to_analyse[stream] | self._holdings.awaited.get(stream, IndexSet()):
                before = self._archive.start_before(self._key, stream, next(iter(lacking)))
                until_s = min(until_s, -math.inf if before is None else middle_time_s(before))
        return until_s

    def _analysed_before(self, stream: Stream) -> IndexSet:
        """A packet is done when its estimate is in the archive. So a kill between the two commits loses nothing."""
        if not stream.is_packet:
            return IndexSet()
        witness = stretch_stages(stream.kind)[0].name
        return self._holdings.stored[stream] - self._archive.lacking_estimates(self._key, stream, witness)

    def _last_day(self, stream: Stream, least_count: int) -> IndexSet:
        starts = [pair for pair in self._archive.starts(self._key, stream) if pair[0] in self.analysed[stream]]
        in_the_day = sum(start > starts[-1][1] - DAY_SAMPLES for _, start in starts)
        return IndexSet.of(index for index, _ in starts[-max(in_the_day, least_count) :])

    def _take_oldest(self, waiting: dict[Stream, IndexSet]) -> tuple[list[Item], dict[Stream, IndexSet]]:
        """The next bite, and its indices. The streams keep step in mission time."""
        bites = {stream: indices.lowest(_BITE) for stream, indices in waiting.items()}
        held = {s: [row.item for row in self._archive.packets(self._key, s, bite)] for s, bite in bites.items()}
        cut_short = [items[-1] for stream, items in held.items() if items and len(waiting[stream]) > _BITE]
        until_sample = min((item.start_sample for item in cut_short), default=math.inf)
        for stream, items in held.items():
            # What has been pruned meanwhile has no row, and is passed over.
            bites[stream] -= IndexSet.of(item.index for item in items if item.start_sample > until_sample)
            waiting[stream] -= bites[stream]
        return [item for items in held.values() for item in items if item.start_sample <= until_sample], bites
