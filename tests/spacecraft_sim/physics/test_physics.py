import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ground_station.estimators.polhode import RigidPolhode
from protocol.instrument import COUNTS_PER_VOLT, DAY_S, SAMPLE_RATE_HZ, YEAR_S
from spacecraft_sim.physics.equations import LapMap, integrate
from spacecraft_sim.physics.flux import HARMONICS, Fluxons, loop_flux
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.physics.waveform import low_pass
from spacecraft_sim.scenario import Gyro, scenario_from
from spacecraft_sim.simulator import Simulator

# p, γ, φ_p and G for Q² = 0.2 and γ_min = 30°, from an independent calculation.
CHECK_VALUES = np.array(
    [
        [0.10, 0.548887573219, 0.692846165257, 0.804169707113],
        [0.25, 0.593199776150, 1.570796326795, 1.851223065170],
        [3.30, 0.586996013408, 20.6973774709, 24.3995337242],
    ]
)
QUIET = {
    "noise_v": 0.0,
    "lines_v": 0.0,
    "calibration_v": 0.0,
    "offset_v": 0.0,
    "jitter_s": 0.0,
    "distortion_per_v": 0.0,
}


def gyro(**settings):
    return Gyro.model_validate({"number": 1} | settings)


def test_both_ends_give_the_check_values():
    rotor = Rotor(gyro(q2=0.2, gamma_min_deg=30.0, decay_rate_hz_per_s=0.0), 0, 0)
    closed_form = RigidPolhode(0.2, math.radians(30))
    assert pytest.approx(CHECK_VALUES[:, 1:], abs=2e-10) == np.array(rotor.attitude(CHECK_VALUES[:, 0] / 320e-6)).T
    assert pytest.approx(CHECK_VALUES[:, 1:], abs=2e-10) == np.array(closed_form.angles(CHECK_VALUES[:, 0])).T
    assert closed_form.rho == pytest.approx(1.17852520635, abs=1e-11)


@pytest.mark.parametrize(("q2", "gamma_deg"), [(0.05, 0.01), (0.3, 5.0), (0.35, 40.0), (0.0, 60.0)])
@pytest.mark.parametrize("start_s", [0, YEAR_S])
def test_integration_agrees_with_the_closed_form(q2, gamma_deg, start_s):
    rotor = Rotor(gyro(q2=q2, gamma_min_deg=gamma_deg), 0.37, 0)
    time_s = start_s + np.linspace(0, 20_000, 101)
    phase_cycles = 0.37 + 320e-6 * time_s * (1 - rotor.c2_hz_per_s * time_s / 2 / rotor.c1_hz)
    expected = RigidPolhode(q2, math.radians(gamma_deg)).angles(phase_cycles)
    assert np.array(rotor.attitude(time_s)) == pytest.approx(np.array(expected), abs=1e-9, rel=0)


def test_damping_shrinks_gamma_by_e_and_raises_the_polhode_frequency():
    rotor = Rotor(gyro(number=4, gamma_min_deg=2.0, damping_days=10.0), 0, 0)
    start, end = rotor.rigid_equivalent(0), rotor.rigid_equivalent(10 * DAY_S)
    assert start.gamma_min_rad / end.gamma_min_rad == pytest.approx(math.e, rel=2e-3)
    assert end.polhode_frequency_hz > start.polhode_frequency_hz


@pytest.mark.parametrize(("polhode_frequency_hz", "q2"), [(320e-6, 0.3), (1e-6, 0.9)], ids=["lingers", "stops"])
def test_under_strong_damping_the_truth_is_the_rate_of_the_phase(polhode_frequency_hz, q2):
    settings = gyro(gamma_min_deg=0.01, damping_days=1.0, polhode_frequency_hz=polhode_frequency_hz, q2=q2)
    simulator = Simulator(scenario_from({"gyro": [settings.model_dump()]}), 0)
    rotor, time_s = simulator.readout(1).waveform.rotor, np.linspace(20, 21, 2000) * DAY_S
    _, polhode_angle_rad, extra_spin_rad = rotor.attitude(time_s)
    # The weights taper, so that the ripple in each lap does not tilt the line.
    added_hz = np.polyfit(time_s, extra_spin_rad - polhode_angle_rad, 1, w=np.hanning(len(time_s)))[0] / math.tau
    expected_hz = rotor.c1_hz - rotor.c2_hz_per_s * time_s.mean() + added_hz
    assert simulator.true_frequency_hz(1, "coherent", time_s.mean()) == pytest.approx(expected_hz, abs=1e-12, rel=0)


