"""One Gauss–Newton round: solve the templates, project them out, and explain what is left by the two courses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from ground_station.estimators.coherent import tracking
from ground_station.estimators.coherent.basis import Phases
from ground_station.estimators.coherent.data import LOW, Data
from ground_station.estimators.coherent.model import ORBIT_CYCLES, Model
from ground_station.estimators.coherent.placing import Measured, place_among_stretches
from ground_station.estimators.coherent.polhode_spectrum import sin_gamma_from
from ground_station.estimators.coherent.template import POLHODE_POWERS, Template
from ground_station.estimators.coherent.weights import Weights
from ground_station.estimators.timing import walks
from ground_station.estimators.timing.course import Course, Order, Step
from ground_station.estimators.timing.evidence import Evidence, Levels, Normal
from ground_station.estimators.timing.knots import choose_knots, interpolator
from ground_station.estimators.timing.search import Place, choose_steps, retimed
from protocol.instrument import Floats

SPIN_ORDERS = tuple(Order)
GAIN_ORDERS = (Order.JUMP,)
_POLHODE_REACH_CYCLES = 0.1  # a round trusts its linear model about this far; it also holds a polhode with no trace
_RIGID_CYCLES = 1e-9  # stands in for a prior size of zero


@dataclass(frozen=True)
class Solved:
    """The templates at one model."""

    data: Data
    model: Model
    weights: Weights
    templates: Sequence[Template]

    @classmethod
    def at(cls, data: Data, model: Model, weights: Weights, own: tracking.Offsets | None = None) -> "Solved":
        """With `own`, each stretch has its own phase and gain on top of the model's."""
        spin, polhode, gain = (
            model.spin.fraction_at(data.time_s),
            model.polhode(data.time_s),
            np.exp(model.gain.at(data.time_s)),
        )
        if own:
            spin, gain = spin + own.cycles, gain * np.exp(own.log_gain)
        templates = [
            Template(one, model, Phases(spin[one.rows], polhode[one.rows], gain[one.rows]), weights.of(column, one))
            for column, one in enumerate(data.harmonics)
        ]
        return cls(data, model, weights, templates)

    @cached_property
    def offsets(self) -> tracking.Offsets:
        """Each stretch's own phase and gain, from the low harmonics. A wild stretch has them too."""
        low = self.templates[:LOW]
        weight = [
            t.gain**2 / (h.variance_v2 * s)
            for t, h, s in zip(low, self.data.harmonics, self.weights.scales, strict=False)
        ]
        value_v, model_v = np.array([t.value_v for t in low]).T, np.array([t.model_v for t in low]).T
        return tracking.measure(np.array([t.n for t in low]), value_v, model_v, np.array(weight).T)

    @cached_property
    def tone_residual(self) -> Floats:
        residual = self.data.tone.log_gain - self.model.gain.at(self.data.time_s)
        return residual - np.average(residual, weights=self.data.tone.weight)

    @property
    def cost(self) -> float:
        from_tone = float(self.data.tone.weight @ self.tone_residual**2) / 2
        return sum(template.cost for template in self.templates) + from_tone

    @property
    def sin_gamma(self) -> float:
        """As the spread of the sidebands suggests."""
        return float(np.median([sin_gamma_from(t.sideband_variance, t.n) for t in self.templates[:LOW]]))

    @property
    def phases(self) -> Measured:
        low, own = self.templates[:LOW], self.offsets
        factors = [2j * np.pi * template.n for template in low]
        return Measured(self.data.time_s, self.weights.kept, own.cycles, own.cycles_variance, low, factors)

    @property
    def gains(self) -> Measured:
        low, own = self.templates[:LOW], self.offsets
        return Measured(self.data.time_s, self.weights.kept, own.log_gain, own.log_gain_variance, low, [1] * len(low))


class Explained(NamedTuple):
    """One course's part of a round."""

    evidence: Evidence
    steps: tuple[Step, ...]
    levels: Levels
    course: Course

    @property
    def change(self) -> Floats:
        """At the knots. The difference is taken part by part, since the whole phase is millions of cycles."""
        old, new, knots_s = self.evidence.course, self.course, self.evidence.knots_s
        smooth = new.terms.columns(knots_s) @ (new.coefficients - old.coefficients)
        return smooth + new.steps_at(knots_s) - old.steps_at(knots_s) + new.walk - old.walk_at(knots_s)

    @property
    def walk(self) -> walks.Walk:
        return self.evidence.walk_of(self.levels, self.levels.best)

    @property
    def mixture(self) -> walks.Walk:
        return self.evidence.mixtures[int(self.levels.mixture[self.levels.best])]

    @property
    def cost(self) -> float:
        return -self.evidence.best_fall - self.levels.score

    def place_of(self, step: Step, own: Measured) -> Place:
        return place_among_stretches(step, own, self.evidence.course, self.course, self.walk)


class Round(NamedTuple):
    solved: Solved  # before the step
    model: Model  # after it
    spin: Explained
    gain: Explained
    polhode_covariance: Floats
    cost: float  # −ln(evidence), after the step
    movement: float  # the step's length, as χ² for each knot


class _Equations(NamedTuple):
    """Normal equations for the changes in Φ and ln g at the knots, and in the coefficients of p."""

    information: Floats
    gradient: Floats
    spin: slice
    gain: slice
    polhode: slice


class _Eliminated(NamedTuple):
    spin_alone: Normal
    change_alone: Floats  # in the coefficients of p, if Φ stays
    coupling: Floats
    covariance: Floats
    cost: float


