"""The marginal likelihood of a model, and the Gauss–Newton step from it.

The templates are integrated out exactly. What they leave is linear in small changes to the phase, the gain and the
polhode, so those are integrated out too, and the levels of the walks are summed over.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.model import ORBIT_CYCLES, Model
from ground_station.estimators.coherent.noise import Noise
from ground_station.estimators.coherent.template import POLHODE_POWERS, Solved, with_useful_harmonics
from ground_station.estimators.timing import walks
from ground_station.estimators.timing.evidence import Evidence, Levels, Normal
from ground_station.estimators.timing.model import Order, Step, TimingModel
from ground_station.estimators.timing.steps import proposals, with_refined_epochs
from ground_station.estimators.timing.walks import FINE_STRETCHES, Hats, choose_knots
from protocol.instrument import Bools, Floats

_POLHODE_REACH_CYCLES = 0.1  # Gauss–Newton is trusted about this far; it also holds a polhode that leaves no trace
_FEW_LAPS = 5  # that have seen a phase; more hold the template still
_RIGID_CYCLES = 1e-9  # stands in for a prior size of zero
# What a Gauss–Newton step leaves undone is of second order. That is nothing after one of five sigmas for each knot, or
# one that turns the 25th harmonic by a hundredth of a radian.
_SMALL_STEP_CHI2 = 25.0
_SMALL_STEP_CYCLES = 5e-5


class Trial(NamedTuple):
    """A model to be fitted to the data, with the search's notes on where to look closely. It is never saved."""

    data: Data
    model: Model
    noise: Noise
    breaks_s: tuple[float, ...] = ()  # where new stretches do not follow on from one another, for whatever cause
    suspects_s: tuple[float, ...] = ()  # where the search has met what may be a phase or gain step

    def knots_s(self, kept: Bools) -> Floats:
        breaks_s = [*self.breaks_s, *(step.time_s for step in self.model.spin.steps)]
        return choose_knots(self.data.time_s[kept], breaks_s, self.model.jumps_s, self.suspects_s)


@dataclass(frozen=True)
class TimingModelFit:
    """The phase or the gain, explained with one set of steps."""

    evidence: Evidence
    orders: Sequence[Order]  # of the steps that it can have
    steps: tuple[Step, ...]

    @classmethod
    def of(cls, evidence: Evidence, orders: Sequence[Order]) -> "TimingModelFit":
        inside = [s for s in evidence.timing_model.steps if evidence.knots_s[0] < s.time_s < evidence.knots_s[-1]]
        return cls(evidence, orders, with_refined_epochs(evidence, inside))

    def neighbours(self) -> Iterator["TimingModelFit"]:
        return (replace(self, steps=steps) for steps in proposals(self.evidence, self.steps, self.orders))

    @cached_property
    def levels(self) -> Levels:
        return self.evidence.fit(self.steps)

    @cached_property
    def timing_model(self) -> TimingModel:
        return self.evidence.best_model(self.steps, self.levels)

    @cached_property
    def change(self) -> Floats:
        """The Gauss–Newton step at the knots, taken part by part since the whole phase is millions of cycles."""
        old, new, knots_s = self.evidence.timing_model, self.timing_model, self.evidence.knots_s
        smooth = new.terms.columns(knots_s) @ (new.coefficients - old.coefficients)
        return smooth + new.steps_at(knots_s) - old.steps_at(knots_s) + new.walk - old.walk_at(knots_s)

    @property
    def walk(self) -> walks.Walk:
        return self.evidence.walk_of(self.levels, self.levels.best)

    @property
    def log_evidence(self) -> float:
        return self.evidence.best_fall + self.levels.score


class _Polhode(NamedTuple):
    """The change in the coefficients of p, which takes its best value for each change in Φ."""

    change_alone: Floats  # if Φ stays
    coupling: Floats
    covariance: Floats
    log_evidence: float

    def change(self, spin: TimingModelFit) -> Floats:
        return np.asarray(self.change_alone - self.coupling.T @ spin.change)


