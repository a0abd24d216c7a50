"""Whole days that break what the fits assume. Each must be right, or say that it cannot tell."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import disturbances, ranges, rotors
from protocol.instrument import SAMPLE_RATE_HZ
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator
from tests.ground_station.estimators.made import rms
from tests.support.batch import analyse, pipeline_for, refit, standing_anomalies
from tests.support.checks import last_estimates, simulated
from tests.support.days import judged, run_day

SEED = 3
NARROW = {"gamma_min_deg": 8.0, "polhode_frequency_hz": 2.3e-4}  # few sidebands, so a quick fit


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def assert_honest(day, limit_hz):
    ours = day.fits["coherent"]
    assert ours.ok, ours
    assert abs(ours.error_hz) < limit_hz
    for fit in day.fits.values():
        assert fit.sigmas < 4, fit


@pytest.mark.parametrize(
    ("hours", "kind", "size", "limit_hz"),
    [
        (12, "frequency_step", 1e-6, 1e-10),
        (16.5, "clock_step", 1 / SAMPLE_RATE_HZ, 5e-11),
        (9, "gain_step", 0.01, 5e-11),
        slow(12, "decay_step", 1e-11, 1e-10),
        slow(23, "frequency_step", -2.6e-5, 2e-9),
        slow(15, "flux_move", 0.5, 1e-10),
    ],
)
@pytest.mark.slow
def test_one_event_is_found_and_the_frequency_stays_right(hours, kind, size, limit_hz):
    day = run_day(rotors.disturbed(rotors.rigid(SEED, **NARROW), events=[(hours, kind, size)]), SEED)
    assert_honest(day, limit_hz)
    (sighting,) = day.sightings
    assert sighting.relative_error < (0.3 if kind == "flux_move" else 0.02)
    assert day.unexplained == []


@pytest.mark.parametrize(
    ("gyro", "readout", "limit_hz"),
    [
        ({"torque_noise_hz": 3e-9}, {}, 1.5e-9),
        slow({}, {"clock_walk_s": 1e-7}, 1e-9),
        slow({}, {"gain_orbit": 1e-3, "spikes_per_hour": 100.0}, 1e-10),
    ],
)
@pytest.mark.slow
def test_wander_is_no_anomaly_and_shows_in_the_sigma(gyro, readout, limit_hz):
    day = run_day(rotors.disturbed(rotors.rigid(SEED, **NARROW), gyro, readout), SEED)
    assert_honest(day, limit_hz)
    assert day.unexplained == []


@pytest.mark.parametrize("seed", [1040, slow(1038), slow(1039)])
@pytest.mark.slow
def test_a_clock_that_walks_by_microseconds_is_not_taken_for_damping(seed):
    day = run_day(
        rotors.disturbed(
            rotors.rigid(seed, frequency_hz=72.0, polhode_frequency_hz=120e-6), readout={"clock_walk_s": 2e-6}
        ),
        seed,
    )
    assert_honest(day, 12e-9)
    assert day.unexplained == []


@pytest.mark.slow
def test_strong_damping_is_no_flux_change():
    day = run_day(ranges.draw_scenario(349), 349)
    assert abs(day.fits["coherent"].error_hz) < 20e-9
    assert day.fits["coherent"].sigma_hz < 15e-9  # about the limit for `ok`, so it may be either
    assert max(fit.sigmas for fit in day.fits.values()) < 4
    assert day.unexplained == []


@pytest.mark.slow
def test_a_jump_inside_a_stretch_is_one_anomaly():
    day = run_day(disturbances.small_steps(7004), 7004)
    assert max(sighting.relative_error for sighting in day.sightings) < 0.02
    assert day.unexplained == []


@pytest.mark.slow
def test_a_gain_step_in_the_first_laps_is_no_flux_change():
    day = run_day(disturbances.small_steps(21_209), 21_209)
    assert max(sighting.relative_error for sighting in day.sightings) < 0.1
    assert day.unexplained == []


@pytest.mark.slow
def test_rounding_does_not_suggest_a_second_step_beside_a_sharp_one():
    assert_honest(run_day(disturbances.last_hour(7166), 7166), 1e-9)


def later_eventful_day(gyro, start_hours, more_events=()):
    settings = load_scenario("eventful").model_dump()
    settings["event"] += more_events
    simulator = Simulator(scenario_from(settings), 0)
    recording = simulator.recording(gyro, 24, start_hours=start_hours)
    pipeline = pipeline_for(recording)
    (fit,) = (estimate for estimate in analyse(recording, pipeline) if estimate.stage == "coherent")
    return judged(simulator, gyro, [fit], standing_anomalies(pipeline), hours=start_hours + 24)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gyro", "start_hours", "count"),
    [
        pytest.param(4, 24.9, 4, id="two steps hide each other"),
        pytest.param(2, 784, 4, id="three steps hide each other, and a flux change first passes for a huge walk"),
        pytest.param(4, 241.52, 4, id="a flux change first passes for strong damping"),
        pytest.param(4, 80, 3, id="the steps take up some of the walk, which their intervals must allow for"),
    ],
)
def test_every_step_of_a_hard_day_is_found(gyro, start_hours, count):
    day = later_eventful_day(gyro, start_hours)
    assert [bool(one.anomaly) for one in day.sightings if one.time_s > start_hours * 3600] == [True] * count
    assert_honest(day, 5e-9)


@pytest.mark.slow
def test_a_misfit_in_the_timing_is_no_flux_change():
    day = later_eventful_day(
        gyro=2, start_hours=256, more_events=[{"at_hours": 274.8, "kind": "frequency_step", "size": 1e-7}]
    )
    assert day.unexplained == []
    assert day.fits["coherent"].sigmas < 5  # a step in the decay, two hours from the end, does not show yet


@pytest.mark.slow
def test_a_large_flux_change_on_a_wide_polhode_is_no_strong_damping():
    scenario = load_scenario("eventful")
    day = run_day(scenario.model_copy(update={"gyro": scenario.gyro[1:2]}), 0)
    assert_honest(day, 5e-9)
    assert [bool(sighting.anomaly) for sighting in day.sightings] == [True] * 3  # so the whole day was fitted
    assert day.unexplained == []  # the likeliest prior alone leaves a false gain step


@pytest.mark.slow
def test_a_small_jump_is_placed_even_where_the_template_could_take_it_up():
    """A wide polhode after a flux change has a sideband for nearly every stretch."""
    day = later_eventful_day(gyro=2, start_hours=64)
    assert [bool(one.anomaly) for one in day.sightings if one.time_s > 64 * 3600] == [True] * 4
    assert day.unexplained == []


@pytest.mark.parametrize("seed", [3029, slow(3009), slow(3013)])
@pytest.mark.slow
def test_a_drifting_gain_does_not_step_at_the_end_of_the_day(seed):
    assert run_day(rotors.flight(seed), seed).unexplained == []


@pytest.mark.parametrize("polhode_frequency_hz", [1e-3, slow(2e-3)])
@pytest.mark.slow
def test_a_fast_polhode_gets_the_right_multiple(polhode_frequency_hz):
    scenario = rotors.rigid(SEED, gamma_min_deg=5.0, polhode_frequency_hz=polhode_frequency_hz)
    assert_honest(run_day(scenario, SEED, hours=8), 1e-9)


@pytest.mark.slow
def test_an_ephemeris_with_far_too_wide_a_polhode_moves_no_multiple():
    simulator, recording = simulated(gyro=2)
    wrong = recording.ephemerides[0].model_copy(update={"gamma_min_rad": np.radians(69.0), "q2": 0.05})
    paper = last_estimates(replace(recording, ephemerides=[wrong]))["nelder_mead"]
    error_hz = abs(paper.frequency_hz - simulator.true_frequency_hz(2, paper.stage, paper.time_s))
    assert error_hz < (30e-9 if paper.quality == "ok" else 4 * paper.frequency_sigma_hz)


@pytest.mark.slow
def test_one_pair_of_fluxons_leaves_the_multiple_open():
    fits = run_day(rotors.rigid(204, fluxon_pairs=1), 204, hours=12).fits
    assert not any(fit.ok for fit in fits.values())
    assert "one pair of fluxons" in fits["coherent"].reason


@pytest.mark.parametrize("seed", [327, 330], ids=["noise repeats", "the gain repeats"])
@pytest.mark.slow
def test_a_polhode_of_ten_days_has_not_been_seen_to_repeat(seed):
    scenario = ranges.draw_scenario(seed)
    assert scenario.gyro[0].polhode_frequency_hz < 1.2e-6
    assert not any(fit.ok for fit in run_day(scenario, seed).fits.values())


@pytest.mark.slow
def test_a_step_is_not_taken_for_its_echo_in_another_lap():
    day = run_day(rotors.eventful(163), 163)
    assert_honest(day, 3e-9)
    assert [sighting.anomaly is not None for sighting in day.sightings] == [True] * 3
    assert day.unexplained == []


@pytest.mark.slow
def test_two_jumps_before_a_bend_are_each_placed():
    day = run_day(disturbances.mixture(510), 510)
    assert max(sighting.relative_error for sighting in day.sightings) < 0.02
    assert day.unexplained == []


@pytest.mark.slow
def test_an_aliased_rotor_is_as_good_as_any():
    scenario = rotors.rigid(SEED, frequency_hz=2200 / 30 + 0.01, gamma_min_deg=4.0)
    assert_honest(run_day(scenario, SEED), 5e-11)


def spin_errors(scenario, seed, gyro=1, hours=12, refit_hours=1):
    """Rows of time, error, sigma and `ok`, with a fit every `refit_hours`."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)
    pipeline, spins = pipeline_for(recording), []
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    for hour in range(0, hours, refit_hours):
        pipeline.add([p for p in packets if hour <= p.start_sample / SAMPLE_RATE_HZ / 3600 < hour + refit_hours])
        spins += pipeline.spins
        refit(pipeline, afresh=False)
    true_hz = [simulator.true_frequency_hz(gyro, "coherent", spin.time_s) for spin in spins]
    rows = zip(spins, true_hz, strict=True)
    return np.array([(s.time_s, s.frequency_hz - hz, s.frequency_sigma_hz, s.quality == "ok") for s, hz in rows])