def test_flux_check_values():
    assert loop_flux(np.array([0.01, 0.1, 1]), 0.975) == pytest.approx([0.2422477, 0.8509642, 0.9893820], abs=1e-7)


def test_harmonics_are_those_of_fluxons_passing_the_loop():
    fluxons, gamma, polhode_angle = Fluxons(30, 0.975, np.random.default_rng(1)), 0.4, 1.1
    spin = 2 * np.pi * np.arange(1024) / 1024
    angles = np.stack(np.broadcast_arrays(spin, -gamma, -polhode_angle), axis=1)
    along_normal = Rotation.from_euler("ZYZ", angles).as_matrix()[:, 0] @ fluxons.directions
    spectrum = 2 * np.fft.rfft(loop_flux(along_normal, 0.975) @ fluxons.signs, norm="forward")
    assert fluxons.harmonics(np.array([gamma]), np.array([polhode_angle]))[0] == pytest.approx(
        spectrum[HARMONICS], abs=5e-6
    )
    assert np.abs(spectrum[::2]).max() < 1e-12


@pytest.mark.parametrize("start_sample", [12_345, int(YEAR_S) * SAMPLE_RATE_HZ + 777])
@pytest.mark.parametrize("roll_period_s", [None, 77.5])
def test_a_stretch_is_the_direct_sum_even_a_year_on(start_sample, roll_period_s):
    """Sample by sample, with the phase in exact arithmetic and H_n changing within the stretch."""
    settings = {"gyro": [{"number": 1, "gamma_min_deg": 40.0}], "readout": {"roll_period_s": roll_period_s}}
    waveform = Simulator(scenario_from(settings), 3).readout(1).waveform
    rotor, picked = waveform.rotor, np.arange(0, 4096, 117)
    times = [Fraction(start_sample + k, SAMPLE_RATE_HZ) for k in picked.tolist()]
    rate_hz = Fraction(rotor.c1_hz) - Fraction(waveform.roll_rate_hz)
    turns = rotor.turns(0) + np.array(
        [float((rate_hz * t - Fraction(rotor.c2_hz_per_s) * t**2 / 2) % 1) for t in times]
    )
    attitude = rotor.attitude(np.array(times, float))
    harmonics = waveform.fluxons.harmonics(attitude.gamma_rad, attitude.polhode_angle_rad)
    harmonics = harmonics * low_pass(HARMONICS * (float(rate_hz) - rotor.c2_hz_per_s * float(times[0])))
    direct = np.sum(harmonics * np.exp(1j * np.outer(2 * np.pi * turns + attitude.extra_spin_rad, HARMONICS)), axis=1)
    assert waveform.stretch(start_sample)[0][picked] == pytest.approx(waveform.scale_v * direct.real, abs=5e-6)


def added_by(**readout):
    """What these settings add to a noiseless stretch, in volts, and that stretch."""
    counts = [Simulator(scenario_from({"readout": QUIET | extra}), 0).snapshot(1, 0).counts for extra in (readout, {})]
    return (counts[0] - counts[1]) / COUNTS_PER_VOLT, counts[1] / COUNTS_PER_VOLT


def test_noise_offset_and_distortion_have_their_sizes():
    assert added_by(noise_v=0.01)[0].std() == pytest.approx(0.01, rel=0.04)
    assert added_by(offset_v=0.02)[0].mean() == pytest.approx(0.02, rel=0.01)
    added, clean = added_by(distortion_per_v=1e-3)
    assert added == pytest.approx(1e-3 * clean**2, abs=1.1 / COUNTS_PER_VOLT)