def improve(solved: Solved, *, search: bool) -> Round:
    """With `search`, every mixture of walks is tried and the steps are chosen afresh.

    The phase and the gain are nearly independent, so they are solved for one after the other.
    """
    model = solved.model
    knots_s = choose_knots(solved.data.time_s, model.breaks_s)
    equations = _equations(solved, knots_s)
    prior_cost = _add_polhode_prior(equations, model)
    information, gradient, of_spin, of_gain, of_polhode = equations

    polhode = _eliminate_polhode(equations)
    spin_mixtures = walks.FOR_PHASE if search else [model.spin_mixture]
    evidence = Evidence(polhode.spin_alone, knots_s, model.spin, spin_mixtures)
    if search:
        evidence = max(map(evidence.with_orbit_sizes, ORBIT_CYCLES), key=lambda one: one.fit(model.spin.steps).score)
    spin = _explain(evidence, SPIN_ORDERS, model, search=search)
    change = np.zeros(len(gradient))
    change[of_spin] = spin.change
    change[of_polhode] = polhode.change_alone - polhode.coupling.T @ change[of_spin]

    left = Normal(information[of_gain, of_gain], gradient[of_gain] - information[of_gain] @ change)
    gain_mixtures = walks.FOR_GAIN if search else [model.gain_mixture]
    gain = _explain(Evidence(left, knots_s, model.gain, gain_mixtures), GAIN_ORDERS, model, search=search)
    change[of_gain] = gain.change

    moved = replace(
        model,
        spin=spin.course,
        gain=gain.course,
        polhode=Polynomial(model.polhode.coef + np.r_[0, change[of_polhode]], domain=model.polhode.domain),
        spin_mixture=spin.mixture,
        gain_mixture=gain.mixture,
        spin_walk=spin.walk,
    )
    if search:
        moved = replace(moved, spin=_placed(spin, solved.phases), gain=_placed(gain, solved.gains))
    cost = solved.cost + prior_cost + polhode.cost + spin.cost + gain.cost
    movement = float(change @ information @ change) / len(knots_s)
    return Round(solved, moved, spin, gain, polhode.covariance, cost, movement)


def _equations(solved: Solved, knots_s: Floats) -> _Equations:
    """Harmonic n's column for the phase is 2πi·n times that for the gain."""
    count = len(knots_s)
    size = 2 * count + len(POLHODE_POWERS)
    columns = np.r_[np.arange(count), np.arange(count + len(POLHODE_POWERS))]
    information, gradient = np.zeros((size, size)), np.zeros(size)
    for harmonic, template in zip(solved.data.harmonics, solved.templates, strict=True):
        gram, pull = template.projected(interpolator(knots_s, harmonic.series.time_s))
        factor = np.r_[np.full(count, 2j * np.pi * template.n), np.ones(size - count)]
        information += 2 * (factor.conj()[:, None] * gram[np.ix_(columns, columns)] * factor).real
        gradient += 2 * (factor.conj() * pull[columns]).real
    from_tone = _gain_by_tone(solved, knots_s)
    information[count : 2 * count, count : 2 * count] += from_tone.information
    gradient[count : 2 * count] += from_tone.gradient
    # A constant phase or gain is the templates' affair, so the equations are made blind to both.
    blind = np.eye(size) - block_diag(*[np.full((count, count), 1 / count)] * 2, np.zeros((len(POLHODE_POWERS),) * 2))
    information, gradient = blind @ information @ blind, blind @ gradient
    return _Equations(information, gradient, slice(count), slice(count, 2 * count), slice(2 * count, size))


def _gain_by_tone(solved: Solved, knots_s: Floats) -> Normal:
    """With the tone's own size solved for."""
    hats, weight = interpolator(knots_s, solved.data.time_s), solved.data.tone.weight
    weighted, totals = hats.multiply(weight[:, None]), hats.T @ weight
    information = (hats.T @ weighted).toarray() - np.outer(totals, totals) / weight.sum()
    return Normal(information, weighted.T @ solved.tone_residual)


def _eliminate_polhode(equations: _Equations) -> _Eliminated:
    """For each change in Φ the polhode takes its best value, which the Schur complement does for all at once."""
    information, gradient, spin, _, polhode = equations
    covariance = np.linalg.inv(information[polhode, polhode]).astype(float)
    coupling, change_alone = information[spin, polhode] @ covariance, covariance @ gradient[polhode]
    spin_alone = Normal(
        information[spin, spin] - coupling @ information[polhode, spin], gradient[spin] - coupling @ gradient[polhode]
    )
    cost = -float(np.linalg.slogdet(covariance)[1] + gradient[polhode] @ change_alone) / 2
    return _Eliminated(spin_alone, change_alone, coupling, covariance, cost)


def _add_polhode_prior(equations: _Equations, model: Model) -> float:
    """Returns the prior's cost at the present model."""
    expected, sizes = model.polhode_prior()
    sizes = np.r_[_POLHODE_REACH_CYCLES, np.maximum(sizes, _RIGID_CYCLES)]
    away = np.r_[0, np.asarray(model.polhode.coef[2:], float) - expected]
    equations.information[equations.polhode, equations.polhode] += np.diag(sizes**-2.0)
    equations.gradient[equations.polhode] -= away / sizes**2
    return float(np.sum((away / sizes) ** 2) / 2 + np.log(sizes).sum())


def _explain(evidence: Evidence, orders: Sequence[Order], model: Model, *, search: bool) -> Explained:
    steps = choose_steps(evidence, orders) if search else retimed(evidence, evidence.course.steps)
    steps = model.apart_from_flux_changes(steps)
    levels = evidence.fit(steps)
    return Explained(evidence, steps, levels, evidence.best_course(steps, levels))


def _placed(explained: Explained, own: Measured) -> Course:
    steps = [
        replace(step, time_s=explained.place_of(step, own).time_s) if step.order == Order.JUMP else step
        for step in explained.course.steps
    ]
    return replace(explained.course, steps=tuple(steps))
