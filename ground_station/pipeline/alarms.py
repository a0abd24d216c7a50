"""Alarms as states, and events as their changes.

Stretches can arrive in any order, so their verdicts wait until everything before them is in, and are then judged in
mission time. The events are therefore those of an undisturbed run. `active` does not wait: it follows the newest.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from protocol.instrument import utc
from protocol.messages import ActiveAlarm, Alarm, Event

_CLEAR_AFTER = 6  # good stretches in a row, so that a marginal fault does not chatter
_TIME = attrgetter("time_s")


class Verdict(NamedTuple):
    """What one stretch says about one alarm."""

    time_s: float
    alarm: Alarm
    fault: str | None


class Alarms:
    def __init__(self, craft: str, run: str | None, gyro: int | None) -> None:
        self.craft, self.run, self.gyro = craft, run, gyro
        self._details: dict[Alarm, str] = {}
        self._good: dict[Alarm, int] = defaultdict(int)
        self._judged_until_s: dict[Alarm, float] = defaultdict(lambda: -math.inf)
        self._waiting: dict[Alarm, list[Verdict]] = defaultdict(list)  # in order of time
        self._events: list[Event] = []

    def resume(self, last_events: Iterable[Event]) -> None:
        """Carry on from each alarm's last event, so that a restart neither repeats one nor forgets to clear it."""
        for event in last_events:
            self._judged_until_s[event.alarm] = event.time_s or 0.0
            if event.state == "raised":
                self._details[event.alarm] = event.detail

    def set(self, alarm: Alarm, detail: str | None, time_s: float | None) -> None:
        """Raise the alarm with this detail, or clear it with None."""
        was_raised = alarm in self._details
        if detail is not None:
            self._details[alarm] = detail
        if was_raised == (detail is not None):
            return
        event = Event(
            craft=self.craft,
            run=self.run,
            gyro=self.gyro,
            alarm=alarm,
            state="cleared" if was_raised else "raised",
            time_s=time_s,
            time_utc=None if time_s is None else utc(time_s),
            detail=detail or self._details.pop(alarm),
        )
        self._events.append(event)

    def note(self, verdicts: Iterable[Verdict]) -> None:
        """One that comes after its time has been judged changes nothing."""
        for verdict in verdicts:
            if verdict.time_s > self._judged_until_s[verdict.alarm]:
                waiting = self._waiting[verdict.alarm]
                if not waiting or waiting[-1].time_s < verdict.time_s:
                    waiting.append(verdict)
                elif waiting[place := bisect_left(waiting, verdict.time_s, key=_TIME)].time_s != verdict.time_s:
                    waiting.insert(place, verdict)

    def judge_until(self, time_s: float) -> None:
        """A bad stretch raises its alarm at once, and it takes several good ones to clear it."""
        due: list[Verdict] = []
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
        details = dict(self._details)
        for alarm, waiting in self._waiting.items():
            if faults := [verdict.fault for verdict in waiting[-_CLEAR_AFTER:] if verdict.fault]:
                details[alarm] = faults[-1]
            elif self._good[alarm] + len(waiting) >= _CLEAR_AFTER:
                details.pop(alarm, None)
        return [ActiveAlarm(alarm=alarm, gyro=self.gyro, detail=detail) for alarm, detail in details.items()]

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events
