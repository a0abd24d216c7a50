"""The polhode and the flux of simulated rotors. Each must be right, or say why it cannot tell."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks import rotors
from benchmarks.surveys import Surveyed, errors_of, population, run_survey
from ground_station.estimators.flux import search
from ground_station.estimators.flux.parameters import Parameters
from ground_station.estimators.flux.survey import survey
from ground_station.pipeline import Pipeline
from ground_station.pipeline.messages import MessageFactory
from protocol.instrument import SAMPLE_RATE_HZ
from spacecraft_sim.scenario import EphemerisSettings, scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.batch import pipeline_for

NO_EPHEMERIS = {"enabled": False}


def scenario(gyro=None, ephemeris=NO_EPHEMERIS, **settings):
    return scenario_from({"gyro": [{"number": 1} | (gyro or {})], "ephemeris": ephemeris} | settings)


class Mission:
    """One rotor's recording, which is fitted and surveyed a part at a time."""

    def __init__(self, scenario, seed, hours):
        self._simulator = Simulator(scenario, seed)
        self._recording = self._simulator.recording(1, hours)
        self._pipeline, self._until_sample, self._job = pipeline_for(self._recording), 0, None

    def fit_until(self, hours):
        first, self._until_sample = self._until_sample, hours * 3600 * SAMPLE_RATE_HZ
        packets = (*self._recording.frames, *self._recording.snapshots)
        self._pipeline.add([packet for packet in packets if first <= packet.start_sample < self._until_sample])
        self._job = self._pipeline.fit_job(afresh=False, survey=False)
        self._pipeline.accept(self._job.run())

    def survey(self, previous=None):
        """Return the survey of the last fit's day, and how good it is."""
        snapshots = self._job.update.day.snapshots
        result = survey(snapshots, self._pipeline.solutions.coherent, previous)
        factory = MessageFactory(self._simulator.craft, self._simulator.run, 1)
        polhode, flux = factory.polhode(result, None), factory.flux(result)
        errors, share = errors_of(self._simulator, polhode, flux) if flux.volts else ({}, np.inf)
        return result, Surveyed(polhode, flux, errors, share, None, 0)


def assert_right(run, scale_factor_limit):
    assert (run.polhode.reason, run.flux.reason) == (None, None)
    for name, limit in {"Q²": 3e-4, "γ_min": 0.02, "phase": 0.1}.items():
        error, sigma = run.errors[name]
        assert abs(error) < min(limit, 4 * sigma), name
    for name in ("scale factor", "map"):
        error, sigma = run.errors[name]
        assert 0.3 < np.sqrt(np.mean((error / sigma) ** 2)) < 1.5, name
    assert run.scale_factor_error < scale_factor_limit


