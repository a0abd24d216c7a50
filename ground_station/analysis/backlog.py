"""Which of one gyroscope's stored packets the analysis reads next.

It begins by recalling the last day or two that were analysed, which gives the pipeline its memory back. It then works
through whatever is stored and not analysed, oldest first.
"""

import math
from collections.abc import Mapping, Sequence

from ground_station.analysis.checkpoints import recall_after
from ground_station.analysis.findings import Holdings
from ground_station.analysis.stages import stretch_stages
from ground_station.archive.database import Archive
from ground_station.archive.rows import Damage, RunKey
from protocol.instrument import middle_time_s
from protocol.link.index_set import IndexSet
from protocol.messages import Kind
from protocol.packets.layout import Item
from protocol.streams import Stream, streams_of

# Of one stream. Enough to share the pipeline's fixed costs, and a few seconds' work if no packet has a tone.
_BITE = 128


class Backlog:
    def __init__(
        self,
        archive: Archive,
        key: RunKey,
        gyro: int,
        holdings: Holdings,
        context: Mapping[Kind, int],
        fitted_sample: int | None,
    ) -> None:
        """`context` is how many earlier packets of each kind the newest one's estimates depend on."""
        self._archive, self._key, self._holdings = archive, key, holdings
        self.analysed = {stream: self._analysed_before(stream) for stream in streams_of([gyro])}
        self.to_recall = {
            s: self._worth_recalling(s, context[s.kind], fitted_sample) for s in self.analysed if s.is_packet
        }
        self._first_past_limit: dict[Stream, int] = {}
        self.to_analyse: dict[Stream, IndexSet] = {}
        self.learn(holdings)

    def learn(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self.to_analyse = {stream: holdings.stored[stream] - analysed for stream, analysed in self.analysed.items()}

    @property
    def is_at_its_limit(self) -> bool:
        """Packets are waiting, and all of them are past the limit that the last bites had."""
        waiting = self.to_recall if any(self.to_recall.values()) else self.to_analyse
        firsts = {stream: next(iter(indices)) for stream, indices in waiting.items() if indices}
        return bool(firsts) and all(first >= self._first_past_limit.get(s, math.inf) for s, first in firsts.items())

    def lift_limit(self) -> None:
        self._first_past_limit.clear()

    def first_start_after(self, sample: int) -> int | None:
        """Among the stored packets, whether or not they have been read."""
        starts = (self._archive.start_after(self._key, stream, sample) for stream in self.analysed if stream.is_packet)
        return min((start for start in starts if start is not None), default=None)

    def next_to_recall(self, limit_sample: float) -> list[Item]:
        """The ephemerides come first, since a checkpoint's fit may be due before the end."""
        if ephemerides := [s for s, waiting in self.to_analyse.items() if waiting and not s.is_packet]:
            return self._take_to_analyse(ephemerides, math.inf)
        return self._take_oldest(self.to_recall, limit_sample)[0]

    def next_to_analyse(self, limit_sample: float) -> list[Item]:
        return self._take_to_analyse(list(self.to_analyse), limit_sample)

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

    def _worth_recalling(self, stream: Stream, least_count: int, fitted_sample: int | None) -> IndexSet:
        starts = [pair for pair in self._archive.starts(self._key, stream) if pair[0] in self.analysed[stream]]
        after_sample = recall_after(starts[-1][1], fitted_sample, fits_run=self._holdings.fits_run) if starts else 0
        count = sum(start > after_sample for _, start in starts)
        return IndexSet.of(index for index, _ in starts[-max(count, least_count) :])

    def _take_to_analyse(self, streams: Sequence[Stream], limit_sample: float) -> list[Item]:
        waiting = {stream: self.to_analyse[stream] for stream in streams}
        items, taken = self._take_oldest(waiting, limit_sample)
        self.to_analyse |= waiting
        self.analysed = self.analysed | {stream: self.analysed[stream] | taken[stream] for stream in streams}
        return items

    def _take_oldest(
        self, waiting: dict[Stream, IndexSet], limit_sample: float
    ) -> tuple[list[Item], dict[Stream, IndexSet]]:
        """The next bite, and its indices. The streams keep step in mission time."""
        bites = {stream: indices.lowest(_BITE) for stream, indices in waiting.items()}
        held = {s: [row.item for row in self._archive.packets(self._key, s, bite)] for s, bite in bites.items()}
        cut_short = [items[-1] for stream, items in held.items() if items and len(waiting[stream]) > _BITE]
        until_sample = min([limit_sample, *(item.start_sample for item in cut_short)])
        for stream, items in held.items():
            if past_limit := [item.index for item in items if item.start_sample > limit_sample]:
                self._first_past_limit[stream] = past_limit[0]
            # What has been pruned meanwhile has no row, and is passed over.
            bites[stream] -= IndexSet.of(item.index for item in items if item.start_sample > until_sample)
            waiting[stream] -= bites[stream]
        return [item for items in held.values() for item in items if item.start_sample <= until_sample], bites
