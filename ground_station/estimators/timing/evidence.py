"""The evidence (marginal likelihood) for a set of steps at each level, which is one mixture of walks at one scale.

The data at the knots are whitened to u, whose measurement errors are independent and of variance 1. A walk of
covariance s·K adds s·LᵀKL to that. Along the eigenvectors of LᵀKL the sum is diagonal, 1 + sλ, for every scale s at
once. So generalised least squares and the marginal likelihood cost little more at a thousand levels than at one.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ground_station.estimators.numerics import TINY, log_sum_exp, stacked_cholesky, stacked_inverse, stacked_solve
from ground_station.estimators.timing.model import Order, Step, TimingModel
from ground_station.estimators.timing.walks import SPACING_S, Walk, covariances
from protocol.instrument import DAY_S, Floats, Ints

_LEAST_INFORMATION = 1e-10  # of the best-measured direction; those below it hold only rounding
# Of sλ for the largest λ: from a walk that no data could show, to the end of double precision. The step is 18% in size.
_SCALES = np.geomspace(0.1, 1e15, 111)
_RARITY = 1.5  # the power by which the prior falls beyond a large walk; with less, the mean variance would diverge
_RIDGE = 1e-11  # keeps two steps in the same gap from making the equations singular
_NEGLIGIBLE_SIZE = 1e-12  # stands in for a prior size of zero
_REMEMBERED_FITS = 16  # the search keeps coming back to its last few sets of steps
_EVERY_LEVEL = slice(None)


class Normal(NamedTuple):
    """Normal equations for a change δ at the knots: −ln(likelihood) = ½ δᵀ·information·δ − gradient·δ + constant."""

    information: Floats
    gradient: Floats


@dataclass(frozen=True)
class Levels:
    """The least-squares fit at each of several levels, which are the first axis unless a field says otherwise."""

    mixture: Ints
    scale: Floats
    weights: Floats  # 1/(1 + sλ)
    design: Floats  # by mixture, and not by level: the terms, the steps and the leads, along its eigenvectors
    coefficients: Floats  # changes for the free polynomial and the steps, and values for the other terms
    log_evidence: Floats
    steps_volume: Floats  # −2 ln of the product of the steps' errors, which the evidence leaves out
    over_large: Floats  # the walk's variance over that of a large one
    timed: list[int]  # the steps whose leads are the last columns
    lower: Floats  # the normal matrices' factors; here and in `unit` the levels are the last axis
    unit: Floats  # what scaled those matrices to a unit diagonal
    apart: Floats  # from the factor's unknowns to the coefficients

    @cached_property
    def score(self) -> float:
        return float(log_sum_exp(self.log_evidence))

    def covariance(self, rows: Ints | slice = _EVERY_LEVEL) -> Floats:
        """Return the coefficients' covariance at these levels. It is not stored, since most fits need only a score."""
        root = self.root_of_covariance(rows)
        return root.mT @ root

    @cached_property
    def variances(self) -> Floats:
        return np.asarray(np.sum(self.root_of_covariance(_EVERY_LEVEL) ** 2, axis=1))

    def root_of_covariance(self, rows: Ints | slice) -> Floats:
        """Return R at these levels, such that the covariance is RᵀR."""
        root = stacked_inverse(self.lower[..., rows]) * self.unit[:, rows]
        return np.moveaxis(self.apart @ root, -1, 0)

    @property
    def best(self) -> int:
        return int(np.argmax(self.log_evidence))

    @property
    def has_a_large_walk(self) -> bool:
        return bool(self.over_large[self.best] > 1)

    @cached_property
    def log_posterior(self) -> Floats:
        """Each level's log evidence plus its log prior, which is uniform in the logarithm of the scale.

        The prior falls off beyond a large walk, since a few hours of data rule out hardly any.
        """
        return np.asarray(self.log_evidence - _RARITY * np.log1p(self.over_large))

    @property
    def probability(self) -> Floats:
        """Each level's probability, marginalised over the steps' sizes, whose best values hide some of the walk."""
        log_weights = self.log_posterior - self.steps_volume / 2
        weights = np.exp(log_weights - log_weights.max())
        return np.asarray(weights / weights.sum())

    @property
    def conservative_probability(self) -> Floats:
        """Each level's probability under a prior that is uniform in the walk's size, for error bars.

        It leans to the largest walk that the data cannot rule out, where `probability` leans to none.
        """
        weights = self.probability * np.sqrt(np.resize(_SCALES, len(self.scale)))
        return np.asarray(weights / weights.sum())


