"""The log topic: a bounded record of one run's alarms and anomalies."""

from collections import deque
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.publish.health import STATION_ALARMS
from protocol.messages import Anomaly, Event, Log

_MOST = 100  # of each; the archive has them all


class LogKeeper:
    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self._key = key
        self._events = deque(archive.events(key), _MOST)
        self._anomalies = {(one.gyro, one.id): one for gyro in gyros for one in archive.anomalies(key, gyro)}
        self.changed = True

    def add(self, entry: Event | Anomaly) -> None:
        self.changed = True
        if isinstance(entry, Anomaly):
            self._anomalies[entry.gyro, entry.id] = entry
        elif entry not in self._events or entry.alarm in STATION_ALARMS:  # the others repeat after a restart
            self._events.append(entry)

    def message(self) -> Log:
        self.changed = False
        latest = sorted(self._anomalies.values(), key=lambda anomaly: anomaly.latest_s)[-_MOST:]
        self._anomalies = {(one.gyro, one.id): one for one in latest}
        return Log(craft=self._key.craft, run=self._key.run, events=list(self._events), anomalies=latest)
