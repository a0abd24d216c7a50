"""The log topic: a bounded record of one run's alarms and anomalies."""

from collections import deque
from collections.abc import Iterable
from operator import attrgetter

from ground_station.archive.rows import RunKey
from ground_station.publish.health import STATION_ALARMS
from protocol.messages import Anomaly, Event, Log

_MOST = 100  # events, and as many anomalies, to keep the message small; the archive has them all
_what = attrgetter("gyro", "alarm", "state", "time_s")


class LogKeeper:
    def __init__(self, key: RunKey, events: Iterable[Event], anomalies: Iterable[Anomaly]) -> None:
        self._key = key
        self._events = deque(events, _MOST)
        self._anomalies = {(one.gyro, one.id): one for one in anomalies}
        self.changed = True

    def add(self, entry: Event | Anomaly) -> None:
        self.changed = True
        if isinstance(entry, Anomaly):
            self._anomalies[entry.gyro, entry.id] = entry
        elif entry.alarm in STATION_ALARMS or _what(entry) not in map(_what, self._events):  # station alarms recur
            self._events.append(entry)

    def message(self) -> Log:
        self.changed = False
        latest = sorted(self._anomalies.values(), key=lambda anomaly: anomaly.latest_s)[-_MOST:]
        self._anomalies = {(one.gyro, one.id): one for one in latest}
        return Log(craft=self._key.craft, run=self._key.run, events=list(self._events), anomalies=latest)
