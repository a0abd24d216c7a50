"""One run's results on their way out: into the archive's next commit, and onto the topics."""

from collections.abc import Sequence

from ground_station.analysis.findings import Findings
from ground_station.analysis.stages import fit_stages
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.archive.writer import Writer
from ground_station.publish.decoded import decoded_json
from ground_station.publish.history import HistoryKeeper
from ground_station.publish.retained import Dated, Retained
from protocol.instrument import middle_time_s
from protocol.messages import Anomaly, Estimate, History, Spin
from protocol.packets import Packet
from protocol.topics import Publication, Topics


class Results:
    def __init__(self, archive: Archive, writer: Writer, key: RunKey, gyros: Sequence[int]) -> None:
        self._writer, self.key, self._topics = writer, key, Topics(key.craft)
        self._histories = {gyro: HistoryKeeper(archive.history(key, gyro)) for gyro in gyros}
        self._unsaved_histories: dict[int, tuple[History, bytes]] = {}
        self._fits = {stage.name for stage in fit_stages()}
        self.retained = Retained()

    def take(self, findings: Findings) -> list[Publication]:
        for estimate in (*findings.recalled, *findings.estimates):
            assert estimate.gyro
            self._histories[estimate.gyro].add(estimate)
        spins = [self._spin(message) for message in findings.news if isinstance(message, Spin)]
        anomalies = [self._anomaly(message) for message in findings.news if isinstance(message, Anomaly)]
        latest = [*map(self._decoded, findings.packets), *map(self._recorded, findings.estimates), *spins]
        return anomalies + self.retained.offer(latest)

    def changed_histories(self) -> list[Publication]:
        changed = [keeper.message(*self.key, gyro) for gyro, keeper in self._histories.items() if keeper.changed]
        messages = []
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

    def _decoded(self, packet: Packet) -> Dated:
        publication = Publication(self._topics.decoded(packet.gyro, packet.kind), decoded_json(self.key.craft, packet))
        return Dated(publication, middle_time_s(packet.start_sample))

    def _spin(self, spin: Spin) -> Dated:
        assert spin.gyro
        return Dated(Publication(self._topics.spin(spin.gyro), spin.to_bytes()), spin.time_s)

    def _anomaly(self, anomaly: Anomaly) -> Publication:
        assert anomaly.gyro
        text = anomaly.to_bytes()
        self._writer.unsaved.anomalies.append((anomaly, text))
        return Publication(self._topics.anomaly(anomaly.gyro), text, qos=1)

    def _recorded(self, estimate: Estimate) -> Dated:
        assert estimate.gyro
        topic, text = self._topics.estimate(estimate.gyro, estimate.stage), estimate.to_bytes()
        self._writer.unsaved.estimates.append((estimate, text))
        # Fits are rare and always current. The rest are superseded in seconds, so QoS 0 serves them.
        if estimate.stage in self._fits:
            return Dated(Publication(topic, text, qos=1))
        return Dated(Publication(topic, text), estimate.time_s)
