"""The coherent fit as an update, orbit by orbit, and what the paper's fit takes from it."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rotors
from benchmarks.disturbances import repeating, stepping
from benchmarks.flights import fly
from ground_station.estimators.coherent.fit import State, coherent
from ground_station.estimators.coherent.linearised import Linearised
from protocol.instrument import ORBIT_S, SAMPLE_RATE_HZ
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.batch import day_of, fit_each_orbit, pipeline_for, standing_anomalies
from tests.support.checks import last_estimates, simulated
from tests.support.days import Result, judged, run_day

NARROW = {"gamma_min_deg": 8.0, "polhode_frequency_hz": 2.3e-4}  # few sidebands, so a quick fit


def stretches_until(recording, time_s):
    pipeline = pipeline_for(recording)
    pipeline.add([p for p in (*recording.frames, *recording.snapshots) if p.start_sample < time_s * SAMPLE_RATE_HZ])
    return day_of(pipeline).ending_together()


@pytest.mark.slow
def test_a_saved_state_gives_the_same_update_to_the_last_bit():
    events = [(3.4, "frequency_step", 1e-7), (4.2, "gain_step", 0.01), (5.1, "flux_move", 0.3)]
    recording = Simulator(rotors.disturbed(rotors.flight(3, **NARROW), events=events), 3).recording(1, 11)
    state = coherent(*stretches_until(recording, 5.5 * ORBIT_S)).state
    assert [change.kind for change in state.timing.changes] == ["frequency_step", "gain_step", "flux_change"]
    restored, later = State.from_bytes(state.to_bytes()), stretches_until(recording, 6.5 * ORBIT_S)
    direct, after_a_restart = coherent(*later, state), coherent(*later, restored)
    assert direct.fit == after_a_restart.fit
    assert direct.state.to_bytes() == after_a_restart.state.to_bytes()


def test_an_update_with_no_new_data_chooses_nothing_again(monkeypatch):
    stretches = stretches_until(simulated(gyro=1, hours=8)[1], 8 * 3600)
    first = coherent(*stretches)
    monkeypatch.delattr(Linearised, "rival")
    again = coherent(*stretches, first.state)
    assert again.fit.frequency_hz == pytest.approx(first.fit.frequency_hz, abs=first.fit.frequency_sigma_hz / 10, rel=0)


def with_a_line_beside_the_spin(recording):
    """The first harmonic's three bins beat at 0.31 Hz, by a thousandth."""

    def beating(frame):
        values = frame.values.copy()
        values[1:4] *= np.complex64(1 + 1e-3 * np.exp(2j * np.pi * 0.31 * frame.start_sample / SAMPLE_RATE_HZ))
        return replace(frame, values=values)

    return replace(recording, frames=list(map(beating, recording.frames)))


def with_snapshots_from_a_louder_readout(recording):
    louder = [replace(one, counts=np.rint(one.counts * 1.01).astype(np.int16)) for one in recording.snapshots]
    return replace(recording, snapshots=louder)


def with_late_snapshots(recording):
    return replace(
        recording, snapshots=[replace(one, start_sample=one.start_sample - 1) for one in recording.snapshots]
    )


