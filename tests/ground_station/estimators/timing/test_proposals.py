import numpy as np
import pytest

from ground_station.estimators.timing.model import Order, Step
from ground_station.estimators.timing.posterior import trend_and_steps
from ground_station.estimators.timing.steps import STEP_THRESHOLD, proposals, with_refined_epochs
from ground_station.estimators.timing.walks import SPACING_S
from tests.ground_station.estimators.timing.at_knots import KNOTS_S, RATE, evidence_of, measured

PHASE, FREQUENCY, DECAY = ORDERS = tuple(Order)
WALKS = {"none": {}, "clock": {"clock": 2e-5}, "torque": {"torque": 1e-8}, "both": {"clock": 2e-5, "torque": 1e-8}}


def explained(values):
    """As the coherent fit does it: take a proposal that raises the score, and start again from its model."""
    timing_model = None
    for _ in range(20):
        evidence = evidence_of(values, timing_model)
        steps = with_refined_epochs(evidence, evidence.timing_model.steps)
        present = score(evidence, steps)
        better = next((one for one in proposals(evidence, steps, ORDERS) if score(evidence, one) > present + 2), None)
        if better is None:
            return trend_and_steps(evidence, steps, ORDERS)
        timing_model = evidence.best_model(better, evidence.fit(better))
    raise AssertionError("the proposals never end")


def score(evidence, steps):
    return evidence.fit(steps).score - STEP_THRESHOLD * len(steps)


def rate_error_sigmas(trend):
    return (trend.values[1] - RATE) / np.sqrt(trend.covariance[1, 1])


def assert_found(found, order, time_s, size):
    assert (found.step.order, found.certainty > 0.9) == (order, True)
    assert found.step.size == pytest.approx(size, rel=0.1, abs=0)
    assert abs(found.step.size - size) < 4 * found.size_sigma
    if order == PHASE:  # the knots tell only which two it lies between
        assert found.step.time_s // SPACING_S == time_s // SPACING_S
    else:
        assert found.earliest_s < time_s < found.latest_s < found.earliest_s + 7200


@pytest.mark.parametrize(
    "step",
    [
        (PHASE, -40_123, 1e-4),
        (FREQUENCY, -40_123, -5e-8),
        (DECAY, -40_123, 1e-11),
        (PHASE, -40_123, -0.4),
        (FREQUENCY, -40_123, 1e-5),
        (PHASE, -1_390, 1e-3),
        (FREQUENCY, -1_390, 1e-6),
        (DECAY, -2_590, -1e-9),
        (FREQUENCY, -83_000, 1e-6),
    ],
    ids=str,
)
def test_a_step_is_found_with_its_order_time_and_size(step):
    trend, (found,) = explained(measured(0, [step], clock=1e-5))
    assert_found(found, *step)
    assert abs(rate_error_sigmas(trend)) < 4


@pytest.mark.parametrize(("seed", "time_s"), [(6, -1390), (7, -1390), (0, -990), (4, -1800), (9, -2650)])
def test_a_large_late_kink_between_knots_is_not_split_in_two(seed, time_s):
    step = (FREQUENCY, time_s, 1e-6)
    _, (found,) = explained(measured(seed, [step], clock=1e-5))
    assert_found(found, *step)


def test_three_steps_are_told_apart():
    steps = [(FREQUENCY, -65_050, 5e-8), (PHASE, -45_123, -2e-4), (DECAY, -25_300, 2e-11)]
    trend, found = explained(measured(1, steps, clock=1e-5))
    for one, step in zip(found, steps, strict=True):
        assert_found(one, *step)
    assert abs(rate_error_sigmas(trend)) < 4


@pytest.mark.parametrize("step", [(FREQUENCY, -300, 1e-6), (PHASE, -300, 3e-4), (FREQUENCY, -700, 3e-8)], ids=str)
def test_a_step_too_recent_to_name_is_in_the_rates_error(step):
    """With one knot after it, a kink and a jump look the same and give rates far apart."""
    trend, found = explained(measured(2, [step]))
    assert all(one.certainty < 0.9 or one.step.order == step[0] for one in found)
    assert abs(rate_error_sigmas(trend)) < 4


@pytest.mark.parametrize("walk", WALKS)
@pytest.mark.slow
def test_a_walk_is_no_step_and_the_rates_sigma_is_honest(walk):
    days = [explained(measured(seed, **WALKS[walk])) for seed in range(12)]
    assert [found for _, found in days if found] == []
    errors = np.array([rate_error_sigmas(trend) for trend, _ in days])
    assert 0.3 < np.sqrt(np.mean(errors**2)) < 1.6  # it leans to the largest walk that the data allow


@pytest.mark.slow
def test_a_steps_sigma_is_honest():
    errors = []
    for seed in range(12):
        _, (found,) = explained(measured(seed, [(FREQUENCY, -30_123, 2e-8)], clock=1e-5))
        errors.append((found.step.size - 2e-8) / found.size_sigma)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_two_steps_in_one_gap_are_placed_within_the_data():
    in_the_gap = (KNOTS_S > -70_000) & (KNOTS_S < -55_000)
    values = measured(0, [(DECAY, -68_000, 1.2e-11), (FREQUENCY, -58_000, 1e-7)], clock=1e-5)
    evidence = evidence_of(values, kept=~in_the_gap)
    steps = evidence.sized(two := (Step(DECAY, -66_000.0, 0.0), Step(FREQUENCY, -60_000.0, 0.0)), evidence.fit(two))
    found = trend_and_steps(evidence, steps, ORDERS)[1]
    assert [(one.earliest_s, one.latest_s) for one in found] == [(KNOTS_S[0], KNOTS_S[-1])] * 2
