"""The error of the sample clock, which all gyroscopes share. Positive when samples are taken late."""

from functools import partial

from protocol.instrument import DAY_S
from spacecraft_sim.physics.drift import Drift, OrbitSwing
from spacecraft_sim.physics.walk import Walk
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Readout


class Clock:
    def __init__(self, settings: Readout, seed: int) -> None:
        self.wander_s = Drift(settings.clock_wander_s, (3 * 3600, 3 * DAY_S), generator(seed, "clock"))
        self._walk_s = Walk(settings.clock_walk_s, partial(generator, seed, "clock_walk"))
        self._swing_s = OrbitSwing(settings.clock_orbit_s, generator(seed, "clock_orbit"))

    def unstated_s(self, time_s: float) -> float:
        """Return the clock's walk and orbital swing. Packets state only the size of its wander."""
        return self._walk_s.at(time_s) + self._swing_s.at(time_s)

    def unstated_rate(self, time_s: float, span_s: float) -> float:
        """Return the mean rate of `unstated_s` over a span about this instant, since a walk has no derivative."""
        return (self.unstated_s(time_s + span_s / 2) - self.unstated_s(time_s - span_s / 2)) / span_s