@pytest.mark.parametrize(
    "spoilt",
    [
        with_a_line_beside_the_spin,
        with_late_snapshots,
        pytest.param(with_snapshots_from_a_louder_readout, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_misfit_that_has_no_model_is_noise(spoilt):
    simulator, recording = simulated(gyro=1, hours=12)
    pipeline = pipeline_for(recording)
    *_, estimates = fit_each_orbit(spoilt(recording), pipeline)
    fit = Result.of(estimates[-1], simulator)
    assert (estimates[-1].stage, fit.reason, standing_anomalies(pipeline)) == ("coherent", None, [])
    assert fit.sigmas < 4


@pytest.mark.slow
def test_a_jump_among_the_frames_is_placed_to_a_few_stretches():
    day = run_day(rotors.disturbed(rotors.rigid(3, **NARROW), events=[(5.1, "clock_step", 2e-7)]), 3, hours=8)
    (sighting,) = day.sightings
    assert sighting.anomaly.latest_s - sighting.anomaly.earliest_s < 100


@pytest.mark.slow
def test_the_papers_fit_goes_through_steps_and_begins_after_a_flux_change():
    events = [(3, "flux_move", 0.3), (9, "frequency_step", 1e-6), (12, "clock_step", 1e-4), (14, "gain_step", 0.02)]
    simulator = Simulator(rotors.disturbed(rotors.rigid(3, **NARROW), events=events), 3)
    paper = last_estimates(simulator.recording(1, 20))["nelder_mead"]
    fit = Result.of(paper, simulator)
    assert fit.ok
    assert fit.sigmas < 3
    assert 3 * 3600 < paper.time_s - paper.span_s < 9 * 3600


@pytest.mark.slow
def test_a_step_at_polhode_phases_that_are_new_gives_no_false_ok():
    """Gyroscope 4 has not come round to these phases before, so its template can take up the step at hour 8."""
    simulator, recording = simulated("eventful", seed=1, gyro=4, hours=14)
    pipeline = pipeline_for(recording)
    fits = [Result.of(e, simulator) for update in fit_each_orbit(recording, pipeline) for e in update]
    assert any("could hide a step" in (fit.reason or "") for fit in fits)
    assert max(fit.sigmas for fit in fits) < 4
    assert judged(simulator, 4, [], standing_anomalies(pipeline), hours=13).sightings[0].anomaly


@pytest.mark.slow
def test_an_eventful_mission_with_a_fit_each_orbit():
    mission = fly(load_scenario("eventful"), seed=1, gyro=1, hours=64)
    assert (len(mission.due), all(sighting.anomaly for sighting in mission.due), mission.false) == (10, True, [])
    for stage, least_ok in (("coherent", 0.92), ("nelder_mead", 0.5)):
        fits = mission.results[stage]
        assert fits.ok[fits.ok.argmax() :].mean() >= least_ok
        assert (fits.error_hz / fits.sigma_hz)[~fits.is_beside_a_step].max() < 5
    assert not any(results.broken.any() for results in mission.results.values())


@pytest.mark.slow
def test_the_error_bar_covers_a_step_that_looks_more_like_one_of_another_kind():
    """By chance, the frequency step at hour 116.5 first fits better as a step in the decay."""
    simulator = Simulator(load_scenario("eventful"), 20_200)
    fit = Result.of(last_estimates(simulator.recording(3, 18.65, start_hours=99))["coherent"], simulator)
    assert (fit.ok, fit.sigmas < 4) == (True, True)


def eventful_until(seed, gyro, hours):
    """Return the last coherent fit and its timing model, with one each orbit, and the anomalies that stand."""
    simulator = Simulator(load_scenario("eventful"), seed)
    pipeline = pipeline_for(recording := simulator.recording(gyro, hours))
    list(fit_each_orbit(recording, pipeline))
    return Result.of(pipeline.latest["coherent"], simulator), pipeline.solutions.timing, standing_anomalies(pipeline)


@pytest.mark.slow
def test_a_sharp_flux_change_on_a_slow_polhode_is_not_taken_for_steps():
    """In the second orbit after the change at hour 37.7, the polhode comes to the moved fluxon."""
    fit, timing, anomalies = eventful_until(20_300, 4, 39.65)
    assert timing.frequency_sigma_hz < 100e-9  # the fit's own adds a step that could hide at the new polhode phases
    assert fit.sigmas < 5
    assert [one.kind for one in anomalies if one.latest_s > 37 * 3600] == ["flux_change"]


@pytest.mark.slow
def test_a_fluxon_beside_the_polhode_leaves_no_false_step_when_the_polhode_returns_to_it():
    """It moves at hour 26.4, and the spin axis passes it again at hour 30.9. The decay steps at hour 31.8."""
    _, _, anomalies = eventful_until(20_900, 4, 36.41)
    assert [one.kind for one in anomalies if one.latest_s > 26 * 3600] == ["flux_change", "decay_step"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "hours"),
    [
        pytest.param(20_400, 26.65, id="a step in the decay that is too small to show yet"),
        pytest.param(20_500, 29.9, id="drift that the low harmonics alone cannot pin down"),
    ],
)
def test_the_error_bar_covers(seed, hours):
    fit, _, _ = eventful_until(seed, 2, hours)
    assert (fit.ok, fit.sigmas < 5) == (True, True)


@pytest.mark.slow
def test_a_step_is_not_left_as_its_opposite_in_the_laps_before_and_after_it():
    fit, _, anomalies = eventful_until(21_001, 4, 13.65)
    assert [(one.kind, one.earliest_s < 8 * 3600 < one.latest_s, one.size > 0) for one in anomalies] == [
        ("frequency_step", True, True)
    ]
    assert fit.sigmas < 3


@pytest.mark.slow
def test_a_first_step_that_could_be_a_walk_shows_in_the_sigma():
    """The frequency steps by 60 nHz at hour 8, while a slow polhode has made only a few laps."""
    fit, _, _ = eventful_until(20_700, 2, 8.78)
    assert fit.sigmas < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "apart_hours"),
    [pytest.param(2, 2.604, id="three laps apart"), pytest.param(5, 0.283, id="so close that they pass for a decay")],
)
def test_like_steps_are_each_reported_and_keep_the_lock(count, apart_hours):
    events = [(8 + place * apart_hours, "frequency_step", 5e-8) for place in range(count)]
    simulator = Simulator(rotors.disturbed(load_scenario("flight"), events=events), 0)
    pipeline = pipeline_for(recording := simulator.recording(1, 13.65))
    list(fit_each_orbit(recording, pipeline))
    day = judged(simulator, 1, [pipeline.latest["coherent"]], pipeline.anomalies.values(), hours=14)
    assert (len(pipeline.anomalies), day.unexplained) == (count, [])
    assert max(sighting.relative_error for sighting in day.sightings) < 0.1
    assert (day.fits["coherent"].ok, day.fits["coherent"].sigmas < 4) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "hours"),
    [
        pytest.param(30_047, 8.8, id="in one other lap"),
        pytest.param(31_049, 18.55, id="in many laps"),
        pytest.param(31_001, 15.3, id="in the last minute"),
    ],
)
def test_a_large_step_between_two_knots_does_not_lose_to_its_echoes(seed, hours):
    flight = fly(stepping(seed), seed, hours=hours)
    assert (flight.false, flight.withdrawn, [one.broken.sum() for one in flight.results.values()]) == ([], [], [0] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "hours"), [(30_154, 8.8), (30_140, 10.4)], ids=["flux change", "live spin"])
def test_the_first_laps_of_a_wide_polhode_give_nothing_false(seed, hours):
    flight = fly(load_scenario("flight"), seed, 2, hours)
    assert (flight.false, flight.withdrawn, [one.broken.sum() for one in flight.results.values()]) == ([], [], [0] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "hours"), [(32_202, 15.3), (32_207, 12.1)], ids=["one each lap", "a slow polhode"])
def test_like_steps_give_way_neither_to_a_decay_step_nor_to_their_echoes(seed, hours):
    flight = fly(repeating(seed), seed, hours=hours)
    assert (flight.false, [one.broken.sum() for one in flight.results.values()]) == ([], [0] * 4)
    assert all(sighting.anomaly for sighting in flight.due)


@pytest.mark.slow
def test_a_sharp_feature_that_drifts_with_the_damping_is_no_gain_step():
    """The spin axis passes close to a fluxon at hour 1.9, and in each lap after that."""
    recording = Simulator(load_scenario("passes"), 0).recording(2, 25.05)
    list(fit_each_orbit(recording, pipeline := pipeline_for(recording)))
    assert (pipeline.latest["coherent"].quality, list(pipeline.anomalies.values())) == ("ok", [])
