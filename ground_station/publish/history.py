"""The bounded records of the past that a late subscriber gets: each gyroscope's history, and the run's log."""

from collections import deque
from collections.abc import Iterable
from operator import attrgetter

from ground_station.archive.rows import RunKey
from ground_station.pipeline.alarms import STATION_ALARMS
from protocol.instrument import DAY_S
from protocol.messages import STAGES, Anomaly, Estimate, Event, History, Log, Spin, Stage, Track
from protocol.streams import IndexSet
from protocol.thinning import Thinned

_SWING_S = 8 * 3600  # longer than the slowest polhode period
_SWING_INTERVAL_S = 60  # one point each: it resolves the polhode, and keeps the message to 480 of them
_SPIN_INTERVAL_S = 300  # one point each, which keeps a day to 288 of them
_MINUTE_S = 60
_MOST_LOGGED = 100  # events, and as many anomalies, to keep the message small; the archive has them all
_what = attrgetter("gyro", "alarm", "state", "time_s")

_Value = tuple[float, float, bool]


def _point(message: Estimate | Spin) -> tuple[float, _Value]:
    return message.time_s, (message.frequency_hz, message.frequency_sigma_hz, message.quality == "ok")


def _track(points: list[tuple[float, _Value]]) -> Track:
    return Track(
        time_s=[time_s for time_s, _ in points],
        frequency_hz=[value[0] for _, value in points],
        frequency_sigma_hz=[value[1] for _, value in points],
        ok=[value[2] for _, value in points],
    )


def _points(track: Track) -> list[tuple[float, _Value]]:
    values = zip(track.frequency_hz, track.frequency_sigma_hz, track.ok, strict=True)
    return list(zip(track.time_s, values, strict=True))


class HistoryKeeper:
    """One gyroscope's estimates, thinned."""

    def __init__(self, saved: History | None = None) -> None:
        self._stages: dict[Stage, Thinned[_Value]] = {stage: Thinned() for stage in STAGES}
        self._swing: dict[int, tuple[float, _Value]] = {}
        self._spin: dict[int, tuple[float, _Value]] = {}
        # These two stages give one estimate for every packet.
        self._minutes: dict[Stage, IndexSet] = {"interpolation": IndexSet(), "snapshot_fit": IndexSet()}
        self.changed = False
        for stage, track in saved.stages.items() if saved else ():
            for point in _points(track):
                self._stages[stage].add(*point)
        if saved and saved.spin:
            self._spin = {int(point[0] // _SPIN_INTERVAL_S): point for point in _points(saved.spin)}

    def add_spin(self, spin: Spin) -> None:
        key = int(spin.time_s // _SPIN_INTERVAL_S)
        if spin.time_s >= self._spin.get(key, (0,))[0]:
            self._spin[key], self.changed = _point(spin), True

    def add(self, estimate: Estimate) -> None:
        time_s, value = _point(estimate)
        self._stages[estimate.stage].add(time_s, value)
        if estimate.stage in self._minutes:
            self._minutes[estimate.stage].add(int(time_s // _MINUTE_S))
        elif estimate.stage == "phase_difference":
            key = int(time_s // _SWING_INTERVAL_S)
            self._swing[key] = min(self._swing.get(key, (time_s, value)), (time_s, value))
        self.changed = True

    def message(self, craft: str, run: str, gyro: int) -> History:
        self.changed = False
        oldest = max(self._swing, default=0) - _SWING_S // _SWING_INTERVAL_S
        self._swing = {key: self._swing[key] for key in sorted(self._swing) if key > oldest}
        oldest = max(self._spin, default=0) - DAY_S // _SPIN_INTERVAL_S
        self._spin = {key: self._spin[key] for key in sorted(self._spin) if key > oldest}
        return History(
            craft=craft,
            run=run,
            gyro=gyro,
            stages={stage: _track(kept.points()) for stage, kept in self._stages.items()},
            swing=_track(list(self._swing.values())),
            spin=_track(list(self._spin.values())),
            frames_s=self._spans_s("interpolation"),
            snapshots_s=self._spans_s("snapshot_fit"),
        )

    def _spans_s(self, stage: Stage) -> list[tuple[float, float]]:
        oldest = max(minutes.stop for minutes in self._minutes.values()) - DAY_S // _MINUTE_S
        self._minutes[stage] = IndexSet((max(first, oldest), stop) for first, stop in self._minutes[stage].ranges())
        return [(first * _MINUTE_S, stop * _MINUTE_S) for first, stop in self._minutes[stage].ranges()]


class LogKeeper:
    """One run's last events and anomalies."""

    def __init__(self, key: RunKey, events: Iterable[Event], anomalies: Iterable[Anomaly]) -> None:
        self._key = key
        self._events = deque(events, _MOST_LOGGED)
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
        latest = sorted(self._anomalies.values(), key=lambda anomaly: anomaly.latest_s)[-_MOST_LOGGED:]
        self._anomalies = {(one.gyro, one.id): one for one in latest}
        return Log(craft=self._key.craft, run=self._key.run, events=list(self._events), anomalies=latest)