class Evidence:
    def __init__(self, normal: Normal, knots_s: Floats, timing_model: TimingModel, mixtures: Sequence[Walk]) -> None:
        self.knots_s, self.timing_model, self.mixtures = knots_s, timing_model, mixtures
        information, axes = np.linalg.eigh(normal.information)
        measured = information > _LEAST_INFORMATION * information[-1]
        whiten = (axes[:, measured] * np.sqrt(information[measured])).T
        change = axes[:, measured].T @ normal.gradient / np.sqrt(information[measured])
        self.best_fall = float(change @ change) / 2  # in −ln(likelihood), if every knot were free

        self._kernels = covariances(knots_s)
        whitened = whiten @ self._kernels @ whiten.T
        values, vectors = np.linalg.eigh(np.tensordot(np.array(mixtures), whitened, 1))
        self.rotations, values = vectors.mT @ whiten, values.clip(0)
        self._scales = _SCALES / np.maximum(values[:, -1:], _NEGLIGIBLE_SIZE)
        self._weights = 1 / (1 + self._scales[:, :, None] * values[:, None, :])
        self._walk_volume = -np.log(self._weights).sum(axis=2).ravel()
        self._fits: dict[tuple[tuple[Step, ...], tuple[int, ...]], Levels] = {}
        self.scans: dict[object, Any] = {}
        self._data = vectors.mT @ (change + whiten @ timing_model.unexplained_at(knots_s))
        self._term_columns = timing_model.terms.columns(knots_s)

    def with_orbit_sizes(self, orbit_sizes: tuple[float, ...]) -> "Evidence":
        """Return the evidence of the same data under another prior for the swing with the orbit."""
        other = copy(self)
        other._fits, other.scans = {}, {}
        other.timing_model = replace(self.timing_model, terms=replace(self.timing_model.terms, orbit_sizes=orbit_sizes))
        return other

    def data(self, steps: Sequence[Step]) -> Floats:
        """Return the whitened data less `steps`, by mixture. A step of the model that is not among them is put back."""
        left = tuple(step for step in self.timing_model.steps if step not in steps)
        new = tuple(step for step in steps if step not in self.timing_model.steps)
        # Known sizes stay subtracted, since a large step's χ² would swamp the digits that matter.
        put_back, taken_out = (replace(self.timing_model, steps=each).steps_at(self.knots_s) for each in (left, new))
        return np.asarray(self._data + self.rotations @ (put_back - taken_out))

    def fit(self, steps: Sequence[Step], *, loosely: bool = False) -> Levels:
        """Fit at every level, with the times of the sharp steps, or if `loosely` of all frequency and decay steps."""
        timed = [place for place, step in enumerate(steps) if step.order > Order.PHASE and (step.sharp or loosely)]
        key = tuple(steps), tuple(timed)
        # Not `lru_cache`: on a method it makes a cycle, which keeps these large arrays until the next collection.
        self._fits[key] = self._fits.pop(key) if key in self._fits else self._fit(steps, timed)
        if len(self._fits) > _REMEMBERED_FITS:
            del self._fits[next(iter(self._fits))]
        return self._fits[key]

    def _fit(self, steps: Sequence[Step], timed: list[int]) -> Levels:
        shapes = [step.shape(self.knots_s) for step in (*steps, *(steps[place].lead for place in timed))]
        columns = np.column_stack([self._term_columns, *shapes])
        apart = self._apart_from_the_trend(columns)
        design = self.rotations @ (columns @ apart)
        sizes = np.maximum(self.timing_model.terms.prior_sizes, _NEGLIGIBLE_SIZE)
        coefficients, lower, unit, chi2 = _least_squares(design, self.data(steps), self._weights, sizes)
        volumes = 2 * np.log(lower.diagonal().T / unit)  # each unknown's part of ln(determinant), given those before
        # Each step's prior is taken to scale with its error, so a fixed threshold replaces its part of the determinant.
        terms_volume = volumes[: len(sizes)].sum(axis=0) + 2 * np.log(sizes[np.isfinite(sizes)]).sum()
        over_large = np.sum(np.divide(self.mixtures, self.timing_model.terms.large_walk), axis=1)
        return Levels(
            mixture=np.repeat(np.arange(len(self.mixtures)), len(_SCALES)),
            scale=self._scales.ravel(),
            weights=self._weights.reshape(len(chi2), -1),
            design=self.rotations @ columns,
            coefficients=coefficients @ apart.T,
            log_evidence=-(chi2 + terms_volume + self._walk_volume) / 2,
            steps_volume=volumes[len(sizes) :].sum(axis=0),
            over_large=(self._scales * over_large[:, None]).ravel(),
            timed=timed,
            lower=lower,
            unit=unit,
            apart=apart,
        )

    def _apart_from_the_trend(self, columns: Floats) -> Floats:
        """Return the change of variables that takes the free polynomial out of each step's column.

        A step near the end is all but that polynomial, and the equations would lose every digit.
        """
        free, first_step = self.timing_model.terms.free_count, len(self.timing_model.coefficients)
        sizes = np.abs(columns[:, :free]).max(axis=0)
        shared = np.linalg.lstsq(columns[:, :free] / sizes, columns[:, first_step:])[0] / sizes[:, None]
        apart = np.eye(columns.shape[1])
        apart[1:free, first_step:] = -shared[1:]  # the data are blind to the constant
        return apart

    def walk_of(self, levels: Levels, level: int) -> Walk:
        return Walk(*(float(levels.scale[level]) * part for part in self.mixtures[int(levels.mixture[level])]))

    def mean_walk(self, levels: Levels) -> Walk:
        """Return the walk averaged over the levels conservatively, so that each part is as large as the data allow."""
        parts = (levels.conservative_probability * levels.scale) @ np.array(self.mixtures)[levels.mixture]
        return Walk(*parts.tolist())

    def sized(self, steps: Sequence[Step], levels: Levels) -> tuple[Step, ...]:
        changes = levels.coefficients[levels.best, len(self.timing_model.coefficients) :].tolist()
        return tuple(replace(step, size=step.size + change) for step, change in zip(steps, changes, strict=False))

    def moved(self, steps: Sequence[Step], levels: Levels) -> tuple[Step, ...]:
        """Return the steps with their fitted sizes and times. A time moves by at most the knots' spacing."""
        moved = list(self.sized(steps, levels))
        leads = levels.coefficients[levels.best, len(self.timing_model.coefficients) + len(steps) :].tolist()
        # A step needs a knot on each side, or it is part of the trend.
        first_s, last_s = self.knots_s[:2].mean(), self.knots_s[-2:].mean()
        for place, lead in zip(levels.timed, leads, strict=True):
            step = moved[place]
            shift_s = np.clip(-lead / step.size, -SPACING_S, SPACING_S) if step.size else 0.0
            moved[place] = replace(step, time_s=float(np.clip(step.time_s + shift_s, first_s, last_s)))
        return tuple(moved)

    def sigmas(self, steps: Sequence[Step], levels: Levels) -> tuple[Floats, Floats]:
        """Return the errors of the steps' sizes and of their times. The error of a time that was not fitted is 0."""
        variances = levels.variances[:, len(self.timing_model.coefficients) :]
        sigmas, time_sigmas_s = np.sqrt(levels.conservative_probability @ variances), np.zeros(len(steps))
        sizes = np.abs([step.size for step in self.sized(steps, levels)])[levels.timed] + TINY
        time_sigmas_s[levels.timed] = np.minimum(sigmas[len(steps) :], DAY_S * sizes) / sizes
        return sigmas[: len(steps)], time_sigmas_s

    def best_model(self, steps: Sequence[Step], levels: Levels) -> TimingModel:
        """Return the timing model at the likeliest level. The walk is its covariance times the weighted residual."""
        if levels.timed:  # a step may not get to where its lead asks, so the rest is fitted again where it does get
            moved = self.moved(steps, levels)
            held = [replace(step, sharp=False) for step in moved]
            timing_model = self.best_model(held, self.fit(held))
            sized = (replace(step, size=new.size) for step, new in zip(moved, timing_model.steps, strict=True))
            return replace(timing_model, steps=tuple(sized))
        level, terms = levels.best, self.timing_model.terms
        mixture, solved = levels.mixture[level], levels.coefficients[level]
        residual = self.data(steps)[mixture] - levels.design[mixture] @ solved
        covariance = np.tensordot(self.walk_of(levels, level), self._kernels, 1)
        walk = covariance @ (self.rotations[mixture].T @ (levels.weights[level] * residual))
        coefficients = solved[: len(self.timing_model.coefficients)].copy()
        coefficients[: terms.free_count] += self.timing_model.coefficients[: terms.free_count]
        return TimingModel(terms, coefficients, self.sized(steps, levels), self.knots_s, walk)


