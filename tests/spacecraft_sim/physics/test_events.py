from fractions import Fraction

import numpy as np
import pytest

from protocol.errors import GpbError
from protocol.instrument import BIN_HZ, COUNTS_PER_VOLT, DAY_S, SAMPLE_RATE_HZ
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.physics.flux import HARMONICS
from spacecraft_sim.physics.waveform import low_pass
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator

QUIET = dict.fromkeys(["noise_v", "lines_v", "calibration_v", "offset_v", "jitter_s", "distortion_per_v"], 0.0)
LARGE = {"frequency_step": 0.01, "decay_step": 1e-8, "clock_step": -0.7, "gain_step": 0.2, "flux_move": 2.0}
AT_S = 1000.9001  # between two samples, inside the stretch that starts at 1000 s
ONE_ROUNDING_V = 0.5 / COUNTS_PER_VOLT


def mission(*events, readout=QUIET, gyro=None):
    listed = [{"at_hours": at_s / 3600, "kind": kind, "size": size} for at_s, kind, size in events]
    gyros = [{"number": 1, "gamma_min_deg": 30.0} | (gyro or {})]
    return Simulator(scenario_from({"gyro": gyros, "readout": readout, "event": listed}), 3)


def fluxons_at(waveform, time_s):
    return waveform.fluxons_after(waveform.history.epoch_at(time_s).flux_moves)


def direct_v(waveform, samples, added_turns=0.0, added_hz=0.0, fluxons=None):
    """Sample by sample, with no segments and no interpolation."""
    rotor, time_s = waveform.rotor, samples / SAMPLE_RATE_HZ
    attitude = rotor.attitude(time_s)
    turns = np.array([rotor.turns(sample) for sample in samples.tolist()]) + added_turns
    harmonics = (fluxons or waveform.fluxons).harmonics(attitude.gamma_rad, attitude.polhode_angle_rad)
    harmonics = harmonics * low_pass(np.outer(rotor.c1_hz - rotor.c2_hz_per_s * time_s + added_hz, HARMONICS))
    phasors = np.exp(1j * np.outer(2 * np.pi * turns + attitude.extra_spin_rad, HARMONICS))
    return waveform.scale_v * np.sum(harmonics * phasors, axis=1).real


@pytest.mark.parametrize("start_s", [995, 1000, 1005, 30 * DAY_S])
@pytest.mark.parametrize("kind", LARGE)
def test_an_event_is_the_direct_sum_before_across_and_long_after(kind, start_s):
    size, start = LARGE[kind], start_s * SAMPLE_RATE_HZ
    readout, calm = mission((AT_S, kind, size)).readout(1), mission().readout(1).waveform
    picked = np.r_[0:4096:97, 1975:1986]
    since_s = np.array([max(float(Fraction(start + k, SAMPLE_RATE_HZ)) - AT_S, 0) for k in picked.tolist()])
    spin_hz = 79.38746144 - 0.1581e-9 * AT_S
    after_v = {
        "frequency_step": lambda: direct_v(calm, start + picked, size * since_s, size),
        "decay_step": lambda: direct_v(calm, start + picked, -size * since_s**2 / 2, -size * since_s),
        "clock_step": lambda: direct_v(calm, start + picked, spin_hz * size),
        "gain_step": lambda: (1 + size) * direct_v(calm, start + picked),
        "flux_move": lambda: direct_v(calm, start + picked, fluxons=fluxons_at(readout.waveform, 2 * AT_S)),
    }[kind]()
    expected_v = np.where(since_s > 0, after_v, direct_v(calm, start + picked))
    assert readout.digitise(start)[0][picked] / COUNTS_PER_VOLT == pytest.approx(expected_v, abs=ONE_ROUNDING_V + 1e-5)


@pytest.mark.parametrize("start_s", [3000, 60 * DAY_S + 5])
def test_the_largest_walks_and_swing_reach_the_signal(start_s):
    readout = QUIET | {"clock_walk_s": 1e-5, "clock_orbit_s": 1e-5}
    waveform = mission(readout=readout, gyro={"torque_noise_hz": 1e-5}).readout(1).waveform
    picked, start = np.arange(0, 4096, 91), start_s * SAMPLE_RATE_HZ
    time_s = (start + picked) / SAMPLE_RATE_HZ
    torque_hz, torque_turns = np.array([waveform.history.torque_hz.with_integral(t) for t in time_s]).T
    first_s, middle_s, last_s = (
        waveform.clock.unstated_s((start + k) / SAMPLE_RATE_HZ) for k in (-0.5, 2047.5, 4095.5)
    )
    clock_s = middle_s + (last_s - first_s) * (picked - 2047.5) / 4096
    spin_hz = waveform.rotor.c1_hz - waveform.rotor.c2_hz_per_s * time_s + torque_hz
    expected_v = direct_v(waveform, start + picked, torque_turns + spin_hz * clock_s, torque_hz)
    assert waveform.stretch(start)[0][picked] == pytest.approx(expected_v, abs=5e-6)


def test_the_tone_shares_a_gain_step_but_not_a_clock_step():
    def counts(*events):
        simulator = mission(*events, readout=QUIET | {"calibration_v": 1.0}, gyro={"signal_v": 1e-12})
        return simulator.readout(1).digitise(SAMPLE_RATE_HZ)[0]

    assert np.array_equal(counts((0, "clock_step", 0.003)), counts())
    assert counts((0, "gain_step", 0.5), (0, "gain_step", 0.5)) == pytest.approx(2.25 * counts(), abs=1.7)


