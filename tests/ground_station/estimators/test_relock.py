"""Steps that break the lock, or fall in a gap longer than the fit's day."""

import pytest

from benchmarks import rotors
from spacecraft_sim.scenario import Interval, ScheduleSettings
from spacecraft_sim.simulator import Simulator
from tests.support.batch import analyse, pipeline_for, standing_anomalies

NARROW = {"gamma_min_deg": 8.0, "polhode_frequency_hz": 3e-4}


def anomalies_of(events, hours, gap=None, rotor=rotors.rigid):
    scenario = rotors.disturbed(rotor(3, **NARROW), events=events)
    if gap:
        scenario = scenario.model_copy(update={"schedule": ScheduleSettings(gaps=[gap])})
    simulator = Simulator(scenario, 3)
    recording = simulator.recording(1, hours)
    pipeline = pipeline_for(recording)
    fits = [e for e in analyse(recording, pipeline, refit_hours=3) if e.stage == "coherent"]
    assert fits[-1].quality == "ok"
    for fit in fits:
        assert (
            abs(fit.frequency_hz - simulator.true_frequency_hz(1, fit.stage, fit.time_s)) < 5 * fit.frequency_sigma_hz
        )
    return standing_anomalies(pipeline)


@pytest.mark.parametrize(("at_hours", "size_hz"), [(6.7, 0.01), (7.5, -0.01), (6.7, -1e-3), (7.5, 4e-4)])
@pytest.mark.slow
def test_a_step_of_any_size_in_range_is_reported(at_hours, size_hz):
    (step,) = anomalies_of([(at_hours, "frequency_step", size_hz)], hours=14)
    assert step.kind == "frequency_step"
    assert step.earliest_s < at_hours * 3600 < step.latest_s
    assert step.size == pytest.approx(size_hz, abs=min(5 * step.size_sigma, 1e-7))


@pytest.mark.parametrize(("kind", "size"), [("frequency_step", 1e-4), ("decay_step", 1e-10)])
@pytest.mark.slow
def test_a_step_inside_a_two_day_gap_is_reported(kind, size):
    (step,) = anomalies_of([(30, kind, size)], hours=64, gap=Interval(start_hours=8.0, hours=48.0))
    assert step.kind == kind
    assert step.earliest_s < 30 * 3600 < step.latest_s
    assert step.size == pytest.approx(size, abs=min(5 * step.size_sigma, size / 20))


@pytest.mark.slow
def test_a_two_day_gap_alone_is_no_step():
    assert anomalies_of([], hours=64, gap=Interval(start_hours=8.0, hours=48.0), rotor=rotors.flight) == []
