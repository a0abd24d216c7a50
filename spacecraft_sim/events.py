"""Which sudden changes hit a gyroscope, and when. physics/history.py works out what they do."""

import math
from bisect import bisect_right, insort
from collections.abc import Iterator
from itertools import count, takewhile
from operator import attrgetter, eq
from typing import NamedTuple

from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import EventKind, RandomEvents, Scenario

# Our choices: plain to the fits within hours, and too small to lose the phase or to raise an alarm.
_RANDOM_SIZES: dict[EventKind, tuple[float, float]] = {
    "frequency_step": (30e-9, 100e-9),
    "decay_step": (0.7e-11, 1.3e-11),
    "clock_step": (0.5e-6, 2e-6),
    "gain_step": (0.005, 0.01),
    "flux_move": (0.1, 0.3),
}
_LONGEST_DELAY = 1 / 6  # of the interval, so that events due every 6 hours are 5 to 7 hours apart
_TIME_S = attrgetter("time_s")


class Event(NamedTuple):
    time_s: float
    kind: EventKind
    size: float


class Timeline:
    """One gyroscope's events in order of time: those that the scenario lists, and its endless random ones."""

    def __init__(self, scenario: Scenario, seed: int, gyro: int) -> None:
        self._gyro = gyro
        self._drawn: list[Event] = []
        self._events: list[Event] = []
        self.amend(scenario)
        self._random = _random_events(scenario.random_events, seed, gyro) if scenario.random_events else iter(())
        self._next_random = next(self._random, None)

    def amend(self, scenario: Scenario) -> int:
        """Take up this scenario's listed events, and return how many of the first events are as they were."""
        listed = [Event(3600 * e.at_hours, e.kind, e.size) for e in scenario.event if e.gyro in (None, self._gyro)]
        before, self._events = self._events, sorted(listed + self._drawn, key=_TIME_S)
        return sum(takewhile(bool, map(eq, before, self._events)))

    def __getitem__(self, index: int) -> Event:
        """Return the event at this index, which must be below a result of `count`."""
        return self._events[index]

    def count(self, time_s: float) -> int:
        """Count the events up to and including this instant."""
        while self._next_random and self._next_random.time_s <= time_s:
            insort(self._events, self._next_random, key=_TIME_S)
            self._drawn.append(self._next_random)
            self._next_random = next(self._random)
        return bisect_right(self._events, time_s, key=_TIME_S)

    def until(self, time_s: float) -> list[Event]:
        return self._events[: self.count(time_s)]


def _random_events(settings: RandomEvents, seed: int, gyro: int) -> Iterator[Event]:
    """Yield events for ever, in rounds that hold each kind once. All gyroscopes share the one clock's steps."""
    shared, own = generator(seed, "events"), generator(seed, "events", gyro)
    own_kinds = [kind for kind in _RANDOM_SIZES if kind != "clock_step"]
    totals = dict.fromkeys(_RANDOM_SIZES, 0.0)
    for first_slot in count(0, len(_RANDOM_SIZES)):
        kinds: list[EventKind] = [own_kinds[index] for index in own.permutation(len(own_kinds))]
        kinds.insert(shared.integers(len(_RANDOM_SIZES)), "clock_step")
        for slot, kind in enumerate(kinds, first_slot):
            random = shared if kind == "clock_step" else own
            at_hours = settings.start_hours + (slot + random.uniform(0, _LONGEST_DELAY)) * settings.interval_hours
            size = random.uniform(*_RANDOM_SIZES[kind])
            if kind in ("gain_step", "decay_step") and totals[kind]:
                # Back toward the start, or months of steps would add up to an alarm or a rotor that speeds up.
                size = math.copysign(size, -totals[kind])
            elif kind != "flux_move" and random.random() < 0.5:
                size = -size
            totals[kind] += math.log1p(size) if kind == "gain_step" else size
            yield Event(3600 * at_hours, kind, size)
