"""The kernel against the covariance of single points, summed around each circle."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ground_station.estimators.flux.likelihood import Circles, Likelihood
from ground_station.estimators.flux.parameters import Parameters, Path, Phases, Sizes
from ground_station.estimators.flux.pattern import Kernel, PoleKernel, Probe, spectrum, variance

POWER, N, U = spectrum(0.8), np.arange(1, 8, 2), np.arange(128) * 2 * np.pi / 128
FRAMES = Rotation.from_rotvec([[0.3, -1, 2], [0.3, -1, 2 + 1e-9], [2, 0.5, 0.1]])  # two all but coincide


def of_points(ours, theirs):
    return np.polynomial.legendre.legval(ours @ theirs.T, np.stack([0 * POWER, POWER], axis=1).ravel())


def ring(latitude_rad):
    return np.c_[np.cos(U) * np.cos(latitude_rad), np.sin(U) * np.cos(latitude_rad), 0 * U + np.sin(latitude_rad)]


def fourier(orders):
    return np.stack([np.cos(np.outer(orders, U)), np.sin(np.outer(orders, U))], axis=1).reshape(-1, len(U)) / 64


def with_harmonics(points):
    return np.hstack([of_points(FRAMES[0].apply(points), f.apply(ring(0))) @ fourier(N).T for f in FRAMES])


def kernel(probe):
    return Kernel(probe, Probe.harmonics(N), POWER).between(FRAMES, FRAMES)[0]


def test_harmonics_slopes_and_points():
    np.testing.assert_allclose(kernel(Probe.harmonics(N)), fourier(N) @ with_harmonics(ring(0)), atol=1e-13)
    slope = (with_harmonics(ring(1e-5)) - with_harmonics(ring(-1e-5))) / 2e-5
    np.testing.assert_allclose(kernel(Probe.slopes(8)), fourier(np.arange(0, 9, 2)) @ slope, atol=1e-9)
    np.testing.assert_allclose(kernel(Probe.mean_slope())[0], slope.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(kernel(Probe.pole())[:1], with_harmonics(np.array([[0.0, 0, 1]])), atol=1e-13)
    assert variance(Probe.pole(), POWER) == pytest.approx(1)


@pytest.mark.parametrize("probe", [Probe.pole(), Probe.mean_slope()])
def test_the_table_agrees_with_the_series_for_sharp_fluxons(probe):
    frames = Rotation.concatenate([FRAMES, Rotation.from_rotvec(np.outer(np.geomspace(1e-4, 3.14, 40), [1, 0, 0]))])
    given = probe, Probe.harmonics(np.arange(1, 26, 2)), spectrum(0.985)
    exact = Kernel(*given).between(frames, frames)[:, 0]
    np.testing.assert_allclose(PoleKernel(*given).between(frames, frames), exact, rtol=0, atol=1e-8)


def test_the_score_is_the_likelihoods_gradient():
    random = np.random.default_rng(0)
    phases = Phases(*random.uniform(-1, 1, (3, 9)))
    circles = Circles(phases, random.normal(size=(9, 8)).view(complex), np.full((9, 4), 0.01))
    at = Parameters(Path(-1.2, 0.1, -0.05, 0.7, 0.02, 0.01, 0.02, 0.03, 0.04), Sizes(0.5, -3, -4, -12, -12))

    def value(step):
        return Likelihood(circles, Parameters.from_vector(at.vector + step)).value

    gradient = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(at.vector))]
    np.testing.assert_allclose(Likelihood(circles, at).score_and_information()[0], gradient, rtol=1e-5, atol=1e-6)