@pytest.mark.parametrize(
    ("kind", "seed", "scale_factor_limit"),
    [(rotors.flight, 14, 0.005), pytest.param(rotors.rigid, 15, 0.03, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_a_day_with_no_ephemeris(kind, seed, scale_factor_limit):
    run = run_survey(population(kind, seed), seed)
    assert_right(run, scale_factor_limit)
    assert (run.nelder_mead.quality, run.nelder_mead.polhode_source) == ("ok", "measured")
    assert abs(run.errors["nelder_mead"][0]) < 10e-9


@pytest.mark.slow
def test_a_very_oval_polhode_and_steps_in_gain_and_clock():
    events = [{"at_hours": 3.5, "kind": "gain_step", "size": 0.05}, {"at_hours": 6, "kind": "clock_step", "size": 1e-4}]
    assert_right(run_survey(scenario({"q2": 0.8, "gamma_min_deg": 8}, event=events), 1, hours=12), 0.01)


@pytest.mark.parametrize(
    ("settings", "hours", "cause"),
    [
        (scenario(), 0.5, "has no lock"),
        (scenario(schedule={"snapshots": False}), 5, "0 snapshots are too few"),
        (scenario({"polhode_frequency_hz": 8e-5}, schedule={"bursts_per_day": 1}), 12, "cover too little"),
        pytest.param(scenario({"gamma_min_deg": 0.05}), 8, "too narrow", marks=pytest.mark.slow),
        (scenario({"gamma_min_deg": 1e-4}), 0.6, "too narrow"),
        pytest.param(
            scenario(event=[{"at_hours": 5, "kind": "flux_move", "size": 1}]),
            10,
            "the flux changed at 5.",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_cannot_be_known_is_provisional(settings, hours, cause):
    run = run_survey(settings, 0, hours)
    assert cause in run.polhode.reason
    assert run.flux.reason == run.polhode.reason
    assert not run.nelder_mead or run.nelder_mead.quality == "provisional"


@pytest.mark.slow
def test_a_day_later_one_step_is_enough_and_a_wrong_start_does_no_harm(monkeypatch):
    mission = Mission(population(rotors.flight, 14), 14, hours=33)
    mission.fit_until(8)
    first, _ = mission.survey()
    mission.fit_until(33)
    with monkeypatch.context() as patch:
        patch.setattr(search, "starts", None)
        patch.setattr(search, "climb", None)
        assert_right(mission.survey(first)[1], 0.005)

    path, sizes = first.warm_start.parameters
    for wrong in (
        Parameters(path._replace(log_size=-0.7, azimuth_rad=path.azimuth_rad + 1.5), sizes),
        Parameters(path, sizes._replace(flux_v2=sizes.flux_v2 + 4, floor_v2=sizes.floor_v2 + 4)),
    ):
        previous = replace(first, warm_start=replace(first.warm_start, parameters=wrong))
        assert_right(mission.survey(previous)[1], 0.005)


@pytest.mark.slow
def test_a_flux_change_keeps_the_warm_start(monkeypatch):
    mission = Mission(scenario(event=[{"at_hours": 5, "kind": "flux_move", "size": 1}]), 0, hours=14)
    mission.fit_until(7)
    first, _ = mission.survey()
    assert "the flux changed" in first.reason
    monkeypatch.setattr(search, "starts", None)
    mission.fit_until(14)
    run = mission.survey(first)[1]
    for name in ("Q²", "γ_min", "phase"):
        error, sigma = run.errors[name]
        assert abs(error) < 4 * sigma, name
    assert run.scale_factor_error < 0.01


@pytest.mark.slow
def test_a_warm_survey_needs_no_grid_and_finds_a_wrong_ephemeris(monkeypatch):
    simulator = Simulator(scenario(ephemeris={}), 0)
    mission = Mission(simulator.scenario, 0, 11)

    def wrong(**errors):
        return Simulator(simulator.scenario.model_copy(update={"ephemeris": EphemerisSettings(**errors)}), 0).ephemeris(
            1, 0
        )

    mission.fit_until(7)
    first, _ = mission.survey()
    assert first.shape.disagreement(simulator.ephemeris(1, 0)) is None
    monkeypatch.setattr(search, "starts", None)
    mission.fit_until(11)
    shape = mission.survey(first)[0].shape
    assert "it says Q² is 0.330, and the data say 0.300" in shape.disagreement(wrong(q2_error=0.03))
    assert "γ_min is 6.00°" in shape.disagreement(wrong(gamma_min_error_deg=1))
    assert "the phase" in shape.disagreement(wrong(phase_error_cycles=0.02))
    assert "f_p is 320.2" in shape.disagreement(wrong(frequency_error_hz=2.5e-7))
    assert shape.disagreement(wrong(phase_error_cycles=0.5)) is None


@pytest.mark.slow
def test_the_map_keeps_its_sign_and_its_half_turn_from_survey_to_survey():
    recording = Simulator(scenario(ephemeris={}), 3).recording(1, 14)
    packets, pipeline, maps = [*recording.frames, *recording.snapshots], Pipeline("gpb1", recording.run, 1), []
    for first_h, last_h in pairwise([0, 6, 7.6, 9.2, 10.8, 12.4, 14]):
        pipeline.add([packet for packet in packets if first_h <= packet.start_sample / 2200 / 3600 < last_h])
        pipeline.accept(outcomes := pipeline.fit_job(afresh=False, survey=True).run())
        maps.append(np.ravel(outcomes[-1].surveys[1].volts))
    assert np.corrcoef(maps).min() > 0.9
