"""One run's results on their way out: into the archive's next commit, and onto the topics."""

from collections.abc import Sequence

from ground_station.analysis.findings import Findings
from ground_station.analysis.stages import fit_stages
from ground_station.archive.database import Archive, RunKey
from ground_station.archive.writer import Writer
from ground_station.publish.decoded import decoded_json
from ground_station.publish.history import HistoryKeeper
from ground_station.publish.retained import Dated, Retained
from protocol.instrument import middle_time_s
from protocol.messages import Estimate
from protocol.packets import Packet
from protocol.topics import Publication, Topics


class Results:
    def __init__(self, archive: Archive, writer: Writer, key: RunKey, gyros: Sequence[int]) -> None:
        self._writer, self.key, self._topics = writer, key, Topics(key.craft)
        self._histories = {gyro: HistoryKeeper(archive.history(key, gyro)) for gyro in gyros}
        self._unsaved_histories: dict[int, bytes] = {}
        self._fits = {stage.name for stage in fit_stages()}
        self.retained = Retained()

    def take(self, findings: Findings) -> list[Publication]:
        for estimate in (*findings.recalled, *findings.estimates):
            assert estimate.gyro
            self._histories[estimate.gyro].add(estimate)
        return self.retained.offer([*map(self._decoded, findings.packets), *map(self._recorded, findings.estimates)])

    def changed_histories(self) -> list[Publication]:
        changed = {
            gyro: history.message(*self.key, gyro).to_bytes()
            for gyro, history in self._histories.items()
            if history.changed
        }
        self._unsaved_histories |= changed
        return self.retained.offer([Dated(Publication(self._topics.history(g), text)) for g, text in changed.items()])

    def save_histories(self) -> None:
        for gyro, text in self._unsaved_histories.items():
            self._writer.unsaved.histories[*self.key, gyro] = text.decode()
        self._unsaved_histories.clear()

    def withdrawn(self) -> list[Publication]:
        """For when another run begins, so that a late subscriber never sees two runs side by side."""
        return [publication._replace(payload=b"") for publication in self.retained.again()]

    def _decoded(self, packet: Packet) -> Dated:
        publication = Publication(self._topics.decoded(packet.gyro, packet.kind), decoded_json(self.key.craft, packet))
        return Dated(publication, middle_time_s(packet.start_sample))

    def _recorded(self, estimate: Estimate) -> Dated:
        assert estimate.gyro
        topic, text = self._topics.estimate(estimate.gyro, estimate.stage), estimate.model_dump_json()
        self._writer.unsaved.estimates.append((*self.key, estimate.gyro, estimate.stage, estimate.time_s, text))
        # Fits are rare and always current. The rest are superseded in seconds, so QoS 0 serves them.
        if estimate.stage in self._fits:
            return Dated(Publication(topic, text.encode(), qos=1))
        return Dated(Publication(topic, text.encode()), estimate.time_s)
