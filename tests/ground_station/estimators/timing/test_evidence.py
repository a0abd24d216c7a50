"""The quick forms against the textbook ones."""

import numpy as np
import pytest
from scipy.linalg import null_space

from ground_station.estimators.timing.model import Order, Step, TimingModel
from ground_station.estimators.timing.steps import scan
from ground_station.estimators.timing.walks import SPACING_S, Hats, Walk, choose_knots, covariances
from protocol.instrument import DAY_S
from tests.ground_station.estimators.timing.at_knots import KNOTS_S, NOISE, RATE, SLOPE, TERMS, evidence_of, measured

MIXTURES = (Walk(value=1.0), Walk(rate=1.0), Walk(slow_wander=1.0, value=0.03))
STEPS = (Step(Order.PHASE, -60_200.0), Step(Order.FREQUENCY, -20_100.0))
VALUES = measured(0, [(0, -60_200, 1e-4), (1, -20_100, 2e-8)], clock=2e-5)
CONTRASTS = null_space(np.ones((1, len(KNOTS_S)))).T


def dense(walk):
    """Generalised least squares on the differences. Returns the free coefficients, their covariance, ln(evidence)."""
    columns = TERMS.columns(KNOTS_S)
    bounded = columns[:, 3:] * TERMS.prior_sizes[3:]
    covariance = NOISE**2 * np.eye(len(KNOTS_S)) + np.tensordot(walk, covariances(KNOTS_S), 1) + bounded @ bounded.T
    lower = np.linalg.cholesky(CONTRASTS @ covariance @ CONTRASTS.T)
    free = np.column_stack([columns[:, 1:3], *(step.shape(KNOTS_S) for step in STEPS)])
    design, data = np.linalg.solve(lower, CONTRASTS @ free), np.linalg.solve(lower, CONTRASTS @ VALUES)
    q, r = np.linalg.qr(design)
    solved, inverse = np.linalg.solve(r, q.T @ data), np.linalg.inv(r)
    # The trend is integrated out. The steps are only fitted, since each pays a fixed price instead.
    volume = np.log(np.diag(lower)).sum() + np.log(np.abs(np.diag(r)[:2])).sum()
    return solved, inverse @ inverse.T, -np.sum((data - design @ solved) ** 2) / 2 - volume


def test_every_level_is_generalised_least_squares_and_its_marginal_likelihood():
    evidence = evidence_of(VALUES, mixtures=MIXTURES)
    levels, free, offsets = evidence.fit(STEPS), [1, 2, -2, -1], []
    count = len(levels.scale) // len(MIXTURES)
    for level in (mixture * count + scale for mixture in range(len(MIXTURES)) for scale in (0, 20, 40, 60)):
        solved, covariance, log_evidence = dense(evidence.walk_of(levels, level))
        sigmas = np.sqrt(np.diag(covariance))
        assert (levels.coefficients[level, free] - solved) / sigmas == pytest.approx(0, abs=1e-3)
        assert (levels.covariance()[level][np.ix_(free, free)] - covariance) / np.outer(
            sigmas, sigmas
        ) == pytest.approx(0, abs=1e-4)
        offsets.append(levels.log_evidence[level] - log_evidence)
    assert np.ptp(offsets) < 1e-3


def test_the_best_model_does_not_depend_on_where_the_fit_starts():
    def best_from(timing_model, steps):
        evidence = evidence_of(VALUES, timing_model, MIXTURES)
        return evidence.best_model(steps, evidence.fit(steps))

    first = best_from(TimingModel.steady(TERMS, [0, 10 * RATE, -SLOPE]), STEPS)
    again = best_from(first, first.steps)
    assert again.at(KNOTS_S) == pytest.approx(first.at(KNOTS_S), abs=NOISE / 1000)
    assert [step.size for step in again.steps] == pytest.approx([step.size for step in first.steps], rel=1e-5, abs=0)
    assert np.std(VALUES - first.at(KNOTS_S)) < NOISE


@pytest.mark.parametrize("order", Order)
def test_a_scan_gives_what_a_fit_with_that_step_would(order):
    step = Step(order, -30_200.0)
    evidence = evidence_of(measured(1, [(order, step.time_s, [1e-4, 1e-8, 2e-12][order])]), mixtures=MIXTURES[:1])
    candidates, levels = scan(evidence, (), [order], also=step), evidence.fit([step])
    sigma = np.sqrt(levels.probability @ levels.covariance()[:, -1, -1])
    assert candidates.size[-1] == pytest.approx(levels.probability @ levels.coefficients[:, -1], abs=0.3 * sigma)
    # A scan tries only some of the levels, so its sum is a little short.
    assert candidates.log_bayes_factor[-1] == pytest.approx(levels.score - evidence.fit(()).score, abs=3)


def test_the_walks_are_those_of_summed_white_noise():
    count = 2000
    once = np.tril(np.ones((count, count))) / np.sqrt(count)
    twice = (np.cumsum(once, axis=0) - once / 2) / count
    rows = np.array([1999, 999, 499])
    value, rate, *wanders = covariances(-DAY_S * (rows + 1) / count)
    assert value == pytest.approx(once[rows] @ once[rows].T)
    assert rate == pytest.approx(twice[rows] @ twice[rows].T, rel=1e-5)
    assert [np.diag(wander) for wander in wanders] == pytest.approx(np.ones((2, 3)))


def test_knots_flank_each_gap_and_break_and_carry_a_line_exactly():
    time_s = np.r_[np.arange(-9000.0, -6000, 10), np.arange(-3000.0, 1, 10)]
    knots_s = choose_knots(time_s, [-1234.0])
    assert {-9000, -6010, -3000, -1240, -1230, 0} <= set(knots_s) <= set(time_s)
    assert np.sort(np.diff(knots_s))[-2] <= SPACING_S + 10
    hats = Hats.at(knots_s, time_s)
    assert hats.transposed.T @ (3 * knots_s + 1) == pytest.approx(3 * time_s + 1)
    dense = hats.transposed.toarray()
    assert hats.gram(-time_s) == pytest.approx(dense * -time_s @ dense.T)
