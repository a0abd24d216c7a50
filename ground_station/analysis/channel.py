"""One gyroscope in one run: its pipeline, what is stored of it, and what it publishes."""

import math
from collections.abc import Sequence

from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.analysis.timeline import DAY_SAMPLES
from ground_station.archive.database import Archive, Batch, RunKey
from ground_station.ingest.gate import Item, read_item
from ground_station.pipeline import Pipeline
from ground_station.publish.history import HistoryKeeper
from protocol.instrument import COUNTS_PER_VOLT, SAMPLE_RATE_HZ, middle_time_s, utc
from protocol.messages import FIT_STAGES, Ephemeris, Estimate, FrameMessage, SnapshotMessage
from protocol.packets import Frame, Packet
from protocol.streams import streams_of
from protocol.topics import Publication, Topics

_REFIT_SAMPLES = 30 * SAMPLE_RATE_HZ  # a little under the interval between snapshots


def decoded_json(craft: str, packet: Packet) -> bytes:
    time_s = middle_time_s(packet.start_sample)
    fields = {
        "craft": craft,
        "time_s": time_s,
        "time_utc": utc(time_s),
        "sample_rate_hz": SAMPLE_RATE_HZ,
        **{name: getattr(packet, name) for name in _HEADER_FIELDS},
    }
    if isinstance(packet, Frame):
        fields |= {"window": packet.window, "bins": packet.bins.tolist()}
        fields |= {"real": packet.values.real.tolist(), "imag": packet.values.imag.tolist()}
        return FrameMessage.model_validate(fields).to_bytes()
    fields |= {"counts_per_volt": COUNTS_PER_VOLT, "counts": packet.counts.tolist()}
    return SnapshotMessage.model_validate(fields).to_bytes()


_HEADER_FIELDS = ("run", "gyro", "index", "start_sample", "roll_rad", "roll_rate_hz", "clipped_samples")


class Channel:
    """Starts from whatever the archive holds of the run."""

    def __init__(self, archive: Archive, key: RunKey, gyro: int) -> None:
        self._key, self.gyro, self._topics = key, gyro, Topics(key.craft)
        self.pipeline = Pipeline(*key, gyro)
        self.stored = {stream: archive.indices(key, stream) for stream in streams_of([gyro])}
        self._history = HistoryKeeper(archive.history(key, gyro))
        self._retained: dict[str, tuple[float, Publication]] = {}
        self._fitted_revision, self._fitted_sample, self._fitted_afresh = 0, -DAY_SAMPLES, True
        self.fitted_at_s = -math.inf
        self._restore(archive)

    def add(self, items: Sequence[Item], batch: Batch) -> list[Publication]:
        packets = [item for item in items if not isinstance(item, Ephemeris)]
        estimates = self.pipeline.add(items)
        return self._offer([*map(self._decoded, packets), *self._record(estimates, batch)])

    @property
    def settled(self) -> bool:
        """The published fits are those that `gpb analyze` would give for the same packets."""
        return self.pipeline.newest_sample < 0 or (
            self._fitted_afresh and self._fitted_revision == self.pipeline.revision
        )

    def wants_fit(self, *, quiet: bool) -> bool:
        return not self.settled and (quiet or self.pipeline.newest_sample - self._fitted_sample >= _REFIT_SAMPLES)

    def begin_fit(self, now_s: float, *, afresh: bool) -> FitJob:
        self._fitted_sample, self.fitted_at_s = self.pipeline.newest_sample, now_s
        return self.pipeline.fit_job(afresh=afresh)

    def end_fit(self, job: FitJob, solutions: Solutions, batch: Batch) -> list[Publication]:
        self._fitted_revision, self._fitted_afresh = job.revision, job.previous is None
        return self._offer(self._record(self.pipeline.accept(solutions), batch))

    def history(self, batch: Batch | None) -> list[Publication]:
        """The history if it has changed; stored too if there is a `batch`."""
        topic, changed = self._topics.history(self.gyro), self._history.changed
        if changed:
            self._retained[topic] = (
                0,
                Publication(topic, self._history.message(*self._key, self.gyro).to_bytes(), True),
            )
        if batch is not None and topic in self._retained:
            batch.histories[*self._key, self.gyro] = self._retained[topic][1].payload.decode()
        return [self._retained[topic][1]] if changed else []

    def retained(self) -> list[Publication]:
        return [publication for _, publication in self._retained.values()]

    def _restore(self, archive: Archive) -> None:
        for stream in self.stored:
            context = (self.pipeline.frames if stream.kind == "frame" else self.pipeline.snapshots).context
            items: list[Item] = []
            newest_sample = None
            for start_sample, payload in archive.newest_first(self._key, stream):
                newest_sample = start_sample if newest_sample is None else newest_sample
                if len(items) > context + 1 and start_sample <= newest_sample - DAY_SAMPLES:
                    break
                items.append(read_item(stream, payload))
            if items and not isinstance(items[0], Ephemeris):
                self._offer([self._decoded(items[0])])
            for estimate in self.pipeline.add(items[::-1]):
                self._history.add(estimate)
        for stage in FIT_STAGES:
            if fit := archive.latest_estimate(self._key, self.gyro, stage):
                self.pipeline.latest[stage] = fit
        self._offer(self._record(list(self.pipeline.latest.values()), Batch()))
        self.pipeline.alarms.take_events()  # those were published when they happened

    def _decoded(self, packet: Packet) -> tuple[float, Publication]:
        return packet.start_sample, Publication(
            self._topics.decoded(self.gyro, packet.kind), decoded_json(self._key.craft, packet)
        )

    def _record(self, estimates: list[Estimate], batch: Batch) -> list[tuple[float, Publication]]:
        timed = []
        for estimate in estimates:
            text, is_fit = estimate.model_dump_json(), estimate.stage in FIT_STAGES
            self._history.add(estimate)
            batch.estimates.append((*self._key, self.gyro, estimate.stage, estimate.time_s, text))
            # Fits are rare and always current; the rest are superseded in seconds, so QoS 0 serves them.
            publication = Publication(self._topics.estimate(self.gyro, estimate.stage), text.encode(), qos=int(is_fit))
            timed.append((math.inf if is_fit else estimate.time_s, publication))
        return timed

    def _offer(self, timed: list[tuple[float, Publication]]) -> list[Publication]:
        """Only the newest on each topic is retained, so a late packet never replaces a newer value."""
        publications = [publication for _, publication in timed]
        newest = {}
        for position, (time, publication) in enumerate(timed):
            if time >= self._retained.get(publication.topic, (time,))[0]:
                self._retained[publication.topic], newest[publication.topic] = (time, publication), position
        for topic, position in newest.items():
            publications[position] = publications[position]._replace(retain=True)
            self._retained[topic] = (self._retained[topic][0], publications[position])
        return publications
