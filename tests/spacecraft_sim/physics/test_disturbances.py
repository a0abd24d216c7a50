from functools import partial

import numpy as np
import pytest
from scipy.integrate import trapezoid

from protocol.instrument import BIN_HZ, COUNTS_PER_VOLT, DAY_S, ORBIT_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, YEAR_S
from spacecraft_sim.physics.drift import Walk
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator

SILENT = dict.fromkeys(["noise_v", "lines_v", "calibration_v", "offset_v"], 0.0)


def walk(seed):
    return Walk(1.0, partial(generator, seed, "torque"))


def volts(starts, **settings):
    """Stretches from a readout with next to no signal, so that they hold only what these settings add."""
    gyros = [{"number": 1, "signal_v": 1e-12, "fluxon_pairs": 1, "polhode_frequency_hz": 1e-5}]
    readout = Simulator(scenario_from({"gyro": gyros, "readout": SILENT | settings}), 0).readout(1)
    return np.array([readout.digitise(int(start))[0] for start in starts]) / COUNTS_PER_VOLT


def adjoining(count):
    return STRETCH_SAMPLES * np.arange(count)


@pytest.mark.parametrize("time_s", [1000, DAY_S])
def test_a_walk_and_its_integral_spread_as_brownian_motion(time_s):
    ends = np.array([walk(seed).with_integral(time_s) for seed in range(600)])
    expected = np.sqrt(time_s / DAY_S) * np.array([1, time_s / np.sqrt(3)])
    assert np.sqrt(np.mean(ends**2, axis=0)) == pytest.approx(expected, rel=0.09)


def test_a_walks_steps_are_independent_and_its_integral_is_exact():
    path, times_s = walk(0), 60 * DAY_S + np.arange(0, 20_000, 0.5)
    values, integrals = np.array([path.with_integral(time_s) for time_s in times_s.tolist()]).T
    steps = np.diff(values[::2]) * np.sqrt(DAY_S)
    assert steps.std() == pytest.approx(1, rel=0.02)
    assert np.abs(steps).max() < 5
    assert max(abs(np.mean(steps[lag:] * steps[:-lag])) for lag in (1, 2, 10, 4096)) < 0.025
    assert integrals[-2] - integrals[0] == pytest.approx(trapezoid(values[:-1], times_s[:-1]), abs=1e-6, rel=0)


def test_the_clock_is_shared_and_the_torque_is_not():
    gyros = [{"number": number, "torque_noise_hz": 1e-6} for number in (1, 2)]
    simulator = Simulator(scenario_from({"gyro": gyros, "readout": {"clock_walk_s": 1e-6}}), 0)
    one, two = (simulator.readout(number).waveform for number in (1, 2))
    assert one.clock.unstated_s(500) == two.clock.unstated_s(500) != 0
    assert one.history.torque_hz.at(500) != two.history.torque_hz.at(500)
    assert simulator.frame(1, 0).clock_wander_s == 0


def test_the_gain_and_the_clock_swing_once_an_orbit():
    times_s = np.arange(32) * ORBIT_S / 16
    gain = volts(times_s * SAMPLE_RATE_HZ, calibration_v=1.0, gain_orbit=0.1).std(axis=1) * np.sqrt(2) - 1
    clock = Simulator(scenario_from({"readout": {"clock_orbit_s": 1e-5}}), 0).readout(1).waveform.clock
    for swing in (gain / 0.1, [clock.unstated_s(time_s) / 1e-5 for time_s in times_s]):
        assert 2 * np.abs(np.fft.rfft(swing, norm="forward")) == pytest.approx(np.eye(17)[2], abs=2e-3)


def test_the_noise_spectrum_is_white_times_one_plus_corner_over_f():
    spectra = np.fft.rfft(volts(adjoining(1000), noise_v=0.01, pink_corner_hz=20.0), norm="ortho")
    power = np.mean(np.abs(spectra[:, 1:]) ** 2, axis=0) / 0.01**2
    ratio = power / (1 + 20 / (BIN_HZ * np.arange(1, 2049)))
    for band in np.split(ratio, [4, 16, 64, 256, 1024]):
        assert band.mean() == pytest.approx(1, abs=3.5 / np.sqrt(1000 * len(band)))


def test_spikes_are_single_samples_at_the_stated_rate():
    samples = volts(adjoining(1000), spikes_per_hour=2000.0).ravel()
    spikes_v = samples[samples != 0]
    assert len(spikes_v) == pytest.approx(2000 * len(samples) / SAMPLE_RATE_HZ / 3600, rel=0.1)
    assert (np.abs(spikes_v).min(), spikes_v.min(), spikes_v.max()) == pytest.approx((0.2, -2, 2), abs=0.03)


def test_flux_jumps_last_and_come_at_the_stated_rate():
    samples = volts(adjoining(1000), flux_jumps_per_hour=2000.0).ravel()
    assert np.count_nonzero(np.diff(samples)) == pytest.approx(2000 * len(samples) / SAMPLE_RATE_HZ / 3600, rel=0.1)


def test_the_offset_stays_in_range_for_a_year_in_any_order():
    starts = np.linspace(DAY_S, YEAR_S, 40) * SAMPLE_RATE_HZ
    offsets_v = volts(starts, flux_jumps_per_hour=1.0)
    assert 0.04 < np.abs(offsets_v).max() < 0.0502
    assert np.array_equal(volts(starts[::-1], flux_jumps_per_hour=1.0)[::-1], offsets_v)
