"""What torque and events have done to one gyroscope, on top of its free rotor."""

from functools import partial
from typing import NamedTuple, assert_never

import numpy as np

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from spacecraft_sim.events import Event, Timeline
from spacecraft_sim.physics.drift import Walk
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Gyro, Scenario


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
    def __init__(self, gyro: Gyro, rotor: Rotor, timeline: Timeline, seed: int) -> None:
        self._rotor, self.timeline = rotor, timeline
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