def _least_squares(design: Floats, data: Floats, weights: Floats, sizes: Floats) -> tuple[Floats, ...]:
    """Return the coefficients at every level, `lower`, `unit` and χ². The first columns have priors of these sizes."""
    count = design.shape[2]
    terms, unknowns, (row, column) = np.arange(len(sizes)), np.arange(count), np.tril_indices(count)
    by_column = np.ascontiguousarray(design.mT)
    normal = np.zeros((count, count, weights.shape[0] * weights.shape[1]))
    normal[row, column] = np.hstack(list((by_column[:, row] * by_column[:, column]) @ weights.mT))
    normal[terms, terms] += sizes[:, None] ** -2.0
    gradient = np.hstack(list((by_column * data[:, None, :]) @ weights.mT))

    unit = (normal[unknowns, unknowns] + _NEGLIGIBLE_SIZE) ** -0.5
    normal *= unit
    normal *= unit[:, None]
    normal[unknowns, unknowns] += _RIDGE
    lower = stacked_cholesky(normal)
    coefficients = (unit * stacked_solve(lower, unit * gradient)).T

    # From the residual itself. The normal equations give χ² as a difference of two numbers that may be 10¹² each.
    residual = coefficients.reshape(len(design), -1, count) @ by_column
    residual -= data[:, None, :]
    chi2 = np.vecdot(weights, np.square(residual, out=residual)).ravel()
    chi2 += np.sum((coefficients[:, terms] / sizes) ** 2, axis=1)
    return coefficients, lower, unit, chi2
