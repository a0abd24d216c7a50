"""One run's results on their way out: into the archive's next commit, and onto the topics."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.archive.writer import Writer
from ground_station.live.findings import Findings
from ground_station.pipeline.stages import fit_stages
from ground_station.publish.decoded import decoded_json
from ground_station.publish.history import HistoryKeeper
from ground_station.publish.log import LogKeeper
from ground_station.publish.record_news import News
from ground_station.publish.retained import Dated, Retained
from protocol.instrument import middle_time_s
from protocol.messages import Anomaly, Estimate, FluxMap, History, MeasuredPolhode, Spin, TimingResiduals
from protocol.packets import Packet
from protocol.topics import Publication, Topics


class Results:
    def __init__(self, archive: Archive, writer: Writer, key: RunKey, gyros: Sequence[int], name: str = "") -> None:
        self._writer, self.key, self._topics = writer, key, Topics(key.craft)
        self._histories = {gyro: HistoryKeeper(archive.history(key, gyro)) for gyro in gyros}
        self.log, self._log_topic = LogKeeper(archive, key, gyros), self._topics.log(name)
        self._unsaved_histories: dict[int, tuple[History, bytes]] = {}
        self._fits = {stage.name for stage in fit_stages()}
        self.retained = Retained()
        self._newest_s: dict[str, float] = {}  # by topic

    def take(self, findings: Findings) -> list[Publication]:
        """Publish the quick look. The archive's copies have no marks, so they do not depend on the wall clock."""
        for estimate in findings.recalled:
            self._history(estimate).add(estimate)
        self._writer.unsaved.estimates += [(estimate, estimate.to_bytes()) for estimate in findings.estimates]
        now_utc = _now_utc()
        decoded = [self._decoded(packet, now_utc) for packet in findings.packets]
        estimates = [self._estimate(estimate, now_utc) for estimate in findings.estimates]
        return self.retained.offer([*decoded, *estimates, *map(self._spin, findings.spins)])

    def take_from_the_record(self, news: Sequence[News], spins: Sequence[Spin] = ()) -> list[Publication]:
        """Publish what is in the archive. The record's spins only fill the history, since their topic is live."""
        for spin in spins:
            self._history(spin).add_spin(spin)
        anomalies = [self._anomaly(message) for message in news if isinstance(message, Anomaly)]
        fits = [self._estimate(message, _now_utc()) for message in news if isinstance(message, Estimate)]
        others = [self._current(message) for message in news if not isinstance(message, Estimate | Anomaly)]
        return anomalies + self.retained.offer([*fits, *others])

    def changed_histories(self) -> list[Publication]:
        """With the log, which is one too."""
        changed = [keeper.message(*self.key, gyro) for gyro, keeper in self._histories.items() if keeper.changed]
        messages = (
            [Dated(Publication(self._log_topic, self.log.message().to_bytes(), qos=1))] if self.log.changed else []
        )
        for history in changed:
            text = history.to_bytes()
            self._unsaved_histories[history.gyro] = history, text
            messages.append(Dated(Publication(self._topics.history(history.gyro), text)))
        return self.retained.offer(messages)

    def save_histories(self) -> None:
        self._writer.unsaved.histories += self._unsaved_histories.values()
        self._unsaved_histories.clear()

    def withdrawn(self) -> list[Publication]:
        """For when another run begins, so that a late subscriber never sees two runs side by side."""
        return [publication._replace(payload=b"") for publication in self.retained.again()]

    def _history(self, message: Estimate | Spin) -> HistoryKeeper:
        assert message.gyro
        return self._histories[message.gyro]

    def _marks(self, topic: str, time_s: float, now_utc: str) -> dict[str, object]:
        newest_s = self._newest_s[topic] = max(self._newest_s.get(topic, time_s), time_s)
        return {"published_utc": now_utc, "late": time_s < newest_s}

    def _decoded(self, packet: Packet, now_utc: str) -> Dated:
        topic, time_s = self._topics.decoded(packet.gyro, packet.kind), middle_time_s(packet.start_sample)
        text = decoded_json(self.key.craft, packet, self._marks(topic, time_s, now_utc))
        return Dated(Publication(topic, text), time_s)

    def _spin(self, spin: Spin) -> Dated:
        assert spin.gyro
        self._history(spin).add_spin(spin)
        return Dated(Publication(self._topics.spin(spin.gyro), spin.to_bytes()), spin.time_s)

    def _current(self, message: MeasuredPolhode | FluxMap | TimingResiduals) -> Dated:
        assert message.gyro
        topics = self._topics
        topic = {MeasuredPolhode: topics.polhode, FluxMap: topics.flux, TimingResiduals: topics.timing}[type(message)]
        return Dated(Publication(topic(message.gyro), message.to_bytes(), qos=1))

    def _anomaly(self, anomaly: Anomaly) -> Publication:
        assert anomaly.gyro
        self.log.add(anomaly)
        return Publication(self._topics.anomaly(anomaly.gyro), anomaly.to_bytes(), qos=1)

    def _estimate(self, estimate: Estimate, now_utc: str) -> Dated:
        assert estimate.gyro
        self._history(estimate).add(estimate)
        topic = self._topics.estimate(estimate.gyro, estimate.stage)
        # Fits are rare and always current. The rest are superseded in seconds, so QoS 0 serves them.
        time_s, qos = (math.inf, 1) if estimate.stage in self._fits else (estimate.time_s, 0)
        marked = estimate.model_copy(update=self._marks(topic, time_s, now_utc))
        return Dated(Publication(topic, marked.to_bytes(), qos=qos), time_s)


def _now_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
