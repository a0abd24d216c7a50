"""Alarms as states, and events as their changes.

Stretches can arrive in any order, so each limit check waits until everything before it is in, and they are applied in
order of time. The events are therefore those of an undisturbed run. `active` does not wait: it follows the newest.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import Literal, NamedTuple

from protocol.instrument import utc
from protocol.messages import ActiveAlarm, Alarm, Cause, Event

STATION_ALARMS = ("stale_data", "archive", "clash")  # the others are about a gyroscope's signal or its fits
_CLEAR_AFTER = 6  # good stretches in a row, so that a marginal fault does not chatter
_TIME = attrgetter("time_s")
_WHEN_CLEARED: dict[Alarm | Cause, str] = {
    "link": "packets are arriving again",
    "no_data": "the data are no longer out of date",
    "analysis_lag": "the estimates have caught up with the packets",
    "stage_failed": "the stage has run again",
    "stale_data": "the data are no longer stale",  # for one that was archived with no cause
    "clipping": "the converter no longer clips",
    "calibration": "the 110 Hz tone is right again",
    "phase_jump": "the phase between frames agrees with their frequencies again",
    "lost_lock": "the fits have lock again",
    "archive": "the archive can be written again",
    "clash": "the other spacecraft is no longer heard",
}


class LimitCheck(NamedTuple):
    """The result of one alarm's limit check on one stretch. `fault` is None if it passed."""

    time_s: float
    alarm: Alarm
    fault: str | None


class Alarms:
    """The alarms of one gyroscope, or of the station as a whole."""

    def __init__(self, craft: str, run: str | None, gyro: int | None) -> None:
        self.craft, self.run, self.gyro = craft, run, gyro
        self._raised: dict[Alarm, ActiveAlarm] = {}
        self._good: dict[Alarm, int] = defaultdict(int)
        self._judged_until_s: dict[Alarm, float] = defaultdict(lambda: -math.inf)
        self._waiting: dict[Alarm, list[LimitCheck]] = defaultdict(list)  # in order of time
        self._events: list[Event] = []

    def begin_run(self, run: str) -> None:
        """Move to another run, which has a clock of its own. Raised alarms stay raised."""
        self.run = run
        self._judged_until_s.clear()

    def resume(self, last_events: Iterable[Event]) -> None:
        """Carry on from each alarm's last event, so that a restart neither repeats one nor forgets to clear it."""
        for event in last_events:
            self._judged_until_s[event.alarm] = event.time_s or 0.0
            if event.state == "raised":
                self._raised[event.alarm] = self._active(event.alarm, event.detail, event.cause)

    def set(self, alarm: Alarm, detail: str | None, time_s: float | None, cause: Cause | None = None) -> None:
        """Raise the alarm with this detail, or clear it with None. A new cause clears it and raises it again."""
        before = self._raised.get(alarm)
        if time_s is not None and alarm == "stale_data":
            # Its clock is known from both statuses and packets, which must not put a clearing before its raising.
            time_s = max(time_s, self._judged_until_s[alarm]) if before else time_s
            if not before or before.cause != cause:
                self._judged_until_s[alarm] = time_s
        if before and (detail is None or before.cause != cause):
            cleared = self._raised.pop(alarm).model_copy(update={"detail": _WHEN_CLEARED[before.cause or alarm]})
            self._add_event(cleared, "cleared", time_s)
        if detail is not None:
            is_new, self._raised[alarm] = alarm not in self._raised, self._active(alarm, detail, cause)
            if is_new:
                self._add_event(self._raised[alarm], "raised", time_s)

    def note(self, checks: Iterable[LimitCheck]) -> None:
        """Queue limit checks to be judged in order of time. One whose time has already been judged is dropped."""
        for check in checks:
            if check.time_s > self._judged_until_s[check.alarm]:
                waiting = self._waiting[check.alarm]
                if not waiting or waiting[-1].time_s < check.time_s:
                    waiting.append(check)
                elif waiting[place := bisect_left(waiting, check.time_s, key=_TIME)].time_s != check.time_s:
                    waiting.insert(place, check)

    def judge_until(self, time_s: float) -> None:
        """Apply the queued checks up to this time. One failure raises an alarm, and several good checks clear it."""
        due: list[LimitCheck] = []
        for waiting in self._waiting.values():
            count = bisect_right(waiting, time_s, key=_TIME)
            due += waiting[:count]
            del waiting[:count]
        for at_s, alarm, fault in sorted(due, key=_TIME):
            self._judged_until_s[alarm] = at_s
            self._good[alarm] = 0 if fault else self._good[alarm] + 1
            if fault or self._good[alarm] == _CLEAR_AFTER:
                self.set(alarm, fault, at_s)

    def active(self) -> list[ActiveAlarm]:
        raised = dict(self._raised)
        for alarm, waiting in self._waiting.items():
            if faults := [check.fault for check in waiting[-_CLEAR_AFTER:] if check.fault]:
                raised[alarm] = self._active(alarm, faults[-1])
            elif self._good[alarm] + len(waiting) >= _CLEAR_AFTER:
                raised.pop(alarm, None)
        return list(raised.values())

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _active(self, alarm: Alarm, detail: str, cause: Cause | None = None) -> ActiveAlarm:
        return ActiveAlarm(alarm=alarm, gyro=self.gyro, detail=detail, cause=cause)

    def _add_event(self, about: ActiveAlarm, state: Literal["raised", "cleared"], time_s: float | None) -> None:
        when = {"time_s": time_s, "time_utc": None if time_s is None else utc(time_s)}
        self._events.append(Event(craft=self.craft, run=self.run, state=state, **dict(about) | when))
