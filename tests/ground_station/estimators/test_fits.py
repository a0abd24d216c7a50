import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from benchmarks import rotors
from ground_station.estimators.nelder_mead import simplex
from ground_station.estimators.nelder_mead.j2 import J2, Observability, compress
from ground_station.estimators.polhode import RigidPolhode
from protocol.messages import FIT_STAGES
from spacecraft_sim.scenario import Interval, ScheduleSettings
from spacecraft_sim.simulator import Simulator
from tests.support.batch import analyse, pipeline_for, refit
from tests.support.checks import last_estimates, simulated

# Limits are three to five times each case's error. This is the least for `coherent` on a rigid rotor, whose error is
# a few picohertz of noise.
RIGID_HZ = 2e-11

FEW_PHASES = "the bursts revisit too few polhode phases"


# For nelder_mead and coherent: the limit in hertz for a stage that must end ok, or why it must stay provisional.
def _deepest_fade(seed):
    """The least that the first harmonic reaches, over its greatest."""
    scenario = rotors.rigid(seed, gamma_min_deg=30.0)
    waveform = Simulator(scenario, seed).readout(1).waveform
    lap = waveform.rotor.attitude(np.linspace(0, 1 / scenario.gyro[0].polhode_frequency_hz, 1000))
    first = np.abs(waveform.fluxons.harmonics(lap.gamma_rad, lap.polhode_angle_rad)[:, 0])
    return first.min() / first.max()


def fading_seeds(count, first_seed):
    """Seeds at which a 30° polhode takes the first harmonic below half a percent of its peak."""
    return list(islice((seed for seed in range(first_seed, first_seed + 2000) if _deepest_fade(seed) < 0.005), count))


