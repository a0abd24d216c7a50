"""How each end is doing, the alarms, and the log of them for a subscriber that was not there."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages.base import Alarm, Branch, Cause, Count, FromGround, Gyro, Message, Model, Run, TimeS
from protocol.messages.delivery import Branching, RecorderStatus, StreamRanges
from protocol.messages.estimates import Anomaly

KEEPALIVE_S = 5  # of every MQTT connection; a silent stall is noticed within twice this
STALE_AFTER_MISSION_S = 7200  # twice as long as the guide star is ever in view, when no frames are taken
SILENT_AFTER_S = 5.0  # twenty statuses in a row
# A broker sends the last will after 1.5 keepalives, but a restart of the broker loses it. A spacecraft that is alive
# notices a dead connection within two keepalives, and is back a few seconds later.
GONE_AFTER_S = 4.0 * KEEPALIVE_S


class SpacecraftStatus(Message):
    """Sent at least once a second."""

    online: bool
    last_will: bool = False
    """The broker sent this for a service that died. Its clock is that at connection, and its counts are null."""
    run: Run
    boot: str = Field(max_length=64)
    """New for each start. Acknowledgements must echo it, which makes stale ones harmless."""
    started_utc: str | None = Field(None, max_length=64)
    """The wall clock when the process began, to the microsecond. It stays if the process takes a new `boot`."""
    uptime_s: float
    """Wall-clock seconds since that start."""
    mission_time_s: TimeS
    time_utc: str
    speed: float | None
    """Multiples of real time; null when as fast as the ground keeps up."""
    gyros: list[Gyro]
    guide_star: Literal["GSI", "GSV"]
    orbit_period_s: float
    gsi_fraction: float
    """Each orbit begins with the guide star hidden for this part of it."""
    bursts_s: list[tuple[float, float]]
    """Start and end of each snapshot burst that began in the last day."""
    finished: bool
    """The run has ended, and `made` is final. With `paused`, only until a test moves the clock on."""
    paused: bool = False
    """The clock is stopped, and may go on."""
    replay: bool = False
    """The packets come from an archive."""
    branch: Branch | None = None
    """Set once a command has changed the run. It says nothing of the commands, and keeps two such runs apart."""
    branched_s: TimeS | None = None
    """Packets that end before this are those of the run with no commands."""
    in_contact: bool = True
    """A pass is under way. Always true if the scenario has no passes."""
    next_contact_s: TimeS | None = None
    """The mission time at which the next pass begins. Null if there will be none."""
    recorder: RecorderStatus | None = None
    """Null if the scenario has no passes, and in a last will."""
    made: list[StreamRanges]
    sent: Count | None
    resent: Count | None
    unacknowledged: Count | None
    ground_stations: Count | None

    @model_validator(mode="after")
    def _branch_has_its_time(self) -> Self:
        if (self.branch is None) != (self.branched_s is None):
            raise ValueError("branch and branched_s must be given together")
        return self

    @property
    def branching(self) -> Branching | None:
        return None if self.branch is None or self.branched_s is None else Branching(self.branch, self.branched_s)

    @property
    def downlinked(self) -> list[StreamRanges]:
        """The packets that have been made and are not waiting in the recorder."""
        return self.recorder.downlinked if self.recorder else self.made

    @property
    def last_contact_s(self) -> float:
        """The mission time now if a pass is under way, or else at the end of the last pass."""
        if self.in_contact or not self.recorder:
            return self.mission_time_s
        return (self.recorder.plan.last_pass_s(self.mission_time_s) or (0.0, 0.0))[1]

    @property
    def recorded_since_s(self) -> float:
        """The mission time before which every packet has left the recorder. It is infinite if that is empty."""
        return math.inf if not self.recorder or self.recorder.oldest_s is None else self.recorder.oldest_s

    @property
    def has_a_backlog(self) -> bool:
        """Whether the recorder holds a packet that was made by the end of the last contact."""
        return self.recorded_since_s < self.last_contact_s - STRETCH_SAMPLES / SAMPLE_RATE_HZ

    def is_same_spacecraft(self, other: Self) -> bool:
        return self.boot == other.boot or (self.started_utc is not None and self.started_utc == other.started_utc)


class LinkCounters(Model):
    """For this run. Frames and snapshots count as packets; ephemerides do not. Null in a last will."""

    received: Count | None = 0
    """Distinct packets stored."""
    duplicated: Count | None = 0
    corrupt: Count | None = 0
    """Messages set aside, for any cause."""
    missing: Count | None = 0
    """Made, as far as the ground knows, and neither stored yet nor waiting in the recorder for a pass."""
    recovered: Count | None = 0
    """Stored after they had been missing, or after a later packet of the same stream."""
    conflicts: Count | None = 0
    """Set aside because they differ from what is stored under the same index."""
    damaged: Count | None = 0
    """Rows of the archive that were found damaged and set aside."""


class ActiveAlarm(Model):
    alarm: Alarm
    gyro: Gyro | None
    detail: str
    cause: Cause | None = None
    """Which fault has raised stale_data. Null for the other alarms."""


class StageFailure(Model):
    gyro: Gyro
    stage: str
    """Or "analysis", for a fault outside any one stage."""
    cause: str


class GroundStatus(LinkCounters, FromGround):
    """Sent once a second."""

    online: bool
    last_will: bool = False
    """The broker sent this for a service that died. It was written at connection, so it knows no count or time."""
    station: str
    gyros: list[Gyro]
    run: Run | None
    mission_time_s: TimeS | None
    """The time of the newest packet stored."""
    spacecraft_time_s: TimeS | None = None
    """The spacecraft's clock in the last status that the station took in."""
    guide_star: Literal["GSI", "GSV"] | None
    in_contact: bool | None = None
    """As in the spacecraft's status. Null while that is not heard."""
    recorded: Count | None = 0
    """Packets that wait in the spacecraft's recorder for a pass."""
    lag_s: float | None
    """Mission seconds between the spacecraft's clock and the newest packet; 0 when nothing is missing."""
    data_age_s: float | None
    """Wall-clock seconds since a new packet was stored."""
    unanalysed: Count | None = 0
    """Stored, and still waiting for the first three stages."""
    fitted_until_s: TimeS | None = None
    """Every fit that is due before this mission time is in the archive, for all its gyroscopes."""
    surveys_due: Count | None = 0
    """Gyroscopes whose next survey is due, and not yet in the archive."""
    next_surveys_s: list[float] = Field(default_factory=list)
    """For each of `gyros`, the mission time from which its next fit will be followed by a survey."""
    settled: bool
    """All that was made is known to be stored, nothing has failed, and the published fits use all of it."""
    alarms: list[ActiveAlarm]
    failures: list[StageFailure] = Field(default_factory=list)
    """Stages whose last run failed. Each also raises stale_data on its gyroscope."""
    http_port: int | None = Field(None, ge=1, le=65535)
    """Where the station serves its history and its metrics, if it does."""
    http_failure: str | None = None
    """Why they are not being served on that port. Null while they are, or if they were not asked for."""


class Event(FromGround):
    """An alarm raised or cleared."""

    run: Run | None
    gyro: Gyro | None
    alarm: Alarm
    state: Literal["raised", "cleared"]
    time_s: TimeS | None
    """The mission clock when it was raised or cleared. An alarm about a stretch has that stretch's time."""
    time_utc: str | None
    detail: str
    cause: Cause | None = None
    """Which fault raised stale_data. Null for the other alarms."""


class Log(FromGround):
    """One station's latest alarms and anomalies, oldest first."""

    run: Run
    events: list[Event]
    """The last 100."""
    anomalies: list[Anomaly]
    """The last 100, each as it is now known. Those that are withdrawn are among them."""
