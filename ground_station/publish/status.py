"""The station's status, and the one definition of `settled`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ground_station.analysis.alarms import Alarms
from ground_station.analysis.findings import Progress
from ground_station.archive.writer import Writer
from ground_station.ingest.ledger import count_packets
from ground_station.ingest.receiver import Receiver
from protocol.link.index_set import IndexSet
from protocol.messages import GroundStatus
from protocol.streams import Stream


@dataclass
class Standing:
    """Where each step stands."""

    craft: str
    gyros: Sequence[int]
    receiver: Receiver
    writer: Writer
    alarms: Alarms  # the station's own; the gyroscopes' are in `progress`
    progress: Progress

    @property
    def unanalysed(self) -> dict[Stream, IndexSet]:
        analysed = self.progress.analysed
        return {stream: stored - analysed.get(stream, IndexSet()) for stream, stored in self.receiver.stored.items()}

    @property
    def is_analysed(self) -> bool:
        return not any(self.unanalysed.values())

    @property
    def settled(self) -> bool:
        return self.receiver.lacks_nothing and self.is_analysed and self.progress.fitted

    def status(self, now_s: float, *, online: bool) -> GroundStatus:
        receiver, spacecraft = self.receiver, self.receiver.spacecraft
        missing, lag_s = count_packets(receiver.missing), None
        if spacecraft:
            lag_s = max(spacecraft.mission_time_s - (receiver.newest_s or 0), 0.0) if missing else 0.0
        return GroundStatus(
            craft=self.craft,
            online=online,
            station=receiver.station_id,
            gyros=list(self.gyros),
            run=receiver.ledger.key.run if receiver.ledger else None,
            mission_time_s=receiver.newest_s,
            guide_star=spacecraft.guide_star if spacecraft else None,
            lag_s=lag_s,
            data_age_s=None if receiver.new_data_s is None else round(now_s - receiver.new_data_s, 3),
            unanalysed=count_packets(self.unanalysed),
            settled=self.settled,
            alarms=[*self.alarms.active(), *self.progress.alarms],
            received=count_packets(receiver.stored),
            missing=missing,
            corrupt=self.writer.set_aside_count,
            **receiver.counts,
        )
