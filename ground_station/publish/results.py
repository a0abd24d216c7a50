"""One run's results on their way out: into the archive's next commit, and onto the topics."""

import math
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.playback import Playback
from ground_station.live.findings import Findings
from ground_station.pipeline.stages import fit_stages
from ground_station.publish.decoded import decoded_json
from ground_station.publish.history import HistoryKeeper
from ground_station.publish.log import LogKeeper
from ground_station.publish.record_news import News
from ground_station.publish.retained import Dated, Retained
from ground_station.publish.stamps import Stamps
from protocol.instrument import middle_time_s
from protocol.messages import (
    Anomaly,
    Estimate,
    FluxMap,
    FromGround,
    History,
    MeasuredPolhode,
    Spin,
    TimingResiduals,
    wall_clock_utc,
)
from protocol.packets import Packet
from protocol.streams import Stream
from protocol.topics import Publication, Topics


class Results:
    def __init__(
        self, archive: Archive, writer: Writer, key: RunKey, gyros: Sequence[int], name: str, playback: Playback
    ) -> None:
        self._writer, self.key, self._topics, self._playback = writer, key, Topics(key.craft), playback
        self._histories = {gyro: HistoryKeeper(archive.history(key, gyro)) for gyro in gyros}
        self._stamps, self._log_topic = Stamps(archive, writer, key), self._topics.log(name)
        anomalies = [self._stamped_anomaly(anomaly) for gyro in gyros for anomaly in archive.anomalies(key, gyro)]
        self.log = LogKeeper(key, archive.events(key), anomalies)
        self.newest: dict[str, Estimate | Spin] = {}  # by topic
        self._unsaved_histories: dict[int, tuple[History, bytes]] = {}
        self._fits = {stage.name for stage in fit_stages()}
        self.retained = Retained()
        self._newest_s: dict[str, float] = {}  # by topic

    def take(self, findings: Findings) -> list[Publication]:
        """Publish the quick look. The archive's copies have no marks, so they do not depend on the wall clock."""
        for estimate in findings.recalled:
            self._history(estimate).add(estimate)
        texts = [(estimate, estimate.to_bytes()) for estimate in findings.estimates]
        self._writer.unsaved.estimates += texts
        estimates = [self._estimate(estimate, text) for estimate, text in texts]
        return self.retained.offer(
            [*map(self._decoded, findings.packets), *estimates, *map(self._spin, findings.spins)]
        )

    def take_from_the_record(self, news: Sequence[News], spins: Sequence[Spin] = ()) -> list[Publication]:
        """Publish what is in the archive. The record's spins only fill the history, since their topic is live."""
        for spin in spins:
            self._history(spin).add_spin(spin)
        anomalies = [self._anomaly(message) for message in news if isinstance(message, Anomaly)]
        fits = [self._estimate(message, message.to_bytes()) for message in news if isinstance(message, Estimate)]
        others = [self._current(message) for message in news if not isinstance(message, Estimate | Anomaly)]
        return anomalies + self.retained.offer([*fits, *others])

    def changed_histories(self) -> list[Publication]:
        """Return the publications of the histories that have changed, and of the log if it has."""
        changed = [keeper.message(*self.key, gyro) for gyro, keeper in self._histories.items() if keeper.changed]
        messages = [self._undated(self._log_topic, self.log.message(), qos=1)] if self.log.changed else []
        for history in changed:
            self._unsaved_histories[history.gyro] = history, history.to_bytes()
            messages.append(self._undated(self._topics.history(history.gyro), history, qos=0))
        return self.retained.offer(messages)

    def save_histories(self) -> None:
        self._writer.unsaved.histories += self._unsaved_histories.values()
        self._unsaved_histories.clear()

    def withdrawn(self) -> list[Publication]:
        """Return publications that clear this run's retained topics, so a late subscriber never sees two runs."""
        return [publication._replace(payload=b"") for publication in self.retained.again()]

    def _history(self, message: Estimate | Spin) -> HistoryKeeper:
        assert message.gyro
        return self._histories[message.gyro]

    def _marks(self, topic: str, time_s: float, content: bytes) -> dict[str, object]:
        """Return the message's `published_utc`, and `late` if its topic has already had a newer one."""
        if time_s < self._newest_s.get(topic, time_s):
            return {"published_utc": wall_clock_utc(), "late": True}
        self._newest_s[topic] = time_s
        return {"published_utc": self._stamps.published_utc(topic, content)}

    def _decoded(self, packet: Packet) -> Dated:
        topic, time_s = self._topics.decoded(packet.gyro, packet.kind), middle_time_s(packet.start_sample)
        marks = self._marks(topic, time_s, b"%d" % packet.index)
        marks["playback"] = self._playback.has_stretch(packet.run, Stream(packet.gyro, packet.kind), time_s)
        text = decoded_json(self.key.craft, packet, marks)
        return Dated(Publication(topic, text), time_s)

    def _spin(self, spin: Spin) -> Dated:
        assert spin.gyro
        self._history(spin).add_spin(spin)
        return self._timed(self._topics.spin(spin.gyro), spin, spin.to_bytes(), spin.time_s, qos=0)

    def _estimate(self, estimate: Estimate, text: bytes) -> Dated:
        assert estimate.gyro
        self._history(estimate).add(estimate)
        # Fits are rare and always current. The rest are superseded in seconds, so QoS 0 serves them.
        time_s, qos = (math.inf, 1) if estimate.stage in self._fits else (estimate.time_s, 0)
        marked = estimate.model_copy(update={"playback": True}) if self._playback.has_estimate(estimate) else estimate
        return self._timed(self._topics.estimate(estimate.gyro, estimate.stage), marked, text, time_s, qos=qos)

    def _timed(self, topic: str, message: Estimate | Spin, text: bytes, time_s: float, *, qos: int) -> Dated:
        marked = message.model_copy(update=self._marks(topic, time_s, text))
        if not marked.late:
            self.newest[topic] = marked
        return Dated(Publication(topic, marked.to_bytes(), qos=qos), time_s)

    def _current(self, message: MeasuredPolhode | FluxMap | TimingResiduals) -> Dated:
        assert message.gyro
        topics = self._topics
        topic = {MeasuredPolhode: topics.polhode, FluxMap: topics.flux, TimingResiduals: topics.timing}[type(message)]
        return self._undated(topic(message.gyro), message, qos=1)

    def _undated(self, topic: str, message: FromGround, *, qos: int) -> Dated:
        return Dated(Publication(topic, self._stamps.stamped(topic, message).to_bytes(), qos=qos))

    def _anomaly(self, anomaly: Anomaly) -> Publication:
        assert anomaly.gyro
        self.log.add(stamped := self._stamped_anomaly(anomaly))
        return Publication(self._topics.anomaly(anomaly.gyro), stamped.to_bytes(), qos=1)

    def _stamped_anomaly(self, anomaly: Anomaly) -> Anomaly:
        return self._stamps.stamped(f"anomaly {anomaly.gyro} {anomaly.id}", anomaly)