HARD = {
    "f_p locked to the orbit": {"polhode_frequency_hz": 1 / 5850},
    "f_p at 1/2 of the orbit's": {"polhode_frequency_hz": 1 / 11700},
    "f_p at 2/3 of the orbit's": {"polhode_frequency_hz": 1 / 8775},
    "first harmonic fades to nothing": {"gamma_min_deg": 30.0},
    "γ = 0.05°": {"gamma_min_deg": 0.05},
    "γ = 0.0001°": {"gamma_min_deg": 1e-4},
    "every harmonic on a 10 Hz line": {"frequency_hz": 80.000005},
    "third harmonic on a 10 Hz line": {"frequency_hz": 190 / 3 + 5e-6},
    "29th harmonic aliased onto the calibration tone": {"frequency_hz": 2310 / 29 + 5e-6},
    "third harmonic on the calibration tone": {"frequency_hz": 110 / 3 + 5e-6},
    "harmonics aliased onto one another": {"frequency_hz": 2200 / 28 + 2e-3, "gamma_min_deg": 6.0},
}
HARD_OUTCOMES = {
    "f_p locked to the orbit": (8e-9, 4e-11),
    "f_p at 1/2 of the orbit's": (5e-9, 6e-11),
    "f_p at 2/3 of the orbit's": (6e-9, 4e-10),
    "first harmonic fades to nothing": (5e-9, 6e-11),
    "γ = 0.05°": (5e-11, 2e-10),
    "γ = 0.0001°": (1.7e-11, 1e-10),
    "every harmonic on a 10 Hz line": (18e-9, 4e-10),
    "third harmonic on a 10 Hz line": (18e-9, 1.3e-10),
    "29th harmonic aliased onto the calibration tone": (18e-9, 1.3e-10),
    "third harmonic on the calibration tone": (FEW_PHASES, 9e-9),
    "harmonics aliased onto one another": (FEW_PHASES, 12e-9),
}
# Each of these has a near relation that is not slow.
SLOW_HARD_CASES = {
    "f_p at 1/2 of the orbit's",
    "f_p at 2/3 of the orbit's",
    "third harmonic on a 10 Hz line",
    "29th harmonic aliased onto the calibration tone",
    "harmonics aliased onto one another",
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def worst_error_hz(simulator, estimate):
    """At both ends of the span and in the middle."""
    back_s = np.array([0, 0.5, 1]) * estimate.span_s
    truth_hz = [simulator.true_frequency_hz(estimate.gyro, estimate.stage, estimate.time_s - s) for s in back_s]
    return np.abs(estimate.frequency_hz + estimate.decay_rate_hz_per_s * back_s - truth_hz).max()


def fits_of(scenario, seed, hours=24, refit_hours=None):
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(1, hours)
    estimates = analyse(recording, pipeline_for(recording), refit_hours=refit_hours)
    return simulator, [estimate for estimate in estimates if estimate.stage in FIT_STAGES]


@pytest.mark.parametrize(
    ("gyro", "limit_hz", "c1_limit_hz", "decay_limit_hz_per_s", "polhode_limit_hz"),
    [
        (1, 0.4e-9, 0.6e-9, 7e-15, 1e-10),
        (2, 1.3e-9, 6e-9, 7e-15, 6e-11),  # rounding alone moves its decay by ±4e-15 from one processor to another
        (3, 0.6e-9, 0.4e-9, 7e-15, 1e-10),
        (4, 3e-9, 3.5e-9, 13e-15, 2.5e-11),
    ],
    ids=["1", "2", "3", "4"],
)
def test_the_papers_gyroscopes(gyro, limit_hz, c1_limit_hz, decay_limit_hz_per_s, polhode_limit_hz):
    simulator, recording = simulated(gyro=gyro)
    estimates, settings = last_estimates(recording), simulator.gyros[gyro]
    paper, ours = estimates["nelder_mead"], estimates["coherent"]
    assert (paper.quality, ours.quality) == ("ok", "ok")
    assert worst_error_hz(simulator, paper) < limit_hz
    assert worst_error_hz(simulator, ours) < RIGID_HZ
    assert paper.decay_rate_hz_per_s == pytest.approx(settings.decay_rate_hz_per_s, abs=decay_limit_hz_per_s)
    rotor = simulator.readout(gyro).waveform.rotor
    assert paper.c1_hz == pytest.approx(rotor.c1_hz - rotor.c2_hz_per_s * paper.time_s, abs=c1_limit_hz, rel=0)
    assert paper.c2_hz_per_s == pytest.approx(rotor.c2_hz_per_s, abs=decay_limit_hz_per_s)
    assert ours.polhode_frequency_hz == pytest.approx(settings.polhode_frequency_hz, abs=polhode_limit_hz)
    assert ours.characteristic_time_years == pytest.approx([15_800, 13_400, 7_000, 25_700][gyro - 1], rel=0.03)


# The seeds give wide polhodes, and harmonics beside lines with no window.
@pytest.mark.parametrize(
    ("without", "seed", "limit_hz"),
    [
        slow("ephemerides", 7, RIGID_HZ),
        slow("ephemerides", 22, RIGID_HZ),
        ("ephemerides", 31, RIGID_HZ),
        slow("snapshots", 7, RIGID_HZ),
        ("snapshots", 22, 2.5e-11),
        slow("snapshots", 31, RIGID_HZ),
        ("frames", 7, RIGID_HZ),
        slow("frames", 22, 4e-11),
        slow("frames", 31, 4e-11),
    ],
)
@pytest.mark.slow
def test_coherent_needs_no_ephemeris_and_either_kind_of_data(without, seed, limit_hz):
    simulator = Simulator(rotors.rigid(seed), seed)
    estimate = last_estimates(replace(simulator.recording(1, 24), **{without: []}))["coherent"]
    assert estimate.quality == "ok"
    assert worst_error_hz(simulator, estimate) < limit_hz


@pytest.mark.parametrize(
    ("seed", "paper_limit_hz", "our_limit_hz"),
    [
        (200, 4.5e-9, 0.6e-9),
        slow(201, 7e-9, 0.27e-9),
        slow(202, 10e-9, 1.5e-9),
        # These two have a harmonic on the calibration tone.
        slow(2013, 2.5e-9, 0.5e-9),
        (2031, 3e-9, 1e-9),
    ],
)
@pytest.mark.slow
def test_damped_rotors_keep_honest_error_bars(seed, paper_limit_hz, our_limit_hz):
    simulator, fits = fits_of(rotors.flight(seed), seed)
    for fit, limit_hz, sigma_limit_hz in zip(fits, (paper_limit_hz, our_limit_hz), (10e-9, 1e-9), strict=True):
        error_hz = abs(fit.frequency_hz - simulator.true_frequency_hz(1, fit.stage, fit.time_s))
        assert fit.quality == "ok"
        assert error_hz < min(limit_hz, 3 * fit.frequency_sigma_hz)
        assert fit.frequency_sigma_hz < sigma_limit_hz


@pytest.mark.parametrize("case", [slow(case) if case in SLOW_HARD_CASES else case for case in HARD])
@pytest.mark.slow
def test_hard_cases_are_right_or_say_why_not(case):
    seed = fading_seeds(1, 0)[0] if "fades" in case else 2
    simulator, fits = fits_of(rotors.rigid(seed, **HARD[case]), seed, hours=14, refit_hours=4)
    assert len(fits) >= 6
    for stage, outcome in zip(FIT_STAGES, HARD_OUTCOMES[case], strict=True):
        own = [fit for fit in fits if fit.stage == stage]
        if isinstance(outcome, str):
            assert {fit.quality for fit in own} == {"provisional"}
            assert own[-1].reason == outcome
        else:
            assert own[-1].quality == "ok", own[-1]
        for fit in own:
            error_hz = abs(fit.frequency_hz - simulator.true_frequency_hz(1, stage, fit.time_s))
            assert error_hz < 4 * fit.frequency_sigma_hz, fit
            assert fit.quality != "ok" or fit.span_s < 5 * 3600 or error_hz < outcome, fit  # one lap says little


@pytest.mark.slow
def test_a_polhode_locked_to_the_orbit_is_ambiguous_from_frames_alone():
    scenario = rotors.rigid(2, polhode_frequency_hz=1 / 5850).model_copy(
        update={"schedule": ScheduleSettings(snapshots=False)}
    )
    (fit,) = fits_of(scenario, 2)[1]
    assert "ambiguous" in fit.reason


def test_two_hours_of_a_slow_polhode_cannot_decide():
    estimates = last_estimates(simulated(gyro=4, hours=2)[1])
    assert "not been seen to repeat" in estimates["coherent"].reason
    assert "too few" in estimates["nelder_mead"].reason


@pytest.mark.slow
def test_a_wrong_ephemeris_is_not_believed():
    _, recording = simulated(gyro=2)
    wrong = recording.ephemerides[0].model_copy(update={"frequency_hz": 95e-6})
    estimates = last_estimates(replace(recording, ephemerides=[wrong]))
    assert (estimates["nelder_mead"].quality, estimates["coherent"].quality) == ("provisional", "ok")


@pytest.mark.slow
def test_refitting_from_the_last_result_agrees_with_a_cold_start():
    _, recording = simulated(gyro=3)
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.ephemerides, *recording.frames[:-300], *recording.snapshots[:-60]])
    assert {e.quality for e in refit(pipeline, afresh=True)} == {"ok"}
    pipeline.add([*recording.frames[-300:], *recording.snapshots[-60:]])
    warm, cold = (refit(pipeline, afresh=afresh) for afresh in (False, True))
    assert [e.frequency_hz for e in warm] == pytest.approx([e.frequency_hz for e in cold], abs=RIGID_HZ, rel=0)
    # The simplex stops within its tolerance.
    assert warm[0].frequency_hz == pytest.approx(cold[0].frequency_hz, abs=5e-12, rel=0)


