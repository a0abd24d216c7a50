"""Rotors whose polhode has damped away, is only just visible, or is too slow to repeat."""

import pytest

from benchmarks import rotors
from spacecraft_sim.simulator import Simulator
from tests.support.batch import fit_each_orbit, pipeline_for, standing_anomalies

pytestmark = pytest.mark.slow


def honest_fits(scenario, seed, hours):
    """Return each orbit's coherent fit, and the anomalies. Whatever is `ok` must be within its error bars."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(1, hours)
    pipeline = pipeline_for(recording)
    fits = [fit for estimates in fit_each_orbit(recording, pipeline) for fit in estimates]
    for fit in (fit for fit in fits if fit.quality == "ok"):
        error_hz = fit.frequency_hz - simulator.true_frequency_hz(1, fit.stage, fit.time_s)
        assert abs(error_hz) < 4 * fit.frequency_sigma_hz, fit
        if fit.stage == "coherent" and fit.polhode_frequency_hz is not None:
            error_hz = fit.polhode_frequency_hz - scenario.gyro[0].polhode_frequency_hz
            assert abs(error_hz) < 4 * fit.polhode_frequency_sigma_hz, fit
    return [fit for fit in fits if fit.stage == "coherent"], standing_anomalies(pipeline)


def test_with_no_polhode_the_fit_has_lock_and_finds_a_step():
    scenario = rotors.disturbed(rotors.flight(40, gamma_min_deg=1e-4), events=[(3.5, "frequency_step", 8e-8)])
    fits, anomalies = honest_fits(scenario, 40, hours=6)
    assert {(fit.quality, fit.polhode_frequency_hz) for fit in fits[1:]} == {("ok", None)}
    assert [anomaly.kind for anomaly in anomalies] == ["frequency_step"]


def test_a_faint_polhode_is_taken_up_when_it_shows_and_is_not_confused_with_the_orbit():
    scenario = rotors.disturbed(rotors.eventful(44), gyro={"gamma_min_deg": 1e-3})  # f_p is 8% over the orbit's
    fits, anomalies = honest_fits(scenario, 44, hours=6)
    assert {fit.quality for fit in fits[1:]} == {"ok"}
    assert fits[-1].polhode_frequency_hz
    assert not anomalies


@pytest.mark.parametrize(("gamma_min_deg", "first_quality"), [(0.002, "ok"), (0.02, "provisional")])
def test_a_slow_polhode_does_not_pass_for_none_once_its_drift_shows(gamma_min_deg, first_quality):
    fits, anomalies = honest_fits(rotors.rigid(34, gamma_min_deg=gamma_min_deg, polhode_frequency_hz=1e-5), 34, hours=6)
    assert (fits[1].quality, fits[-1].quality) == (first_quality, "provisional")
    assert not anomalies
