"""Alarms as states, and events as their changes."""

from protocol.instrument import utc
from protocol.messages import ActiveAlarm, Alarm, Event

_CLEAR_AFTER = 6  # good stretches in a row, so that a marginal fault does not chatter


class Alarms:
    def __init__(self, craft: str, run: str | None, gyro: int | None) -> None:
        self.craft, self.run, self.gyro = craft, run, gyro
        self._details: dict[Alarm, str] = {}
        self._good: dict[Alarm, int] = {}
        self._events: list[Event] = []

    def set(self, alarm: Alarm, detail: str | None, time_s: float | None) -> None:
        """Raise the alarm with this detail, or clear it with None."""
        if (detail is None) != (alarm in self._details):
            return
        if detail is not None:
            self._details[alarm] = detail
        event = Event(
            craft=self.craft,
            run=self.run,
            gyro=self.gyro,
            alarm=alarm,
            state="cleared" if detail is None else "raised",
            time_s=time_s,
            time_utc=None if time_s is None else utc(time_s),
            detail=detail or self._details.pop(alarm),
        )
        self._events.append(event)

    def judge(self, alarm: Alarm, detail: str | None, time_s: float) -> None:
        """One stretch's verdict: a bad one raises at once, and it takes several good ones to clear."""
        self._good[alarm] = 0 if detail else self._good.get(alarm, 0) + 1
        if detail or self._good[alarm] >= _CLEAR_AFTER:
            self.set(alarm, detail, time_s)

    def active(self) -> list[ActiveAlarm]:
        return [ActiveAlarm(alarm=alarm, gyro=self.gyro, detail=detail) for alarm, detail in self._details.items()]

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events