def test_a_flux_move_turns_one_fluxon_and_reports_the_change_in_the_samples():
    moved, calm = mission((0, "flux_move", 0.8)), mission()
    waveform = moved.readout(1).waveform
    cosines = np.sum(waveform.fluxons.directions * fluxons_at(waveform, 0).directions, axis=0)
    assert np.sort(cosines) == pytest.approx([np.cos(0.8)] + [1] * 199, abs=1e-12)
    starts = np.linspace(0, SAMPLE_RATE_HZ / 320e-6, 200, endpoint=False).astype(int).tolist()
    new, old = (np.array([s.readout(1).digitise(start)[0] for start in starts]) for s in (moved, calm))
    (event,) = moved.events(1, 0)
    assert moved.waveform_change(1, event) == pytest.approx(np.std(new - old) / np.std(old), rel=0.01)
    with pytest.raises(GpbError, match="not a flux move of gyroscope 1"):
        calm.waveform_change(1, event)


def test_the_onboard_bins_follow_the_frequency():
    simulator = mission(*[(5, "frequency_step", 0.01)] * 60)
    assert [simulator.frame(1, index).bins[2] for index in (0, 1)] == [round(hz / BIN_HZ) for hz in (79.387, 79.987)]


@pytest.mark.parametrize("kind", LARGE)
def test_a_later_event_leaves_earlier_samples_alone(kind):
    settings, at_s = load_scenario("eventful").model_dump(), 9 * 3600 + 1.0001
    added = {"at_hours": at_s / 3600, "kind": kind, "size": LARGE[kind]}
    scenarios = [scenario_from(settings | {"event": [*more, *settings["event"]]}) for more in ([], [added])]
    starts = [(9 * 3600 + offset_s) * SAMPLE_RATE_HZ for offset_s in (300, 0, -10)]
    plain, changed = (
        np.array([r.digitise(start)[0] for start in starts]) for r in (Simulator(s, 1).readout(4) for s in scenarios)
    )
    assert not np.array_equal(plain[0], changed[0])
    assert np.array_equal(plain[1, :2201], changed[1, :2201])
    assert np.array_equal(plain[2], changed[2])


def test_the_truth_has_the_steps_and_the_torque_but_not_the_clock():
    events = [(100, "frequency_step", 1e-3), (200, "decay_step", 1e-9), (300, "clock_step", 1.0)]
    simulator = mission(*events, readout={"clock_walk_s": 1e-5, "clock_orbit_s": 1e-5}, gyro={"torque_noise_hz": 1e-5})
    torque_hz = simulator.readout(1).waveform.history.torque_hz.at(1200)
    expected_hz = 79.38746144 - 0.1581e-9 * 1200 + 1e-3 - 1e-9 * 1000 + torque_hz
    (truth,) = SimulatedSource(simulator).truths(1200)
    assert abs(torque_hz) > 1e-8
    assert truth.frequency_hz == simulator.true_frequency_hz(1, "coherent", 1200)
    assert truth.frequency_hz == pytest.approx(expected_hz, abs=1e-12, rel=0)
    assert truth.decay_rate_hz_per_s == pytest.approx(1.1581e-9, abs=1e-16, rel=0)


def test_the_spin_track_interpolates_across_steps():
    simulator = mission((100, "frequency_step", 1e-3), (200, "decay_step", 1e-8))
    (truth,) = SimulatedSource(simulator).truths(1200)
    spin = type(truth).model_validate_json(truth.to_bytes()).spin
    times_s = [99.999999, 100, 100.000001, 150, 200, 700]
    expected_hz = [simulator.true_frequency_hz(1, "coherent", time_s) for time_s in times_s]
    assert np.interp(times_s, spin.time_s, spin.frequency_hz) == pytest.approx(expected_hz, abs=1e-12, rel=0)


def test_the_spin_track_keeps_only_its_last_steps():
    source = SimulatedSource(mission(*[(600 * step, "frequency_step", 1e-6) for step in range(1, 400)]))
    (truth,) = [source.truths(day * DAY_S) for day in (0.9, 1.8, 2.7, 3.6)][-1]
    assert truth.spin.time_s[:-1:2] == pytest.approx([600 * step for step in range(160, 400)])


def test_the_truth_of_a_pair_is_the_phase_that_the_first_harmonic_gains():
    def turns(simulator, time_s):
        local = simulator.readout(1).waveform.near(time_s * SAMPLE_RATE_HZ)
        return local.turns + np.angle(local.taylor_v[0, 0]) / (2 * np.pi)

    readout = {"clock_walk_s": 1e-5, "clock_orbit_s": 1e-5}
    rough, calm = mission((10, "frequency_step", 1e-4), readout=readout, gyro={"torque_noise_hz": 1e-7}), mission()
    for time_s in range(100, 6000, 700):
        gained = [turns(s, time_s + 5) - turns(s, time_s - 5) for s in (rough, calm)]
        true_hz = [s.true_frequency_hz(1, "phase_difference", time_s) for s in (rough, calm)]
        assert true_hz[0] - true_hz[1] == pytest.approx(((gained[0] - gained[1] + 0.5) % 1 - 0.5) / 10, abs=3e-9)
