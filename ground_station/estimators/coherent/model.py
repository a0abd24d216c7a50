"""The parameters of the coherent fit. Harmonic n of the stretch at time t is

    y_n(t) = g(t) · e^{2πi n Φ(t)} · P_n(p(t), t) + noise

Φ is the spin phase and p the polhode phase, in cycles. g is the gain. The template P_n is periodic in p, drifts
slowly under damping, and changes at once if a fluxon moves. It is solved for afresh at every step, so it is not here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from ground_station.estimators.plain import PlainFloats
from ground_station.estimators.results import Lock
from ground_station.estimators.timing.model import Order, Terms, TimingModel
from ground_station.estimators.timing.walks import Walk
from protocol.instrument import DAY_S, Floats

# The temperature follows the orbit, and so may the clock and the gain. Larger swings than these are still fitted.
ORBIT_CYCLES = ((1e-4,), (1e-6,))  # about a microsecond, or ten nanoseconds if the data prefer that
_ORBIT_LOG_GAIN = (1e-2, 1e-3, 1e-4)  # the logarithm of a large swing has harmonics
# In cycles²: a clock that walks by a microsecond in a day, a spin by 10 nHz, and smooth wander of about 300 ns.
_LARGE_WALK = Walk(value=1e-4**2, rate=(1e-8 * DAY_S) ** 2, slow_wander=2e-5**2, fast_wander=2e-5**2)
_DRIFT_MARGIN = 3  # times the drift in f_p that the damping is expected to cause


class Priors(NamedTuple):
    """The hyperparameters, which say what the template's sidebands are expected to be like."""

    sin_gamma: float
    damping_per_day: float  # the part by which γ changes; 0 for a rigid rotor
    mean_offset: float  # where the first harmonic's sidebands are centred


class FluxChange(NamedTuple):
    """When a fluxon moved, the prior for what that changed, and what the data have settled about it so far."""

    time_s: float
    expected_size: float  # the prior for the first harmonic's relative change
    falloff: float  # of the logarithm of its sidebands' amplitude, from each to the next
    at_a_break: bool = False  # the waveform was seen to break there, so it is not shifted
    margins_s: tuple[float, float] = (0.0, 0.0)  # how much earlier or later it may have been
    is_located: bool = False  # no other gap explains the data as well
    is_shaped: bool = False  # it has been seen all round the polhode, and its priors have been chosen
    is_certain: bool = False  # it is not worth trying the fit without it


@dataclass(frozen=True)
class Model:
    spin: TimingModel  # Φ
    gain: TimingModel  # ln g
    polhode_cycles: PlainFloats  # p as a cubic in x, which runs from −1 to 1 over the data
    priors: Priors
    flux_changes: tuple[FluxChange, ...] = ()

    @classmethod
    def steady(cls, lock: Lock, span_s: float, priors: Priors) -> "Model":
        terms = Terms(2, span_s, ORBIT_CYCLES[0], large_walk=_LARGE_WALK)
        spin = TimingModel.steady(terms, [0, lock.frequency_hz, -lock.decay_rate_hz_per_s])
        # A walk has no slope at the end of the data, so a gain without its own slope would seem to step there.
        gain = TimingModel.steady(Terms(1, span_s, _ORBIT_LOG_GAIN))
        return cls(spin, gain, np.array([0, lock.polhode_frequency_hz * span_s / 2, 0, 0]), priors).with_priors(priors)

    @property
    def span_s(self) -> float:
        return self.spin.terms.span_s

    @property
    def has_polhode(self) -> bool:
        """Whether the data show one. If not, p stays at zero and each template is its carrier alone."""
        return bool(self.polhode_cycles.any())

    @property
    def damping(self) -> float:
        """The part by which γ is expected to change in half the span."""
        return self.priors.damping_per_day * self.span_s / 2 / DAY_S

    @property
    def jumps_s(self) -> list[float]:
        return [step.time_s for step in (*self.spin.steps, *self.gain.steps) if step.order == Order.PHASE]

    @property
    def lock(self) -> Lock:
        _, frequency_hz, slope_hz_per_s = self.spin.coefficients[:3].tolist()
        return Lock(frequency_hz, -slope_hz_per_s, float(np.arange(4) @ self.polhode_cycles) * 2 / self.span_s)

    def x(self, time_s: Floats) -> Floats:
        return 1 + 2 * time_s / self.span_s

    def polhode(self, time_s: Floats) -> Floats:
        """Return p, which keeps in step with the spin when that departs from its trend."""
        lock, departure = self.lock, self.spin.steps_at(time_s) + self.spin.walk_at(time_s)
        steady = polyval(self.x(time_s), self.polhode_cycles)
        return np.asarray(steady + departure * lock.polhode_frequency_hz / lock.frequency_hz)

    def carried_on(self, elapsed_s: float, span_s: float) -> "Model":
        """Return the same model with its times counted from a later end, less what has left the span."""
        steady = Model.steady(self.lock.after(elapsed_s), span_s, self.priors)
        then = Polynomial([1 + (2 * elapsed_s - span_s) / self.span_s, span_s / self.span_s])  # the old x, by the new
        changes = (change._replace(time_s=change.time_s - elapsed_s) for change in self.flux_changes)
        return Model(
            self.spin.carried_on(elapsed_s, steady.spin),
            self.gain.carried_on(elapsed_s, TimingModel.steady(steady.gain.terms, self.gain.coefficients[:2].tolist())),
            np.r_[Polynomial(self.polhode_cycles)(then).coef, 0, 0, 0][:4],
            self.priors,
            tuple(change for change in changes if change.time_s > -span_s),
        )

    def with_priors(self, priors: Priors) -> "Model":
        """Return the model with these priors. Damping moves f_z as much as f_p, so Φ may have p's cubic term."""
        changed = replace(self, priors=priors)
        terms = replace(self.spin.terms, cubic_size=float(changed.polhode_prior()[1][-1]))
        return replace(changed, spin=replace(self.spin, terms=terms))

    def polhode_prior(self) -> tuple[Floats, Floats]:
        """Return the expected x² and x³ terms of p, and how far they may be from that.

        A rigid rotor's polhode slows in proportion to its spin. Damping by ε moves f_p by ε sin²γ of itself.
        """
        cycles = self.polhode_cycles[1]
        slowing = self.spin.coefficients[2] / self.spin.coefficients[1] * self.span_s / 4
        drift = _DRIFT_MARGIN * cycles * self.priors.sin_gamma**2 * self.damping
        return np.array([cycles * slowing, 0]), np.array([drift / 2, drift * self.damping / 3])