@pytest.mark.slow
def test_spin_holds_a_nanohertz_between_fits():
    time_s, error_hz, sigma_hz, ok = spin_errors(load_scenario(), 5, gyro=1, hours=8, refit_hours=2).T
    late = time_s > 6 * 3600
    assert ok[late].all()
    assert rms(error_hz[late]) < 0.5e-9
    assert np.abs(error_hz / sigma_hz).max() < 4


@pytest.mark.slow
def test_spin_of_a_damped_rotor_is_honest_for_six_hours_after_a_fit_and_then_provisional():
    time_s, error_hz, sigma_hz, ok = spin_errors(load_scenario("flight"), 0, hours=32, refit_hours=24).T
    young, old = (time_s > 24 * 3600) & (time_s < 29.9 * 3600), time_s > 30 * 3600
    assert ok[young].all()
    assert np.abs(error_hz / sigma_hz)[young].max() < 3
    assert old.any()
    assert not ok[old].any()


@pytest.mark.slow
def test_spin_is_provisional_through_a_step_and_then_follows_it():
    scenario = rotors.disturbed(rotors.rigid(SEED, **NARROW), events=[(8.3, "frequency_step", 1e-6)])
    time_s, error_hz, sigma_hz, ok = spin_errors(scenario, SEED, hours=12, refit_hours=4).T
    # Until the phase has moved by a few times its noise, no method can know.
    after = time_s > 8.3 * 3600 + 120
    assert not ok[after][0]
    assert ok[-1]
    assert np.abs(error_hz / sigma_hz)[after & (ok > 0)].max() < 4


