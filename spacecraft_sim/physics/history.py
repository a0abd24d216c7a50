"""Which sudden changes hit one gyroscope, and what they and the torque have done on top of its free rotor."""

import math
from bisect import bisect_right, insort
from collections.abc import Iterator
from functools import partial
from itertools import count, takewhile
from operator import attrgetter, eq
from typing import NamedTuple, assert_never

import numpy as np

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from spacecraft_sim.physics.drift import Walk
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import EventKind, Gyro, RandomEvents, Scenario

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


class Epoch(NamedTuple):
    """The sum of the events so far. It holds until the next, but extends smoothly to any time."""

    start_s: float = 0.0
    start_turns: float = 0.0
    start_hz: float = 0.0
    decay_hz_per_s: float = 0.0
    gain: float = 1.0
    flux_moves: int = 0

    def added_hz(self, time_s: float) -> float:
        return self.start_hz - self.decay_hz_per_s * (time_s - self.start_s)

    def added_turns(self, time_s: float) -> float:
        return (self.start_turns + (self.start_hz + self.added_hz(time_s)) / 2 * (time_s - self.start_s)) % 1


class History:
    def __init__(self, gyro: Gyro, rotor: Rotor, scenario: Scenario, seed: int) -> None:
        self._rotor, self.timeline = rotor, Timeline(scenario, seed, gyro.number)
        self.torque_hz = Walk(gyro.torque_noise_hz, partial(generator, seed, "torque", gyro.number))
        self._epochs = [Epoch()]
        self.flux_moves_rad: list[float] = []  # of every epoch so far

    def amend(self, scenario: Scenario) -> None:
        """Take up this scenario's events, and keep the epochs that they leave alone."""
        del self._epochs[self.timeline.amend(scenario) + 1 :]
        del self.flux_moves_rad[self._epochs[-1].flux_moves :]

    def frequency_hz(self, time_s: float) -> float:
        """Return the rotor's true f_z, with the torque and the events, and without the clock's error."""
        return self._frequency_hz(self.epoch_at(time_s), time_s) + self._rotor.from_damping_hz(time_s)

    def epoch_at(self, time_s: float) -> Epoch:
        return self.epoch_after(self.timeline.count(time_s))

    def epoch_after(self, events: int) -> Epoch:
        while len(self._epochs) <= events:
            self._epochs.append(self._apply(self.timeline[len(self._epochs) - 1], self._epochs[-1]))
        return self._epochs[events]

    def epochs_in_stretch(self, start_sample: int) -> tuple[Epoch, list[tuple[int, Epoch]]]:
        """Return the epoch at a stretch's start, and each later one with the place of its first sample."""
        first = self.timeline.count(start_sample / SAMPLE_RATE_HZ)
        last = self.timeline.count((start_sample + STRETCH_SAMPLES - 1) / SAMPLE_RATE_HZ)
        if first == last:
            return self.epoch_after(first), []
        times_s = (start_sample + np.arange(STRETCH_SAMPLES)) / SAMPLE_RATE_HZ
        later = [self.epoch_after(events) for events in range(first + 1, last + 1)]
        return self.epoch_after(first), [(int(times_s.searchsorted(epoch.start_s)), epoch) for epoch in later]

    def _frequency_hz(self, epoch: Epoch, time_s: float) -> float:
        return self._rotor.frequency_hz(time_s) + (epoch.added_hz(time_s) + self.torque_hz.at(time_s))

    def _apply(self, event: Event, before: Epoch) -> Epoch:
        time_s, size = event.time_s, event.size
        now = before._replace(start_s=time_s, start_turns=before.added_turns(time_s), start_hz=before.added_hz(time_s))
        match event.kind:
            case "frequency_step":
                return now._replace(start_hz=now.start_hz + size)
            case "decay_step":
                return now._replace(decay_hz_per_s=now.decay_hz_per_s + size)
            case "clock_step":
                return now._replace(start_turns=now.start_turns + self._frequency_hz(now, time_s) * size)
            case "gain_step":
                return now._replace(gain=now.gain * (1 + size))
            case "flux_move":
                self.flux_moves_rad.append(size)
                return now._replace(flux_moves=now.flux_moves + 1)
            case _:
                assert_never(event.kind)
