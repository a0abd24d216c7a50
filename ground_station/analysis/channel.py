"""One gyroscope in one run: feeding its pipeline from the archive.

A channel begins by recalling the last day that was analysed before it, which gives the pipeline its memory back.
It then works through whatever is stored and not analysed, oldest first.
"""

import math
from collections.abc import Mapping

from ground_station.analysis.findings import Findings
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.analysis.pipeline import Pipeline
from ground_station.analysis.stages import fit_stages, stretch_stages
from ground_station.analysis.timeline import DAY_SAMPLES
from ground_station.archive.database import Archive, RunKey
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.link.index_set import IndexSet
from protocol.messages import Polhode
from protocol.packets import Packet
from protocol.packets.codec import decode_item
from protocol.packets.layout import Item
from protocol.streams import Stream, streams_of

# Of one stream. Enough to share the pipeline's fixed costs, and a few seconds' work if no packet has a tone.
_BITE = 128
_REFIT_SAMPLES = 30 * SAMPLE_RATE_HZ  # a little under the interval between snapshots


class Channel:
    def __init__(self, archive: Archive, key: RunKey, gyro: int, stored: Mapping[Stream, IndexSet]) -> None:
        self._archive, self._key, self.gyro = archive, key, gyro
        self.pipeline = Pipeline(*key, gyro)
        self.analysed = {stream: self._analysed_before(stream, stored[stream]) for stream in streams_of([gyro])}
        self._to_recall = {stream: self._last_day(stream) for stream in self.analysed if stream.is_packet}
        self._recalling = True
        self._newest_recalled: dict[str, Packet] = {}
        self._backlog: dict[Stream, IndexSet] = {}
        self._fitted_revision, self._fitted_sample, self._fitted_afresh = 0, -DAY_SAMPLES, True
        self.fitted_at_s = -math.inf

    @property
    def is_behind(self) -> bool:
        return self._recalling or any(self._backlog.values())

    @property
    def fitted(self) -> bool:
        if self._recalling or self.pipeline.failures:
            return False
        return self.pipeline.newest_sample < 0 or (
            self._fitted_afresh and self._fitted_revision == self.pipeline.revision
        )

    def learn(self, stored: Mapping[Stream, IndexSet]) -> None:
        self._backlog = {stream: stored[stream] - analysed for stream, analysed in self.analysed.items()}

    def take_a_bite(self, findings: Findings) -> None:
        if self._recalling:
            self._recall(findings)
            return
        items, taken = self._oldest(self._backlog)
        findings.packets += [item for item in items if not isinstance(item, Polhode)]
        findings.estimates += self.pipeline.add(items)
        self.analysed = {stream: analysed | taken[stream] for stream, analysed in self.analysed.items()}

    def wants_fit(self, *, quiet: bool) -> bool:
        if self._recalling or self.pipeline.newest_sample < 0:
            return False
        if quiet:
            return not (self._fitted_afresh and self._fitted_revision == self.pipeline.revision)
        return self.pipeline.newest_sample - self._fitted_sample >= _REFIT_SAMPLES

    def begin_fit(self, now_s: float, *, afresh: bool) -> FitJob:
        self._fitted_sample, self.fitted_at_s = self.pipeline.newest_sample, now_s
        return self.pipeline.fit_job(afresh=afresh)

    def end_fit(self, job: FitJob, solutions: Solutions, findings: Findings) -> None:
        self._fitted_revision, self._fitted_afresh = job.revision, job.previous is None
        findings.estimates += self.pipeline.accept(solutions)

    def _analysed_before(self, stream: Stream, stored: IndexSet) -> IndexSet:
        """A packet is done when its estimate is in the archive. So a kill between the two commits loses nothing."""
        if not stream.is_packet:
            return IndexSet()
        return stored - self._archive.lacking_estimates(self._key, stream, stretch_stages(stream.kind)[0].name)

    def _last_day(self, stream: Stream) -> IndexSet:
        """Of what was analysed, and never less than the newest stretch learns its noise from."""
        least_count = self.pipeline.timelines[stream.kind].context + 2
        wanted, count, newest_sample = IndexSet(), 0, None
        for index, start_sample in reversed(self._archive.starts(self._key, stream)):
            if index not in self.analysed[stream]:
                continue
            newest_sample = start_sample if newest_sample is None else newest_sample
            if count >= least_count and start_sample <= newest_sample - DAY_SAMPLES:
                break
            wanted.add(index)
            count += 1
        return wanted

    def _recall(self, findings: Findings) -> None:
        items, _ = self._oldest(self._to_recall)
        findings.recalled += self.pipeline.add(items)
        self._newest_recalled |= {item.kind: item for item in items if not isinstance(item, Polhode)}
        self.pipeline.alarms.take_events()  # those were published when they happened
        if any(self._to_recall.values()):
            return
        self._recalling = False
        for stage in fit_stages():
            if fit := self._archive.latest_estimate(self._key, self.gyro, stage.name):
                self.pipeline.latest[stage.name] = fit
        # The broker may have lost what was retained.
        findings.packets += self._newest_recalled.values()
        findings.estimates += self.pipeline.latest.values()

    def _oldest(self, waiting: dict[Stream, IndexSet]) -> tuple[list[Item], dict[Stream, IndexSet]]:
        """Take the next bite out of `waiting`. The streams keep step in mission time."""
        bites = {stream: indices.lowest(_BITE) for stream, indices in waiting.items()}
        rows = {stream: self._archive.packets(self._key, stream, bite) for stream, bite in bites.items()}
        cut_short = [held[-1] for stream, held in rows.items() if held and len(waiting[stream]) > _BITE]
        until_sample = min((row.start_sample for row in cut_short), default=math.inf)
        items: list[Item] = []
        for stream, held in rows.items():
            # What was pruned meanwhile has no row, and is passed over.
            bites[stream] -= IndexSet.of(row.number for row in held if row.start_sample > until_sample)
            waiting[stream] -= bites[stream]
            items += [decode_item(stream.kind, row.payload) for row in held if row.start_sample <= until_sample]
        return items, bites
