"""The station's status, and the one definition of `settled`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ground_station.archive.writer import Writer
from ground_station.ingest.receiver import Receiver
from ground_station.ingest.trust import State
from ground_station.live.findings import Progress
from ground_station.publish.health import Health
from ground_station.publish.record import Record
from protocol.link.index_set import IndexSet
from protocol.messages import ActiveAlarm, GroundStatus, LinkCounters, wall_clock_utc
from protocol.streams import Stream, count_packets


@dataclass
class StatusBuilder:
    """Where ingest, the quick look and the record stand, from which the status is made."""

    craft: str
    gyros: Sequence[int]
    receiver: Receiver
    writer: Writer
    health: Health
    progress: Progress
    record: Record | None = None  # None until there is a run, and in a station that makes no fits
    http_port: int | None = None
    http_failure: str | None = None

    @property
    def unanalysed(self) -> dict[Stream, IndexSet]:
        analysed = self.progress.analysed
        packets = {stream: stored for stream, stored in self.receiver.store.stored.items() if stream.is_packet}
        return {stream: stored - analysed.get(stream, IndexSet()) for stream, stored in packets.items()}

    @property
    def is_analysed(self) -> bool:
        return not any(self.unanalysed.values())

    @property
    def settled(self) -> bool:
        completeness = self.receiver.completeness
        all_is_well = not (self.writer.failure or self.writer.unsaved.damaged or self.health.failures)
        has_begun = count_packets(self.receiver.store.stored) > 0 or completeness.is_complete
        # The live spin must be from the last fit too.
        is_fitted = (
            self.record is not None and self.record.is_fitted and self.progress.followed == self.record.last_fits
        )
        is_done = completeness.has_everything and self.is_analysed and not self.progress.behind
        return all_is_well and has_begun and is_done and is_fitted

    def status(self, now_s: float, *, online: bool) -> GroundStatus:
        store, spacecraft = self.receiver.store, self.receiver.trust.spacecraft
        missing, lag_s = count_packets(self.receiver.completeness.missing), None
        if spacecraft:
            lag_s = max(spacecraft.mission_time_s - (store.newest_s or 0), 0.0) if missing else 0.0
        return GroundStatus(
            craft=self.craft,
            published_utc=wall_clock_utc(),
            online=online,
            station=self.receiver.station_id,
            gyros=list(self.gyros),
            run=store.run,
            mission_time_s=store.newest_s,
            spacecraft_time_s=spacecraft.mission_time_s if spacecraft else None,
            guide_star=spacecraft.guide_star if spacecraft else None,
            in_contact=spacecraft.in_contact if spacecraft and self.receiver.trust.state is State.TALKING else None,
            recorded=count_packets(self.receiver.completeness.recorded),
            lag_s=lag_s,
            data_age_s=None if store.new_data_s is None else round(now_s - store.new_data_s, 3),
            unanalysed=count_packets(self.unanalysed),
            fitted_until_s=self.record.fitted_until_s if self.record else None,
            surveys_due=self.record.surveys_due if self.record else 0,
            settled=self.settled,
            alarms=[*self.health.active(), *self.progress.alarms, *(self.record.alarms if self.record else ())],
            received=count_packets(store.stored),
            missing=missing,
            failures=self.health.failures,
            damaged=self.writer.damaged_count,
            corrupt=self.writer.set_aside_count,
            http_port=self.http_port,
            http_failure=self.http_failure,
        ).model_copy(update=store.counts)

    def last_will(self) -> GroundStatus:
        """Return the last will. It is written at connection and sent at any time, so it holds only what is fixed."""
        gone = ActiveAlarm(alarm="stale_data", gyro=None, cause="station_gone", detail="the ground station has gone")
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
        ).model_copy(update=dict.fromkeys([*LinkCounters.model_fields, "recorded", "unanalysed", "surveys_due"]))
