"""The data: each snapshot reads the flux along one great circle of the rotor."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from ground_station.estimators.assumptions import low_pass_response
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Bools, Complexes, Floats, Ints

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, spread evenly however many there are
_NEARBY = 6  # snapshots about as good in phase, among which the choice spreads over the day


@dataclass(frozen=True)
class Phases:
    """What the coherent fit knows of the attitude at some instants: two phases, each up to a constant."""

    x: Floats  # the time, from −1 to 1 over that fit's span
    spin_cycles: Floats
    polhode_cycles: Floats

    @classmethod
    def at(cls, time_s: Floats, timing: Timing) -> "Phases":
        back_s, model = time_s - timing.end_s, timing.model
        return cls(model.x(back_s), model.spin.fraction_at(back_s), model.polhode(back_s) - model.polhode(np.zeros(1)))

    def __getitem__(self, rows: Ints | Bools) -> "Phases":
        return Phases(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Circles:
    """The harmonics before the filter and at the present gain: a row for each snapshot, a column for each odd n."""

    phases: Phases
    value_v: Complexes
    variance_v2: Floats  # of each real part

    @classmethod
    def of(cls, snapshots: Harmonics, timing: Timing) -> "Circles":
        gain = np.exp(timing.model.gain.at(snapshots.time_s - timing.end_s))
        seen_hz = timing.lock.frequency_hz - snapshots.roll_rate_hz
        response = gain[:, None] * low_pass_response(np.outer(seen_hz, snapshots.n))
        variance_v2 = (snapshots.variance_v2 + snapshots.line_variance_v2) / np.abs(response) ** 2
        return cls(Phases.at(snapshots.time_s, timing), snapshots.amplitude_v / response, variance_v2)

    @property
    def n(self) -> Ints:
        return 2 * np.arange(self.value_v.shape[1]) + 1

    @property
    def rms_v(self) -> float:
        return math.sqrt(np.mean(np.sum(np.abs(self.value_v) ** 2, axis=1)) / 2)

    @property
    def largest_gap_cycles(self) -> float:
        """The widest gap between the snapshots in polhode phase."""
        seen = np.sort(self.phases.polhode_cycles % 1)
        return float(np.diff(seen, append=seen[0] + 1).max())

    def __len__(self) -> int:
        return len(self.value_v)

    def __getitem__(self, rows: Ints | Bools) -> "Circles":
        return Circles(self.phases[rows], self.value_v[rows], self.variance_v2[rows])

    def up_to(self, highest: int) -> "Circles":
        columns = slice((highest + 1) // 2)
        return replace(self, value_v=self.value_v[:, columns].copy(), variance_v2=self.variance_v2[:, columns].copy())

    def spread(self, count: int) -> Ints:
        """Choose rows that are about even in polhode phase, with neighbours in phase from different times of day."""
        cycles, free = self.phases.polhode_cycles, np.ones(len(self), bool)
        for k in range(min(count, len(self))):
            apart_cycles = np.where(free, np.abs((cycles - k / count + 0.5) % 1 - 0.5), np.inf)
            nearest = np.argsort(apart_cycles)[:_NEARBY]
            nearest = nearest[apart_cycles[nearest] < apart_cycles[nearest[0]] + 0.25 / count]
            wanted_x = 2 * (k * _GOLDEN_RATIO % 1) - 1
            free[nearest[np.argmin(np.abs(self.phases.x[nearest] - wanted_x))]] = False
        return np.flatnonzero(~free)
