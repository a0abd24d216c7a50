"""The parameters of the coherent fit. Harmonic n of the stretch at time t is

    y_n(t) = g(t) · e^{2πi n Φ(t)} · P_n(p(t), t) + noise

Φ is the spin phase and p the polhode phase, in cycles. g is the gain. The template P_n is periodic in p, drifts
slowly under damping, and changes at once if a fluxon moves. It is solved for afresh at every step, so it is not here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ground_station.estimators.acquisition import Lock
from ground_station.estimators.timing.course import Course, Order, Step, Terms
from ground_station.estimators.timing.knots import SPACING_S
from ground_station.estimators.timing.walks import NO_WALK, PLAIN, Walk
from protocol.instrument import DAY_S, Floats

# The temperature follows the orbit, and so may the clock and the gain. Larger swings than these are still fitted.
ORBIT_CYCLES = ((1e-4,), (1e-6,))  # about a microsecond, or ten nanoseconds if the data prefer that
_ORBIT_LOG_GAIN = (1e-2, 1e-3, 1e-4)  # the logarithm of a large swing has harmonics
# In cycles²: a clock that walks by a microsecond in a day, a spin by 10 nHz, and smooth wander of about 300 ns.
_LARGE_WALK = Walk(value=1e-4**2, rate=(1e-8 * DAY_S) ** 2, slow_wander=2e-5**2, fast_wander=2e-5**2)
_FEW_LAPS = 12
_DRIFT_MARGIN = 3  # times the drift in f_p that the damping is expected to cause


@dataclass(frozen=True)
class Priors:
    """What the template's sidebands are expected to be like."""

    sin_gamma: float
    damping: float  # the part by which γ changes in half the span; 0 for a rigid rotor
    mean_offset: float  # where the first harmonic's sidebands are centred


class FluxChange(NamedTuple):
    time_s: float
    expected_size: float  # the prior for the first harmonic's relative change
    earliest_s: float
    latest_s: float

    def after(self, elapsed_s: float) -> "FluxChange":
        return FluxChange(
            self.time_s - elapsed_s, self.expected_size, self.earliest_s - elapsed_s, self.latest_s - elapsed_s
        )


@dataclass(frozen=True)
class Model:
    spin: Course  # Φ
    gain: Course  # ln g
    polhode: Polynomial  # p, a cubic in x, which runs from −1 to 1 over the data
    priors: Priors
    flux_changes: tuple[FluxChange, ...] = ()
    # The mixtures of walks that explained the two courses best.
    spin_mixture: Walk = PLAIN
    gain_mixture: Walk = PLAIN
    spin_walk: Walk = NO_WALK  # the spin's mixture at its likeliest level

    @classmethod
    def steady(cls, lock: Lock, span_s: float, priors: Priors) -> "Model":
        terms = Terms(2, span_s, ORBIT_CYCLES[0], large_walk=_LARGE_WALK)
        spin = Course.steady(terms, [0, lock.frequency_hz, -lock.decay_rate_hz_per_s])
        polhode = Polynomial([0, lock.polhode_frequency_hz * span_s / 2, 0, 0], domain=[-span_s, 0])
        # A walk has no slope at the end of the data, so a gain without its own slope would seem to step there.
        gain = Course.steady(Terms(1, span_s, _ORBIT_LOG_GAIN))
        return cls(spin, gain, polhode, priors).with_priors(priors)

    @property
    def span_s(self) -> float:
        return self.spin.terms.span_s

    @property
    def jump_count(self) -> int:
        return sum(step.order == Order.JUMP for course in (self.spin, self.gain) for step in course.steps)

    @property
    def breaks_s(self) -> list[float]:
        """Where a course may jump.

        A phase that few laps have seen lets the template move a jump into another lap. Each lap gets its chance.
        """
        steps, period_s = (*self.spin.steps, *self.gain.steps), 1 / self.lock.polhode_frequency_hz
        laps = math.ceil(self.span_s / period_s)
        jumps_s = [step.time_s for step in steps if step.order == Order.JUMP and laps <= _FEW_LAPS]
        echoes_s = [time_s + lap * period_s for time_s in jumps_s for lap in range(-laps, laps + 1)]
        return [step.time_s for step in steps] + [change.time_s for change in self.flux_changes] + echoes_s

    @property
    def lock(self) -> Lock:
        _, frequency_hz, slope_hz_per_s = self.spin.coefficients[:3].tolist()
        return Lock(frequency_hz, -slope_hz_per_s, float(self.polhode.deriv()(0.0)))

    def carried_on(self, elapsed_s: float, span_s: float) -> "Model":
        """The start for a later fit. The walks are left behind, since tracking finds them again."""

        def steps_of(course: Course) -> tuple[Step, ...]:
            moved = (replace(step, time_s=step.time_s - elapsed_s) for step in course.steps)
            return tuple(step for step in moved if step.time_s > -span_s)

        start = Model.steady(self.lock.after(elapsed_s), span_s, self.priors)
        polhode = Polynomial(self.polhode.coef, domain=self.polhode.domain - elapsed_s).convert(start.polhode.domain)
        changes = (change.after(elapsed_s) for change in self.flux_changes)
        return replace(
            self,
            spin=replace(start.spin, steps=steps_of(self.spin)),
            gain=replace(start.gain, steps=steps_of(self.gain)),
            polhode=Polynomial(np.r_[polhode.coef, 0, 0][:4], domain=polhode.domain),
            flux_changes=tuple(change for change in changes if change.time_s > -span_s),
        )

    def apart_from_flux_changes(self, steps: Sequence[Step]) -> tuple[Step, ...]:
        """A jump in phase or gain at the time of a flux change cannot be told from the new template."""

        def coincides(step: Step) -> bool:
            return any(c.earliest_s - SPACING_S < step.time_s < c.latest_s + SPACING_S for c in self.flux_changes)

        return tuple(step for step in steps if step.order != Order.JUMP or not coincides(step))

    def x(self, time_s: Floats) -> Floats:
        return 1 + 2 * time_s / self.span_s

    def with_priors(self, priors: Priors) -> "Model":
        """Damping moves f_z by as much as f_p, so Φ may have the cubic term that p has."""
        changed = replace(self, priors=priors)
        terms = replace(self.spin.terms, cubic_size=float(changed.polhode_prior()[1][-1]))
        return replace(changed, spin=replace(self.spin, terms=terms))

    def polhode_prior(self) -> tuple[Floats, Floats]:
        """The expected x² and x³ terms of p, and how far they may be from that.

        A rigid rotor's polhode slows in proportion to its spin. Damping by ε moves f_p by ε sin²γ of itself.
        """
        cycles, (sin_gamma, damping) = self.polhode.coef[1], (self.priors.sin_gamma, self.priors.damping)
        slowing = self.spin.coefficients[2] / self.spin.coefficients[1] * self.span_s / 4
        drift = _DRIFT_MARGIN * cycles * sin_gamma**2 * damping
        return np.array([cycles * slowing, 0]), np.array([drift / 2, drift * damping / 3])