@dataclass(frozen=True)
class Linearised:
    trial: Trial
    solved: Solved  # before the Gauss–Newton step
    spin: TimingModelFit
    gain: TimingModelFit
    polhode: _Polhode
    information: Floats

    @classmethod
    def at(cls, trial: Trial) -> "Linearised":
        data, model, noise, breaks_s, _ = trial
        # A phase step, a gain step or a flux change may fall inside one of the stretches beside it.
        sudden_s = [*breaks_s, *model.jumps_s, *(change.time_s for change in model.flux_changes)]
        kept = ~noise.outliers & ~data.beside(sudden_s)
        return cls._of(trial, Solved.at(with_useful_harmonics(data, model), model, noise, kept), trial.knots_s(kept))

    def again(self, noise: Noise) -> "Linearised":
        """Linearise about the model after the Gauss–Newton step."""
        return self.at(self.trial._replace(model=self.model, noise=noise))

    def rival(self, model: Model, *, within: float = math.inf) -> "Linearised | None":
        """Linearise about another model, with the same weights and knots so that the two can be compared.

        Return None if its templates alone cost more than `within` over these.
        """
        solved = Solved.at(self.data, model, self.solved.noise, self.kept)
        is_close = solved.cost - self.solved.cost < within
        return self._of(self.trial._replace(model=model), solved, self.knots_s) if is_close else None

    @classmethod
    def _of(cls, trial: Trial, solved: Solved, knots_s: Floats) -> "Linearised":
        """Linearise about these templates. The phase and the gain are nearly independent, so each is solved in turn."""
        equations, model = _equations(solved, knots_s), solved.model
        polhode, spin_alone = _eliminate_polhode(equations, len(knots_s), model)
        evidence = Evidence(spin_alone, knots_s, model.spin, walks.FOR_PHASE)
        evidence = max(map(evidence.with_orbit_sizes, ORBIT_CYCLES), key=lambda one: one.fit(model.spin.steps).score)
        spin = TimingModelFit.of(evidence, tuple(Order))
        (information, gradient), of_gain = equations, slice(len(knots_s), 2 * len(knots_s))
        change = np.r_[spin.change, np.zeros(len(knots_s)), polhode.change(spin)]
        left = Normal(information[of_gain, of_gain], gradient[of_gain] - information[of_gain] @ change)
        gain = TimingModelFit.of(Evidence(left, knots_s, model.gain, walks.FOR_GAIN), [Order.GAIN])
        return cls(trial, solved, spin, gain, polhode, information)

    @property
    def data(self) -> Data:
        return self.solved.data

    @property
    def kept(self) -> Bools:
        return self.solved.kept

    @property
    def knots_s(self) -> Floats:
        return self.spin.evidence.knots_s

    @property
    def step_count(self) -> int:
        return len(self.spin.steps) + len(self.gain.steps)

    def neighbours(self) -> Iterator["Linearised"]:
        """Yield the same equations, solved with other steps in the phase or in the gain."""
        yield from (replace(self, spin=other) for other in self.spin.neighbours())
        yield from (replace(self, gain=other) for other in self.gain.neighbours())

    def with_finer_knots(self, instants_s: list[float]) -> "Linearised":
        """Add knots there, and at the same polhode phase in each of a few laps, or in the last of many."""
        time_s = self.data.time_s
        period_s = 1 / self.model.lock.polhode_frequency_hz if self.model.has_polhode else self.data.span_s
        reach_s = walks.SPACING_S / 2  # an instant is known no better, so its echo may lie just outside the data
        laps_s = (np.arange(time_s[0] + (at_s - time_s[0]) % period_s, reach_s, period_s) for at_s in instants_s)
        seen_s = ([at_s for at_s in each_s.tolist() if np.abs(time_s - at_s).min() < reach_s] for each_s in laps_s)
        echoes_s = [at_s for each_s in seen_s for at_s in (each_s if len(each_s) <= _FEW_LAPS else each_s[-1:])]
        suspects_s = (*self.trial.suspects_s, *instants_s, *echoes_s)
        return self.at(self.trial._replace(model=self.model, suspects_s=suspects_s))

    def has_fine_knots_at(self, time_s: float) -> bool:
        after = np.clip(np.searchsorted(self.knots_s, time_s), 1, len(self.knots_s) - 1)
        return bool(
            np.ptp(np.searchsorted(self.data.time_s[self.kept], self.knots_s[after - 1 : after + 1])) <= FINE_STRETCHES
        )

    @property
    def log_evidence(self) -> float:
        """The marginal likelihood, less a constant that depends only on the weights."""
        return self.polhode.log_evidence + self.spin.log_evidence + self.gain.log_evidence - self.solved.cost

    @cached_property
    def model(self) -> Model:
        """The model after the Gauss–Newton step. A phase step's whole turns are unwrapping slips, and are dropped."""
        steps = [
            replace(s, size=s.size - round(s.size)) if s.order == Order.PHASE else s
            for s in self.spin.timing_model.steps
        ]
        return replace(
            self.solved.model,
            spin=replace(self.spin.timing_model, steps=tuple(steps)),
            gain=self.gain.timing_model,
            polhode_cycles=self.solved.model.polhode_cycles + np.r_[0, self.polhode.change(self.spin)],
        )

    @cached_property
    def after(self) -> Solved:
        """The templates after the Gauss–Newton step."""
        return self.solved.moved_to(self.model)

    @property
    def step_is_small(self) -> bool:
        parts = self.spin.change, self.gain.change, self.polhode.change(self.spin)
        chi2 = np.concatenate(parts) @ self.information @ np.concatenate(parts)
        cycles = max(np.ptp(parts[0]), np.ptp(parts[1]) / 100, np.abs(parts[2]).sum())
        return bool(chi2 < _SMALL_STEP_CHI2 * len(self.knots_s) or cycles < _SMALL_STEP_CYCLES)


