import math

import numpy as np
import pytest

from ground_station.estimators.nelder_mead.j2 import J2, Observability, compress
from ground_station.estimators.nelder_mead.minimum import Minimum, Region, mean_rates, weighted_minimum
from ground_station.estimators.polhode import Motion, RigidPolhode
from ground_station.estimators.results import Undecided
from protocol.messages import Polhode

HALF_SPAN_S = 40_000.0
REGION = Region(HALF_SPAN_S)
X = np.linspace(-1, 1, 300)
N = np.array([1, 3])
TRUE_RAD = np.array([0.05, -0.02])


def factors_of(points_rad, noise_v=(0, 0)):
    """Harmonics 1 and 3 of about a volt, which follow the model but for a spin phase (a, b) of their own."""
    random, factors = np.random.default_rng(0), []
    observability = Observability(*RigidPolhode(0.2, 0.3).angles(4.3 * X)[:2], 3)
    for n, (a, b), sigma_v in zip(N.tolist(), points_rad, noise_v, strict=True):
        value_v = n**1.5 * observability.columns(n, n)[:, -1] * np.exp(1j * n * (a * X + b * (X**2 - 1 / 3)))
        value_v += sigma_v * random.standard_normal(2 * len(X)).view(complex)
        factors.append(compress(value_v, X, observability, n, range(3, 4))[0])
    return np.array(factors)


def rates_of(points_rad=((0, 0), (0, 0)), covariance_rad2=0.0, **changes):
    """For a circular polhode of 60° and 500 snapshots."""
    stated = {"frequency_hz": 1e-4, "frequency_sigma_hz": 0, "phase_cycles": 0, "q2": 0, "gamma_min_rad": math.pi / 3}
    motion = Motion(Polhode(time_s=HALF_SPAN_S, **stated | changes), 2 * HALF_SPAN_S, 2 * HALF_SPAN_S)
    minima = [Minimum(np.array(point), covariance_rad2 * np.eye(2), np.zeros(2)) for point in points_rad]
    return mean_rates(minima, REGION, motion, 500)


def test_a_point_gives_the_frequency_at_the_end_and_the_decay():
    change_hz, change_hz_per_s, time_s = 3e-8, 2e-12, (X - 1) * HALF_SPAN_S
    b, a, _ = np.polyfit(X, 2 * np.pi * (change_hz * time_s - change_hz_per_s * time_s**2 / 2), 2)
    rates, _ = rates_of([part * np.array([a, b]) for part in (0.5, 1.5)])
    assert rates == pytest.approx([change_hz, change_hz_per_s], rel=1e-9, abs=0)


def test_the_search_finds_the_phase_and_shows_its_way_there():
    found_rad, path_rad = REGION.search(J2(factors_of([TRUE_RAD, TRUE_RAD]), N), np.zeros(2))
    assert found_rad == pytest.approx(TRUE_RAD, abs=2e-6)
    assert path_rad[0].tolist() == [0, 0]
    assert path_rad[-1] == pytest.approx(TRUE_RAD, abs=1e-5)


def test_a_minimum_outside_the_region_is_not_believed():
    with pytest.raises(Undecided, match="no minimum inside"):
        REGION.search(J2(factors_of([(0.4, 0), (0.4, 0)]), N), np.zeros(2))


@pytest.mark.parametrize(
    ("noise_v", "stated_v2"), [((1e-5, 0.1), (0, 0)), ((1e-5, 1e-5), (0, 6))], ids=["by residual", "by stated noise"]
)
def test_a_poor_harmonic_pulls_the_plain_sum_and_not_the_weighted_one(noise_v, stated_v2):
    factors = factors_of([TRUE_RAD, TRUE_RAD + 0.01], noise_v)
    plain_rad, _ = REGION.search(J2(factors, N), np.zeros(2))
    weighted = weighted_minimum(factors, N, np.array(stated_v2), REGION, plain_rad)
    assert np.abs(plain_rad - TRUE_RAD).max() > 5e-3
    assert np.abs(weighted.point_rad - TRUE_RAD).max() < 3e-4


def test_the_covariance_is_that_of_a_line_and_a_parabola_through_the_phases():
    """Each harmonic gives n²|H|²⟨x²⟩ and n²|H|²⟨(x² − ⅓)²⟩ a snapshot."""
    noise_v2 = np.full(2, 1e-3 * len(X))
    minimum = weighted_minimum(factors_of([TRUE_RAD, TRUE_RAD]), N, noise_v2, REGION, TRUE_RAD)
    power_v2 = np.cos(0.32 / 2) ** (4 * N)  # d^n_nn = cos²ⁿ(γ/2), at the mean γ
    information = 2 * (N**2 @ power_v2) / 1e-3 * np.array([1 / 3, 4 / 45])
    assert np.diag(minimum.covariance_rad2) * information == pytest.approx([1, 1], abs=0.03)


@pytest.mark.parametrize(
    ("cause", "sigma_hz"),
    [
        ({"points_rad": ((0.01, 0), (0.02, 0), (0.03, 0))}, 0.01 / (2 * np.pi * HALF_SPAN_S)),
        # var(a + 2b) over 50 independent residuals.
        ({"covariance_rad2": 1e-4}, math.sqrt(5e-4 / 50) / (2 * np.pi * HALF_SPAN_S)),
        ({"frequency_sigma_hz": 1e-8}, (1 - math.cos(math.pi / 3)) * 1e-8),
        ({"gamma_min_rate_rad_per_s": -1e-8}, math.sin(math.pi / 3) * 1e-8 / (2 * np.pi)),
    ],
    ids=["spread", "misfit", "ephemeris", "damping"],
)
def test_each_cause_of_error_has_its_own_term(cause, sigma_hz):
    assert rates_of(**cause)[1][0] == pytest.approx(sigma_hz, rel=1e-9, abs=0)


def test_the_ephemeris_widens_the_error_of_the_decay_too():
    sigma_hz, sigma_hz_per_s = rates_of(frequency_sigma_hz=1e-8)[1]
    assert sigma_hz_per_s * HALF_SPAN_S / sigma_hz == pytest.approx(0.25)
