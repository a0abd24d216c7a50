"""What a station says of itself: its status, its last will, and the summary that its metrics are made from."""

from dataclasses import asdict, dataclass

from ground_station.ingest.holder import Presence
from ground_station.progress import Progress
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import (
    ActiveAlarm,
    Estimate,
    GroundStatus,
    LinkCounters,
    Model,
    Spin,
    StageFailure,
    wall_clock_utc,
)
from protocol.streams import count_packets


@dataclass
class Heading:
    """The fields of the status that say which station it is, and where it serves its history."""

    craft: str
    station: str
    gyros: list[int]
    http_port: int | None = None
    http_failure: str | None = None


class Summary(Model):
    """A station's present state in one value, for the process that serves its metrics."""

    status: GroundStatus
    spins: list[Spin]
    """The newest of each gyroscope."""
    estimates: list[Estimate]
    """The newest of each gyroscope and stage."""
    anomaly_counts: dict[int, int]
    fit_backlog_s: float
    """The mission time that the fits could take and have not, on the gyroscope that is furthest behind."""


def status(heading: Heading, progress: Progress, alarms: list[ActiveAlarm], now_s: float) -> GroundStatus:
    intake, spacecraft = progress.intake, progress.intake.spacecraft
    missing, lag_s = count_packets(intake.missing), None
    if spacecraft:
        lag_s = max(spacecraft.mission_time_s - (intake.newest_s or 0), 0.0) if missing else 0.0
    return GroundStatus(
        **asdict(heading),
        published_utc=wall_clock_utc(),
        online=True,
        run=intake.basis.key.run if intake.basis else None,
        mission_time_s=intake.newest_s,
        spacecraft_time_s=spacecraft.mission_time_s if spacecraft else None,
        guide_star=spacecraft.guide_star if spacecraft else None,
        in_contact=spacecraft.in_contact if spacecraft and intake.presence is Presence.TALKING else None,
        received=count_packets(intake.stored),
        recorded=count_packets(intake.recorded),
        missing=missing,
        lag_s=lag_s,
        data_age_s=None if intake.new_data_s is None else round(now_s - intake.new_data_s, 3),
        unanalysed=progress.unanalysed,
        fitted_until_s=progress.fitted.until_s,
        surveys_due=progress.fitted.surveys_due,
        next_surveys_s=[one.survey_due_sample / SAMPLE_RATE_HZ for one in progress.fitted.positions],
        settled=progress.settled,
        alarms=alarms,
        failures=[StageFailure(gyro=g, stage=stage, cause=f.cause) for (g, stage), f in progress.failures.items()],
    ).model_copy(update=intake.counts)


def last_will(heading: Heading) -> GroundStatus:
    """Return the last will. It is written at connection and sent at any time, so it holds only what is fixed."""
    gone = ActiveAlarm(alarm="stale_data", gyro=None, cause="station_gone", detail="the ground station has gone")
    return GroundStatus(
        craft=heading.craft,
        online=False,
        last_will=True,
        station=heading.station,
        gyros=heading.gyros,
        run=None,
        mission_time_s=None,
        guide_star=None,
        lag_s=None,
        data_age_s=None,
        settled=False,
        alarms=[gone],
    ).model_copy(update=dict.fromkeys([*LinkCounters.model_fields, "recorded", "unanalysed", "surveys_due"]))