def _equations(solved: Solved, knots_s: Floats) -> Normal:
    """Sum the normal equations for the changes in Φ and in ln g at the knots, and in p's coefficients, in that order.

    Harmonic n's column for the phase is 2πi·n times the gain's.
    """
    count = len(knots_s)
    size = 2 * count + len(POLHODE_POWERS)
    # The sums over the harmonics of n⁰, n¹ and n² times their equations.
    grams = np.zeros((3, *[count + len(POLHODE_POWERS)] * 2), complex)
    pulls = np.zeros((2, count + len(POLHODE_POWERS)), complex)
    for harmonic, template in zip(solved.data.harmonics, solved.templates, strict=True):
        gram, pull = template.projected(Hats.at(knots_s, harmonic.series.time_s))
        powers = (2 * np.pi * template.n) ** np.arange(3)
        grams += powers[:, None, None] * gram
        pulls += powers[:2, None] * pull
    across = grams[1, :count].imag
    information = 2 * np.block([[grams[2, :count, :count].real, across], [across.T, grams[0].real]])
    gradient = 2 * np.r_[pulls[1, :count].imag, pulls[0].real]
    from_tone = _gain_by_tone(solved, knots_s)
    information[count : 2 * count, count : 2 * count] += from_tone.information
    gradient[count : 2 * count] += from_tone.gradient
    # A constant phase or gain is the templates' affair, so the equations are made blind to both.
    blind = np.eye(size) - block_diag(*[np.full((count, count), 1 / count)] * 2, np.zeros((len(POLHODE_POWERS),) * 2))
    return Normal(blind @ information @ blind, blind @ gradient)


def _gain_by_tone(solved: Solved, knots_s: Floats) -> Normal:
    """Return the calibration tone's equations, with the tone's own size solved for."""
    hats, weight = Hats.at(knots_s, solved.data.time_s), solved.data.tone.weight
    totals, gradient = (hats.transposed @ np.column_stack([weight, weight * solved.tone_residual])).T
    return Normal(hats.gram(weight) - np.outer(totals, totals) / weight.sum(), gradient)


def _eliminate_polhode(equations: Normal, knot_count: int, model: Model) -> tuple[_Polhode, Normal]:
    """Add the polhode's prior, and leave equations for Φ alone by the Schur complement."""
    (information, gradient), spin, polhode = equations, slice(knot_count), slice(2 * knot_count, None)
    expected, sizes = model.polhode_prior()
    sizes = np.r_[_POLHODE_REACH_CYCLES, np.maximum(sizes, _RIGID_CYCLES)]
    away = np.r_[0, model.polhode_cycles[2:] - expected]
    pull = gradient[polhode] - away / sizes**2
    covariance = np.linalg.inv(information[polhode, polhode] + np.diag(sizes**-2.0)).astype(float)
    coupling, change_alone = information[spin, polhode] @ covariance, covariance @ pull
    spin_alone = Normal(
        information[spin, spin] - coupling @ information[polhode, spin], gradient[spin] - coupling @ pull
    )
    chi2 = np.sum((away / sizes) ** 2) - pull @ change_alone
    log_evidence = float((np.linalg.slogdet(covariance)[1] - chi2) / 2 - np.log(sizes).sum())
    return _Polhode(change_alone, coupling, covariance, log_evidence), spin_alone