@pytest.mark.slow
def test_a_change_of_window_is_no_anomaly_and_costs_nothing():
    changes = [{"at_hours": 5, "window": "none"}, {"at_hours": 10.1, "window": "hann"}]
    scenario = scenario_from({"gyro": [{"number": 1} | NARROW], "readout": {"window_changes": changes}})
    day = run_day(scenario, SEED, hours=14)
    assert_honest(day, 1e-10)
    assert day.unexplained == []


@pytest.mark.slow
def test_a_turn_of_the_walk_that_passes_for_a_step_does_not_shrink_the_sigma():
    assert_honest(run_day(disturbances.mixture(6188), 6188), 1.5e-9)


@pytest.mark.slow
def test_an_aliased_rotor_with_a_wide_fast_polhode_is_not_taken_for_a_damped_one():
    assert_honest(run_day(rotors.aliased(6004), 6004), 1e-10)


@pytest.mark.slow
def test_a_damped_rotor_with_partners_is_fitted_while_its_templates_have_room():
    day = run_day(disturbances.small_steps(21_309), 21_309)
    assert_honest(day, 3e-9)
    assert all(sighting.anomaly for sighting in day.sightings)


@pytest.mark.slow
def test_partners_that_the_templates_cannot_hold_make_both_fits_provisional():
    spin_hz = rotors.aliased(6004).gyro[0].frequency_hz
    day = run_day(rotors.rigid(6004, frequency_hz=spin_hz, damping_days=90), 6004)
    assert all("cannot part them" in fit.reason for fit in day.fits.values())
