"""What a station says of itself: its status and last will, the summary for its metrics, and its own alarms."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.ingest.freshness import LOST_IN_A_ROW, NONE_ARRIVES, Staleness
from ground_station.ingest.holder import Presence
from ground_station.ingest.intake import Intake
from ground_station.ingest.receiver import OTHER_BRANCH
from ground_station.pipeline.alarms import STATION_ALARMS, Alarms
from ground_station.progress import Progress
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ
from protocol.messages import (
    ActiveAlarm,
    Estimate,
    Event,
    GroundStatus,
    LinkCounters,
    Model,
    Spin,
    StageFailure,
    wall_clock_utc,
)
from protocol.messages.status import SILENT_AFTER_S, STALE_AFTER_MISSION_S
from protocol.streams import count_packets

log = logging.getLogger(__name__)

_BEHIND_AT_FULL_SPEED_S = 2 * DAY_S  # such a spacecraft runs until it is a day ahead, and then waits
_BEHIND_PATIENCE_S = 15.0  # a restart or a burst of resent packets is worked off sooner
_NO_BROKER = Staleness("link", "the ground station has no connection to the broker")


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


class Health:
    """The alarms for stale data or results, the archive and a clash of names, from the progress and its age."""

    def __init__(self, craft: str, gyros: Sequence[int]) -> None:
        self._own = Alarms(craft, None, None)
        self._all = [self._own, *(Alarms(craft, None, gyro) for gyro in gyros)]
        self._behind_since_s, self._expected_nothing_s = math.inf, -math.inf
        self._has_lost_the_broker = False
        self._logged: set[tuple[int, str, str]] = set()  # each failure's gyroscope, stage and cause

    def follow(self, archive: Archive, key: RunKey) -> None:
        """Move the alarms to this run. Raised ones stay raised, and after a restart the archive says which they are."""
        for alarms in self._all:
            is_first = alarms.run is None
            alarms.begin_run(key.run)
            if is_first:
                last_events = archive.last_events(key, alarms.gyro)
                alarms.resume(event for event in last_events if event.alarm in STATION_ALARMS)

    def check(self, progress: Progress, now_s: float) -> list[Event]:
        """Raise or clear each alarm, and return the events."""
        clock_s = _clock_s(progress.intake)
        self._own.set("archive", progress.archive_failure, clock_s)
        self._own.set("clash", _clash(progress.intake), clock_s)
        self._check_stages(progress, clock_s)
        self._check_data(progress, clock_s, now_s)
        return [event for alarms in self._all for event in alarms.take_events()]

    def note_no_broker(self, progress: Progress) -> list[Event]:
        self._has_lost_the_broker = True
        self._set_stale(_NO_BROKER, _clock_s(progress.intake))
        return self._own.take_events()

    def active(self) -> list[ActiveAlarm]:
        return [alarm for alarms in self._all for alarm in alarms.active()]

    def _check_stages(self, progress: Progress, clock_s: float | None) -> None:
        """Raise or clear each gyroscope's `stage_failed`, and log each failure once, however often it is repeated."""
        traces = {(gyro, stage, one.cause): one.trace for (gyro, stage), one in progress.failures.items()}
        for gyro, stage, cause in traces.keys() - self._logged:
            log.error("%s failed on gyroscope %d: %s\n%s", stage, gyro, cause, traces[gyro, stage, cause])
        self._logged = set(traces)
        for alarms in self._all[1:]:
            causes = [f"{stage} failed: {cause}" for gyro, stage, cause in traces if gyro == alarms.gyro]
            alarms.set("stale_data", "; ".join(causes) or None, clock_s, "stage_failed")

    def _check_data(self, progress: Progress, clock_s: float | None, now_s: float) -> None:
        intake, lag = progress.intake, self._lag(progress, now_s)
        if not any(intake.missing.values()) or (intake.spacecraft and not intake.spacecraft.in_contact):
            self._expected_nothing_s = now_s
        for change in intake.staleness_changes:
            self._set_stale(change.staleness or lag, change.clock_s)
        staleness = self._staleness(progress, now_s) or lag
        # Until it has stored something, a restarted station cannot tell that the data are flowing again.
        can_tell = intake.new_data_s is not None or _awaits_no_packet(intake)
        if staleness or can_tell or self._has_lost_the_broker:
            self._set_stale(staleness, clock_s)
        self._has_lost_the_broker = False

    def _set_stale(self, staleness: Staleness | None, clock_s: float | None) -> None:
        cause, detail = staleness or (None, None)
        self._own.set("stale_data", detail, clock_s, cause)

    def _staleness(self, progress: Progress, now_s: float) -> Staleness | None:
        """Say why the data are stale, if they are. Only a silence is judged by the wall clock."""
        intake, spacecraft = progress.intake, progress.intake.spacecraft
        if intake.presence is Presence.REFUSED:
            return Staleness("no_data", OTHER_BRANCH)
        if spacecraft and spacecraft.finished and not spacecraft.paused and intake.is_all_stored:
            return None
        # A finished spacecraft makes nothing, so its silence is no fault.
        is_held = spacecraft is not None and spacecraft.finished and spacecraft.paused
        has_passes = spacecraft is not None and spacecraft.recorder is not None
        # With passes, hours may go by before a restarted station stores anything.
        new_data_s = intake.new_data_s
        is_quiet = has_passes and intake.has_waited if new_data_s is None else now_s - new_data_s > SILENT_AFTER_S
        if is_quiet and intake.presence is not Presence.TALKING and (any(intake.missing.values()) or not is_held):
            return Staleness("link", "no new packets, and the spacecraft is silent")
        # On a slow link, a lost packet may have to wait for its turn in the pass.
        is_missing = count_packets(intake.missing) >= (LOST_IN_A_ROW if has_passes else 1)
        if is_quiet and is_missing and now_s - self._expected_nothing_s > SILENT_AFTER_S:
            return Staleness("no_data", "no new packets can be stored") if progress.archive_failure else NONE_ARRIVES
        return intake.staleness

    def _lag(self, progress: Progress, now_s: float) -> Staleness | None:
        spacecraft = progress.intake.spacecraft
        allowed_s = _BEHIND_AT_FULL_SPEED_S if spacecraft and spacecraft.speed is None else STALE_AFTER_MISSION_S
        is_behind = (progress.intake.newest_s or 0) - progress.analysed.until_s > allowed_s
        self._behind_since_s = min(self._behind_since_s, now_s) if is_behind else math.inf
        if now_s - self._behind_since_s > _BEHIND_PATIENCE_S:
            detail = f"the estimates are more than {allowed_s / 3600:g} mission hours behind the packets"
            return Staleness("analysis_lag", detail)
        return None


def _clock_s(intake: Intake) -> float | None:
    """Return the mission clock, as far as the station has heard."""
    return max(intake.spacecraft.mission_time_s, intake.newest_s or 0) if intake.spacecraft else intake.newest_s


def _clash(intake: Intake) -> str | None:
    if not (rival := intake.rival):
        return None
    other = "a replay" if rival.replay else "a second spacecraft"
    return f"{other}, of run {rival.run}, has used the craft name {rival.craft!r} and is refused"


def _awaits_no_packet(intake: Intake) -> bool:
    """Say whether all is stored that was made before the clock stopped, or by the end of the last pass."""
    spacecraft = intake.spacecraft
    if spacecraft and intake.presence is Presence.TALKING and not spacecraft.in_contact:
        return not spacecraft.has_a_backlog and not any(intake.missing.values())
    return intake.clock_is_stopped and intake.is_all_stored
