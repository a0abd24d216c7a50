"""The station's status, and the one definition of `settled`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ground_station.analysis.findings import Progress
from ground_station.archive.writer import Writer
from ground_station.ingest.ledger import count_packets
from ground_station.ingest.receiver import Receiver
from ground_station.publish.health import Health
from protocol.link.index_set import IndexSet
from protocol.messages import ActiveAlarm, GroundStatus
from protocol.streams import Stream


@dataclass
class Standing:
    """Where each step stands."""

    craft: str
    gyros: Sequence[int]
    receiver: Receiver
    writer: Writer
    health: Health
    progress: Progress

    @property
    def unanalysed(self) -> dict[Stream, IndexSet]:
        analysed = self.progress.analysed
        return {
            stream: stored - analysed.get(stream, IndexSet()) for stream, stored in self.receiver.store.stored.items()
        }

    @property
    def is_analysed(self) -> bool:
        return not any(self.unanalysed.values())

    @property
    def settled(self) -> bool:
        completeness = self.receiver.completeness
        all_is_well = not self.writer.failure and not self.health.failures
        has_begun = count_packets(self.receiver.store.stored) > 0 or completeness.is_complete
        is_done = completeness.has_everything and self.is_analysed and self.progress.fitted
        awaits_the_polhode = completeness.is_complete and self.progress.lacks_last_survey
        return all_is_well and has_begun and is_done and not awaits_the_polhode

    def status(self, now_s: float, *, online: bool) -> GroundStatus:
        store, spacecraft = self.receiver.store, self.receiver.trust.spacecraft
        missing, lag_s = count_packets(self.receiver.completeness.missing), None
        if spacecraft:
            lag_s = max(spacecraft.mission_time_s - (store.newest_s or 0), 0.0) if missing else 0.0
        return GroundStatus(
            craft=self.craft,
            online=online,
            station=self.receiver.station_id,
            gyros=list(self.gyros),
            run=store.run,
            mission_time_s=store.newest_s,
            spacecraft_time_s=spacecraft.mission_time_s if spacecraft else None,
            guide_star=spacecraft.guide_star if spacecraft else None,
            lag_s=lag_s,
            data_age_s=None if store.new_data_s is None else round(now_s - store.new_data_s, 3),
            unanalysed=count_packets(self.unanalysed),
            settled=self.settled,
            alarms=[*self.health.active(), *self.progress.alarms],
            received=count_packets(store.stored),
            missing=missing,
            failures=self.health.failures,
            damaged=self.writer.damaged_count,
            corrupt=self.writer.set_aside_count,
            **store.counts,
        )

    def last_will(self) -> GroundStatus:
        """It is written at connection and sent at an unknown time, so it holds only what cannot change."""
        gone = ActiveAlarm(alarm="stale_data", gyro=None, detail="the ground station has gone; its counts are unknown")
        return GroundStatus(
            craft=self.craft,
            online=False,
            last_will=True,
            station=self.receiver.station_id,
            gyros=list(self.gyros),
            run=None,
            mission_time_s=None,
            guide_star=None,
            lag_s=None,
            data_age_s=None,
            settled=False,
            alarms=[gone],
        )