def test_jitter_is_noise_in_proportion_to_the_slope():
    simulator = Simulator(scenario_from({}), 0)
    slope = simulator.readout(1).waveform.stretch(simulator.start_sample("snapshot", 0))[1]
    steep = np.abs(slope) > 300
    assert np.std(added_by(jitter_s=1e-5)[0][steep] / slope[steep]) == pytest.approx(1e-5, rel=0.05)


def test_lines_and_calibration_tone_sit_on_multiples_of_ten_hertz():
    amplitudes = 2 * np.abs(np.fft.rfft(added_by(lines_v=0.01)[0][:2200], norm="forward"))
    assert amplitudes[10:1100:10] == pytest.approx(0.01, rel=0.01)
    assert np.delete(amplitudes, np.arange(0, 1101, 10)).max() < 1e-4
    amplitudes = 2 * np.abs(np.fft.rfft(added_by(calibration_v=0.1)[0][:2200], norm="forward"))
    assert (amplitudes.argmax(), amplitudes.max()) == (110, pytest.approx(0.1, rel=1e-3))


@pytest.mark.parametrize("window", ["hann", "none"])
def test_a_frame_is_the_fft_of_the_counts(window):
    simulator = Simulator(scenario_from({"readout": {"window": window}}), 0)
    frame = simulator.frame(1, 5)
    k = np.arange(4096)
    volts = simulator.readout(1).digitise(frame.start_sample)[0] / 3276.8
    weights = 0.5 - 0.5 * np.cos(2 * np.pi * k / 4096) if window == "hann" else 1
    assert frame.bins.tolist() == [0, *(c + s for c in (148, 296, 443, 591, 739, 205) for s in (-1, 0, 1))]
    assert frame.values == pytest.approx(
        np.exp(-2j * np.pi * np.outer(frame.bins, k) / 4096) @ (weights * volts), rel=1e-6
    )


def test_the_converter_clips():
    scenario = scenario_from({"faults": {"saturations": [{"start_hours": 0.0, "hours": 0.01}]}})
    inside, after = (Simulator(scenario, 0).snapshot(1, index) for index in (0, 1))
    assert (inside.counts.min(), inside.counts.max()) == (-32768, 32767)
    assert inside.clipped_samples > 1000
    assert after.clipped_samples == 0


@pytest.mark.parametrize(("gamma_min_deg", "q2", "damping_per_u"), [(5, 0.3, 6e-5), (55, 0.2, 2e-4), (0.01, 0.8, 2e-3)])
def test_leaping_over_laps_agrees_with_integrating_each(gamma_min_deg, q2, damping_per_u):
    gamma_rad, ratio, until_u = np.radians(gamma_min_deg), 1 - q2, np.array([150.3, 300.6])
    start = integrate(np.array([np.sin(gamma_rad), 0, np.cos(gamma_rad), 0, 0]), 2.0, ratio, 0.0)(np.array([2.0]))[:, 0]
    leaping = LapMap(start, ratio, damping_per_u)
    all_the_way = integrate(start, until_u[-1], ratio, damping_per_u)(until_u)
    np.testing.assert_allclose(np.transpose([leaping.state_at(u) for u in until_u]), all_the_way, rtol=0, atol=1e-8)


def test_the_scale_factor_is_the_mean_signal_for_a_small_tip_toward_the_momentum():
    fluxons, (gamma_rad, angle_rad), tip_rad = Fluxons(20, 0.95, np.random.default_rng(1)), (0.4, 2.0), 1e-5
    u = np.arange(2048) * 2 * np.pi / 2048
    normals = Rotation.from_euler("ZY", [angle_rad, gamma_rad]).apply(np.c_[np.cos(u), np.sin(u), 0 * u + tip_rad])
    mean = np.mean(loop_flux(normals @ fluxons.directions, 0.95) @ fluxons.signs)
    assert fluxons.mean_slope(np.array([gamma_rad]), np.array([angle_rad])) == pytest.approx(mean / tip_rad, rel=1e-5)
