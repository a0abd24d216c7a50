"""Thinned histories. Both ends use the same rule, so true and estimated tracks share their instants."""

from typing import Generic, TypeVar

MAX_POINTS = 240  # trades a chart's detail against the size of its message
FINEST_INTERVAL_S = 60  # holds for a run's first four hours

T = TypeVar("T")


class Thinned(Generic[T]):
    """The first point of each interval, whatever the order of arrival. The interval doubles as time goes on."""

    def __init__(self) -> None:
        self._interval_s = FINEST_INTERVAL_S
        self._points: dict[int, tuple[float, T]] = {}

    def wants(self, time_s: float) -> bool:
        """Say whether a point at this time would be the first of its interval."""
        kept = self._points.get(int(time_s // self._interval_s))
        return kept is None or time_s <= kept[0]

    def add(self, time_s: float, value: T) -> None:
        while time_s >= MAX_POINTS * self._interval_s:
            self._interval_s *= 2
            self._points = {key // 2: self._points[key] for key in sorted(self._points, reverse=True)}
        if self.wants(time_s):
            self._points[int(time_s // self._interval_s)] = (time_s, value)

    def points(self) -> list[tuple[float, T]]:
        return [self._points[key] for key in sorted(self._points)]
