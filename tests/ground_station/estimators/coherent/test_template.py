"""The template's priors, its least squares and its forecast, on a waveform made from a formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import jv

from ground_station.estimators.coherent import basis
from ground_station.estimators.coherent.data import Data, GainByTone, Harmonic, Tone
from ground_station.estimators.coherent.forecast import Forecast
from ground_station.estimators.coherent.linearised import Linearised, Trial
from ground_station.estimators.coherent.model import Model, Priors
from ground_station.estimators.coherent.noise import Noise, unit_scales
from ground_station.estimators.coherent.search import score, search
from ground_station.estimators.coherent.template import Solved
from ground_station.estimators.timing.model import Order
from tests.ground_station.estimators.made import TRUE_LOCK, rms, series_of, times_s

NOISE_V = 1e-5
TIME_S = times_s(7)
RIGID = Priors(sin_gamma=1.2**-8, damping_per_day=0.0, mean_offset=0.1)


def trial(lock=TRUE_LOCK, priors=RIGID, extra_cycles=0.0):
    """Start from `lock`, on data whose phase is the true one and `extra_cycles`."""
    rows, ones = np.arange(len(TIME_S)), np.ones(len(TIME_S))
    each = [replace(s, value_v=s.value_v * np.exp(2j * np.pi * s.n * extra_cycles)) for s in series_of(TIME_S)]
    harmonics = [Harmonic(s, rows, 0 * rows, (Tone(s.n, ones + 0j, s.n**-2.0, 1.0),)) for s in each]
    data = Data(TIME_S, harmonics, each, GainByTone(0 * ones, 1e4 * ones))
    return Trial(data, Model.steady(lock, data.span_s, priors), Noise(unit_scales(), rows < 0))


def solved(start):
    return Solved.at(start.data, start.model, start.noise, ~start.noise.outliers)


@pytest.mark.parametrize("n", [1, 5, 21])
@pytest.mark.parametrize("sin_gamma", [0.01, 0.1, 0.3])
def test_the_sidebands_share_all_the_power_and_their_spread_gives_the_width_back(n, sin_gamma):
    power = basis.sideband_power(n, sin_gamma)[0]
    assert power[0] + 2 * power[1:].sum() == pytest.approx(1, abs=1e-6)
    assert basis.sin_gamma_from(2 * np.arange(len(power)) ** 2 @ power, n) == pytest.approx(sin_gamma, rel=1e-3)


def test_one_degree_of_the_pattern_spreads_as_a_bessel_function(monkeypatch):
    monkeypatch.setattr(basis, "RADIUS_RATIO", 1e-3)  # leaves only the lowest degree, for which q² = n
    power, x, k = basis.sideband_power.__wrapped__(9, 0.5), 3 * 0.5, np.arange(6)
    assert power[0, :6] == pytest.approx(jv(k, x) ** 2, abs=1e-9)
    assert power[1, :6] == pytest.approx((x * (jv(k - 1, x) - jv(k + 1, x)) / 2) ** 2, abs=1e-9)


def test_the_template_finds_the_sidebands_and_leaves_the_noise():
    for template in solved(trial()).templates:
        found_v = dict(zip(template.blocks[0].sidebands, template.n * abs(template.sidebands_v[0]), strict=True))
        assert [found_v.pop(0), found_v.pop(template.n)] == pytest.approx([0.9**0.5, 0.1**0.5], abs=1e-5)
        assert max(found_v.values()) < 1e-5
        left = 1 - sum(map(len, template.sidebands_v)) / len(TIME_S)  # the degrees of freedom
        assert rms(template.residual_v) == pytest.approx((2 * left) ** 0.5 * NOISE_V, rel=0.06)


def test_the_forecast_is_as_good_as_its_variance_says():
    later_s = np.arange(3600, 5900, 10.0)
    forecast_v, variance_v2 = Forecast.of(solved(trial())).at(later_s)
    true_v = np.column_stack([series.value_v for series in series_of(later_s, noise_v=0)])
    assert rms((forecast_v - true_v) / np.sqrt(variance_v2)) == pytest.approx(1, abs=0.25)


def test_one_gauss_newton_step_finds_the_spin_and_the_polhode():
    frequency_hz, polhode_hz = TRUE_LOCK.frequency_hz + 2e-8, TRUE_LOCK.polhode_frequency_hz + 1e-8
    lock = Linearised.at(
        trial(replace(TRUE_LOCK, frequency_hz=frequency_hz, polhode_frequency_hz=polhode_hz))
    ).model.lock
    assert lock.frequency_hz == pytest.approx(TRUE_LOCK.frequency_hz, abs=2e-10, rel=0)
    assert lock.polhode_frequency_hz == pytest.approx(TRUE_LOCK.polhode_frequency_hz, abs=2e-10, rel=0)


def test_the_score_prefers_no_damping_for_a_rigid_rotor():
    fit = Linearised.at(trial())
    assert score(fit.rival(fit.solved.model.with_priors(RIGID._replace(damping_per_day=2.0**-7)))) < score(fit)


@pytest.mark.parametrize(("order", "size"), [(Order.PHASE, 1e-4), (Order.FREQUENCY, 5e-8), (Order.DECAY, 1e-10)])
def test_the_search_adds_the_one_step_that_there_is(order, size):
    since_s = (TIME_S + 7000).clip(0)
    _, model = search(trial(extra_cycles=size * (since_s > 0) * since_s**order / max(order, 1)), ())
    (step,) = model.spin.steps
    assert (step.order, step.size, step.time_s) == (order, pytest.approx(size, rel=0.02), pytest.approx(-7000, abs=60))


def test_the_search_adds_nothing_to_a_quiet_day():
    _, model = search(trial(), ())
    assert (model.spin.steps, model.gain.steps, model.flux_changes) == ((), (), ())


def test_a_model_carried_on_gives_the_same_phases():
    model = search(trial(extra_cycles=5e-8 * (TIME_S + 7000).clip(0)), ())[1]
    later, time_s = model.carried_on(5850, model.span_s), TIME_S[TIME_S > -15_000]
    assert np.ptp(later.polhode(time_s - 5850) - model.polhode(time_s)) < 1e-9
    assert np.ptp(later.spin.at(time_s - 5850) - model.spin.at(time_s)) < 1e-8