@pytest.mark.slow
def test_lock_comes_back_after_a_two_day_gap():
    gap = ScheduleSettings(gaps=[Interval(start_hours=12.0, hours=48.0)])
    scenario = rotors.flight(0, polhode_frequency_hz=1e-4, gamma_min_deg=8.0).model_copy(update={"schedule": gap})
    simulator, fits = fits_of(scenario, 0, hours=78, refit_hours=2)
    for stage, limit_hz in zip(FIT_STAGES, (4e-9, 4e-10), strict=True):
        after = [fit for fit in fits if fit.stage == stage and fit.time_s > 60 * 3600]
        assert (after[0].quality, after[-1].quality) == ("provisional", "ok")
        assert after[-1].span_s < 18 * 3600
        assert worst_error_hz(simulator, after[-1]) < limit_hz


@pytest.mark.parametrize("factor", [1j, 3, 1.01])
@pytest.mark.slow
def test_one_wrong_packet_that_looks_right_spoils_no_fit(factor):
    simulator, recording = simulated(gyro=4)
    frames, snapshots = list(recording.frames), list(recording.snapshots)
    frames[2000] = replace(frames[2000], values=frames[2000].values * np.complex64(factor))
    snapshots[400] = replace(snapshots[400], counts=snapshots[300].counts)
    estimates = last_estimates(replace(recording, frames=frames, snapshots=snapshots))
    assert (estimates["nelder_mead"].quality, estimates["coherent"].quality) == ("ok", "ok")
    assert worst_error_hz(simulator, estimates["coherent"]) < RIGID_HZ
    assert worst_error_hz(simulator, estimates["nelder_mead"]) < 3e-9


def test_wigner_columns_against_the_textbook():
    gamma = np.array([0.3, 1.0])
    columns = Observability(gamma, np.zeros(2), 1).columns(1, 1)
    expected = [(1 - np.cos(gamma)) / 2, -np.sin(gamma) / math.sqrt(2), (1 + np.cos(gamma)) / 2]
    assert pytest.approx(np.array(expected)) == columns.T


@pytest.mark.parametrize("n", [1, 9])
def test_fast_j2_is_the_least_squares_residual(n):
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(-1, 1, 400))
    observability = Observability(*RigidPolhode(0.2, 0.3).angles(4 * x)[:2], 15)
    values = observability.columns(n, n) @ random.standard_normal(2 * n + 1)
    cost = J2(compress(values, x, observability, n, range(15, 16)), np.array([n]))
    columns = np.hstack([observability.columns(n, degree) for degree in range(n, 16, 2)])
    for a, b in ((0.01, 0), (-0.3, 0.3)):
        turned = values * np.exp(-1j * n * (a * x + b * (x**2 - 1 / 3)))
        residual = turned - columns @ np.linalg.lstsq(columns, turned, rcond=1e-10)[0]
        assert cost(np.array([[a, b]]))[0] == pytest.approx(np.vdot(residual, residual).real, rel=0.02)


def test_the_simplex_stays_in_bounds_and_its_grid_leaves_a_false_minimum():
    def cost(points):
        assert np.abs(points).max() <= 1000
        # A well one tolerance wide, which only the grid can find, beside a broad bowl's minimum.
        well = np.abs(points - [306, -194]).max(axis=1) < 0.9
        return np.sum(((points - [300, -200]) / 100) ** 2, axis=1) - 5 * well

    assert simplex.search(cost, np.array([-900.0, 900]), np.full(2, 1000.0), []) == pytest.approx([306, -194], abs=1)
