"""The alarms that are about the station itself: stale data, stale results and the archive."""

import math
from collections.abc import Sequence

from ground_station.analysis.alarms import Alarms
from ground_station.analysis.findings import Progress
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.ingest.receiver import Receiver
from protocol.instrument import DAY_S
from protocol.messages import ActiveAlarm, Event, StageFailure

_STUCK_S = 30.0  # a turn of the analysis takes a tenth of a second, or a few seconds if no packet has a tone
_BEHIND_MISSION_S = 7200  # as for the packets themselves
_BEHIND_AT_FULL_SPEED_S = 2 * DAY_S  # such a spacecraft runs until it is a day ahead, and then waits
_BEHIND_PATIENCE_S = 15.0  # a restart or a burst of resent packets is worked off sooner


class Health:
    def __init__(self, craft: str, gyros: Sequence[int], receiver: Receiver) -> None:
        self._craft, self._gyros, self._receiver = craft, gyros, receiver
        self._own = Alarms(craft, None, None)
        self._each = {gyro: Alarms(craft, None, gyro) for gyro in gyros}
        self._behind_since_s = math.inf
        self.failures: list[StageFailure] = []

    def follow(self, archive: Archive, key: RunKey) -> None:
        """What is raised stays raised into a new run. After a restart, the archive says what that was."""
        for alarms in self._all:
            if alarms.run is None:
                last_events = archive.last_events(key, alarms.gyro)
                alarms.resume(event for event in last_events if event.alarm in ("stale_data", "archive"))
            alarms.run = key.run

    def set_archive_fault(self, fault: str | None) -> None:
        self._own.set("archive", fault, self._receiver.newest_s)

    def check_data(self, progress: Progress, now_s: float) -> None:
        receiver, lag = self._receiver, self._lag(progress, now_s)
        # One step may hold the whole of a gap.
        for turn in receiver.freshness.take_turns():
            self._own.set("stale_data", turn.reason or lag, turn.newest_s)
        staleness = receiver.staleness(now_s) or lag
        # Until it has stored something, a restarted station cannot tell that the data are flowing again.
        if staleness or receiver.new_data_s is not None or receiver.is_complete:
            self._own.set("stale_data", staleness, receiver.newest_s)

    def check_analysis(self, progress: Progress, waited_s: float) -> None:
        """`waited_s` is how long the analysis has had its present turn."""
        self.failures = list(progress.failures)
        if waited_s > _STUCK_S:
            cause = f"it has not answered for {_STUCK_S:g} s"
            self.failures += [StageFailure(gyro=gyro, stage="analysis", cause=cause) for gyro in self._gyros]
        for gyro, alarms in self._each.items():
            causes = [f"{failure.stage} failed: {failure.cause}" for failure in self.failures if failure.gyro == gyro]
            alarms.set("stale_data", "; ".join(causes) or None, self._receiver.newest_s)

    def active(self) -> list[ActiveAlarm]:
        return [alarm for alarms in self._all for alarm in alarms.active()]

    def take_events(self) -> list[Event]:
        return [event for alarms in self._all for event in alarms.take_events()]

    @property
    def _all(self) -> list[Alarms]:
        return [self._own, *self._each.values()]

    def _lag(self, progress: Progress, now_s: float) -> str | None:
        at_full_speed = self._receiver.spacecraft is not None and self._receiver.spacecraft.speed is None
        allowed_s = _BEHIND_AT_FULL_SPEED_S if at_full_speed else _BEHIND_MISSION_S
        is_behind = (self._receiver.newest_s or 0) - progress.newest_s > allowed_s
        self._behind_since_s = min(self._behind_since_s, now_s) if is_behind else math.inf
        if now_s - self._behind_since_s > _BEHIND_PATIENCE_S:
            return f"the estimates are more than {allowed_s / 3600:g} mission hours behind the packets"
        return None
