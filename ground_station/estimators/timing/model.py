"""The model of a quantity through the day. Times are seconds from the end of the data, so at most 0.

Steps and walks are written as departures from the present, going back in time. The trend alone therefore gives the
present value, rate and curvature, and their errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ground_station.estimators.plain import PlainFloats
from ground_station.estimators.timing.walks import SPACING_S, UNBOUNDED, Walk
from protocol.instrument import ORBIT_S, Floats

_LIKE_PART = 0.2  # sizes this close are alike; a wider match would also pair more steps that are unrelated


class Order(IntEnum):
    """Which derivative a step changes, named as for the spin. A gain step changes the value itself."""

    PHASE = GAIN = 0
    FREQUENCY = 1
    DECAY = 2


@dataclass(frozen=True)
class Step:
    order: Order
    time_s: float
    size: float = 0.0  # after less before, in the derivative that changes
    # A sharp frequency or decay step has its time fitted with its size: it is known far within the knots' spacing.
    sharp: bool = False

    @property
    def lead(self) -> "Step":
        """The step of the next lower order at this time. Moving this step by δ adds that one, with size −size·δ."""
        return Step(Order(self.order - 1), self.time_s)

    def is_like(self, other: "Step") -> bool:
        """Say whether the two have one order and about one size, which two real steps seldom do."""
        return self.order == other.order and abs(self.size - other.size) < _LIKE_PART * abs(self.size)

    def shape(self, time_s: Floats) -> Floats:
        return step_shapes(time_s, self.order, np.array([self.time_s]))[:, 0]


def step_shapes(time_s: Floats, order: int, at_s: Floats) -> Floats:
    """Return a column for a step of size 1 at each of `at_s`. It is zero from the step on."""
    since_s = time_s[:, None] - at_s
    return np.where(since_s < 0, -(since_s**order) / math.factorial(order), 0.0)


@dataclass(frozen=True)
class Terms:
    """The smooth part: a polynomial that is free, and terms that are expected to be of a certain size.

    The polynomial's constant stays 0, since the data know the quantity only up to a constant.
    """

    degree: int
    span_s: float
    orbit_sizes: tuple[float, ...]  # of the swing once an orbit, twice an orbit, and so on
    cubic_size: float = 0.0
    large_walk: Walk = UNBOUNDED  # anything larger is rare, and counts in an error only if the data suggest it

    @property
    def free_count(self) -> int:
        return self.degree + 1

    @property
    def prior_sizes(self) -> Floats:
        return np.array([0.0, *[math.inf] * self.degree, *np.repeat(self.orbit_sizes, 2), self.cubic_size])

    def columns(self, time_s: Floats) -> Floats:
        powers = [time_s**order / math.factorial(order) for order in range(self.free_count)]
        angles = [2 * np.pi * (turns + 1) * time_s / ORBIT_S for turns in range(len(self.orbit_sizes))]
        # This cubic has no slope at the end and no mean curvature, so the trend keeps both meanings.
        x = 1 + 2 * time_s / self.span_s
        return np.stack([*powers, *(wave(a) for a in angles for wave in (np.cos, np.sin)), x**3 - 3 * x], axis=1)


@dataclass(frozen=True)
class TimingModel:
    terms: Terms
    coefficients: PlainFloats
    steps: tuple[Step, ...] = ()
    # The walk, as straight lines between knots.
    knots_s: PlainFloats = field(default_factory=lambda: np.zeros(1))
    walk: PlainFloats = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def steady(cls, terms: Terms, trend: Sequence[float] = ()) -> "TimingModel":
        coefficients = np.zeros(len(terms.prior_sizes))
        coefficients[: len(trend)] = trend
        return cls(terms, coefficients)

    def carried_on(self, elapsed_s: float, trend: "TimingModel") -> "TimingModel":
        """Return this model on a `trend` that ends later. Its cubic term becomes part of the walk, as a start."""
        orbit, coefficients = slice(self.terms.free_count, -1), trend.coefficients.copy()
        turns = np.arange(1, len(self.terms.orbit_sizes) + 1) * elapsed_s / ORBIT_S
        coefficients[orbit] = (self.coefficients[orbit].view(complex) * np.exp(-2j * np.pi * turns)).view(float)
        knots_s = np.unique(np.r_[self.knots_s, np.linspace(0, elapsed_s, math.ceil(elapsed_s / SPACING_S) + 1)])
        walk = self.walk_at(knots_s) + self.coefficients[-1] * self.terms.columns(knots_s)[:, -1]
        steps = (replace(step, time_s=step.time_s - elapsed_s) for step in self.steps)
        inside = tuple(step for step in steps if step.time_s > -trend.terms.span_s)
        return TimingModel(trend.terms, coefficients, inside, knots_s - elapsed_s, walk)

    def at(self, time_s: Floats) -> Floats:
        return self.terms.columns(time_s) @ self.coefficients + self.steps_at(time_s) + self.walk_at(time_s)

    def fraction_at(self, time_s: Floats) -> Floats:
        """Return `at` modulo 1. A day is millions of turns, whose rounding would be a thousandth of the phase's error.

        So the rate and the times are each split into a short part and the rest. The short parts' product is exact.
        """
        rate = self.coefficients[1]
        short_rate, short_s = float(np.float32(rate)), time_s.astype(np.float32).astype(float)
        linear = short_rate * short_s % 1 + short_rate * (time_s - short_s) + (rate - short_rate) * time_s
        others = replace(self, coefficients=np.where(np.arange(len(self.coefficients)) == 1, 0, self.coefficients))
        return np.asarray((linear + others.at(time_s)) % 1)

    def steps_at(self, time_s: Floats) -> Floats:
        return sum((step.size * step.shape(time_s) for step in self.steps), np.zeros(len(time_s)))

    def walk_at(self, time_s: Floats) -> Floats:
        return np.interp(time_s, self.knots_s, self.walk)

    def unexplained_at(self, time_s: Floats) -> Floats:
        """Return all but the free polynomial and the steps. For the phase, that is the timing residual."""
        bounded = slice(self.terms.free_count, None)
        return self.terms.columns(time_s)[:, bounded] @ self.coefficients[bounded] + self.walk_at(time_s)

    def rate_at(self, time_s: Floats) -> Floats:
        """Return the rate of change of the free polynomial and the steps."""
        rate = self.steps_rate_at(time_s)
        for order in range(1, self.terms.free_count):
            rate += self.coefficients[order] * time_s ** (order - 1) / math.factorial(order - 1)
        return rate

    def steps_rate_at(self, time_s: Floats) -> Floats:
        rates = (step.size * step.lead.shape(time_s) for step in self.steps if step.order > Order.PHASE)
        return sum(rates, np.zeros(len(time_s)))
