"""The alarms that are about the station itself: stale data, stale results, the archive and a clash of names."""

import math
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.ingest.freshness import LOST_IN_A_ROW, NONE_ARRIVES, Staleness
from ground_station.ingest.receiver import OTHER_BRANCH, Receiver
from ground_station.ingest.trust import State
from ground_station.live.findings import Progress
from ground_station.pipeline.alarms import Alarms
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.link.presence import SILENT_AFTER_S, STALE_AFTER_MISSION_S
from protocol.messages import ActiveAlarm, Event, StageFailure
from protocol.streams import count_packets

STATION_ALARMS = ("stale_data", "archive", "clash")

_STUCK_S = 30.0  # a turn of the analysis takes a tenth of a second, or a few seconds if no packet has a tone
_BEHIND_AT_FULL_SPEED_S = 2 * DAY_S  # such a spacecraft runs until it is a day ahead, and then waits
_BEHIND_PATIENCE_S = 15.0  # a restart or a burst of resent packets is worked off sooner
_NO_BROKER = Staleness("link", "the ground station has no connection to the broker")


class Health:
    def __init__(self, craft: str, gyros: Sequence[int], receiver: Receiver) -> None:
        self._craft, self._gyros, self._receiver = craft, gyros, receiver
        self._store, self._trust, self._completeness = receiver.store, receiver.trust, receiver.completeness
        self._own = Alarms(craft, None, None)
        self._each = {gyro: Alarms(craft, None, gyro) for gyro in gyros}
        self._behind_since_s = math.inf
        self._has_lost_the_broker = False
        self.failures: list[StageFailure] = []

    def follow(self, archive: Archive, key: RunKey) -> None:
        """Move the alarms to this run. Raised ones stay raised, and after a restart the archive says which they are."""
        for alarms in self._all:
            is_first = alarms.run is None
            alarms.begin_run(key.run)
            if is_first:
                last_events = archive.last_events(key, alarms.gyro)
                alarms.resume(event for event in last_events if event.alarm in STATION_ALARMS)

    def set_archive_fault(self, fault: str | None) -> None:
        self._own.set("archive", fault, self._clock_s)

    def check_rivals(self) -> None:
        detail = None
        if rival := self._trust.rivals.clashing:
            other = "a replay" if rival.replay else "a second spacecraft"
            detail = f"{other}, of run {rival.run}, has used the craft name {self._craft!r} and is refused"
        self._own.set("clash", detail, self._clock_s)

    def check_data(self, progress: Progress, now_s: float) -> None:
        lag = self._lag(progress, now_s)
        # One step may hold the whole of a gap.
        for turn in self._receiver.freshness.take_changes():
            self._set_stale(turn.staleness or lag, turn.clock_s)
        staleness = self._staleness(now_s) or lag
        # Until it has stored something, a restarted station cannot tell that the data are flowing again.
        can_tell = self._store.new_data_s is not None or self._completeness.is_complete or self._has_the_last_pass
        if staleness or can_tell or self._has_lost_the_broker:
            self._set_stale(staleness, self._clock_s)
        self._has_lost_the_broker = False

    def note_no_broker(self) -> None:
        self._has_lost_the_broker = True
        self._set_stale(_NO_BROKER, self._clock_s)

    def check_analysis(self, failures: Sequence[StageFailure], waited_s: float) -> None:
        """Raise or clear each gyroscope's `stage_failed` alarm. `waited_s` is the age of the quick look's turn."""
        self.failures = list(failures)
        if waited_s > _STUCK_S:
            cause = f"it has not answered for {_STUCK_S:g} s"
            self.failures += [StageFailure(gyro=gyro, stage="analysis", cause=cause) for gyro in self._gyros]
        for gyro, alarms in self._each.items():
            causes = [f"{failure.stage} failed: {failure.cause}" for failure in self.failures if failure.gyro == gyro]
            alarms.set("stale_data", "; ".join(causes) or None, self._clock_s, "stage_failed")

    def active(self) -> list[ActiveAlarm]:
        return [alarm for alarms in self._all for alarm in alarms.active()]

    def take_events(self) -> list[Event]:
        return [event for alarms in self._all for event in alarms.take_events()]

    @property
    def _all(self) -> list[Alarms]:
        return [self._own, *self._each.values()]

    @property
    def _clock_s(self) -> float | None:
        """The mission clock, as far as the station has heard."""
        spacecraft, newest_s = self._trust.spacecraft, self._store.newest_s
        return max(spacecraft.mission_time_s, newest_s or 0) if spacecraft else newest_s

    @property
    def _has_the_last_pass(self) -> bool:
        """Whether the spacecraft is between passes, and all that it made by the end of the last is stored."""
        spacecraft = self._trust.spacecraft
        if not spacecraft or spacecraft.in_contact or self._trust.state is not State.TALKING:
            return False
        was_emptied = spacecraft.recorded_since_s >= spacecraft.last_contact_s - STRETCH_SAMPLES / SAMPLE_RATE_HZ
        return was_emptied and self._completeness.misses_nothing

    def _set_stale(self, staleness: Staleness | None, clock_s: float | None) -> None:
        cause, detail = staleness or (None, None)
        self._own.set("stale_data", detail, clock_s, cause)

    def _staleness(self, now_s: float) -> Staleness | None:
        """Say why the data are stale, if they are. Only a silence is judged by the wall clock."""
        spacecraft, completeness, new_data_s = self._trust.spacecraft, self._completeness, self._store.new_data_s
        if self._trust.state is State.REFUSED:
            return Staleness("no_data", OTHER_BRANCH)
        if spacecraft and spacecraft.finished and not spacecraft.paused and completeness.lacks_nothing:
            return None
        # A test that holds the clock may also block the loop that the spacecraft runs on.
        is_held = spacecraft is not None and spacecraft.finished and spacecraft.paused and completeness.misses_nothing
        has_passes = spacecraft is not None and spacecraft.recorder is not None
        # With passes, hours may go by before a restarted station stores anything.
        is_quiet = has_passes and completeness.has_waited if new_data_s is None else now_s - new_data_s > SILENT_AFTER_S
        if is_quiet and self._trust.state is not State.TALKING and not is_held:
            return Staleness("link", "no new packets, and the spacecraft is silent")
        # On a slow link, a lost packet may have to wait for its turn in the pass.
        is_missing = count_packets(completeness.missing) >= (LOST_IN_A_ROW if has_passes else 1)
        if is_quiet and is_missing and now_s - completeness.expected_nothing_s > SILENT_AFTER_S:
            return Staleness("no_data", "no new packets can be stored") if self._store.cannot_write else NONE_ARRIVES
        return self._receiver.freshness.staleness

    def _lag(self, progress: Progress, now_s: float) -> Staleness | None:
        at_full_speed = self._trust.spacecraft is not None and self._trust.spacecraft.speed is None
        allowed_s = _BEHIND_AT_FULL_SPEED_S if at_full_speed else STALE_AFTER_MISSION_S
        is_behind = (self._store.newest_s or 0) - progress.newest_s > allowed_s
        self._behind_since_s = min(self._behind_since_s, now_s) if is_behind else math.inf
        if now_s - self._behind_since_s > _BEHIND_PATIENCE_S:
            detail = f"the estimates are more than {allowed_s / 3600:g} mission hours behind the packets"
            return Staleness("analysis_lag", detail)
        return None
