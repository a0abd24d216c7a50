"""The accuracy benchmark's parts for the polhode, the flux and the scale factor. `benchmarks.accuracy` runs them."""

import math
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks import rotors
from benchmarks.batch import pipeline_for
from benchmarks.table import print_table
from gpb.display.units import format_hz
from ground_station.estimators.flux.survey import survey
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.state import SurveyState
from ground_station.pipeline.surveying import SurveyJob
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import FluxMap, MeasuredPolhode
from spacecraft_sim.physics.flux import loop_flux
from spacecraft_sim.scenario import EphemerisSettings
from spacecraft_sim.simulator import Simulator

_SURVEYED = ("Q²", "γ_min", "phase", "scale factor", "map")
_SECOND_SURVEY_HOURS = 49  # a day after the first, and the wait for the next fit


class Surveyed(NamedTuple):
    polhode: MeasuredPolhode
    flux: FluxMap
    errors: dict  # by name, the error and the stated sigma; arrays for the scale factor and the map
    scale_factor_error: float  # rms, over its rms
    nelder_mead: object
    cpu_s: float


def population(kind, seed):
    """γ_min of 3–35° and no ephemeris. One rotor in three has another radius ratio."""
    random = np.random.default_rng([seed, 13])
    changes = {"gamma_min_deg": random.uniform(3, 35)}
    if seed % 3 == 2:
        changes["radius_ratio"] = random.uniform(0.94, 0.985)
    return kind(seed, **changes).model_copy(update={"ephemeris": EphemerisSettings(enabled=False)})


def run_survey(scenario, seed, hours=24):
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(1, hours)
    pipeline, factory = pipeline_for(recording), MessageFactory(simulator.craft, simulator.run, 1)
    pipeline.add([*recording.frames, *recording.snapshots])
    job = pipeline.fit_job(afresh=True)
    state = job.update.run().state
    began_s = time.process_time()
    outcome = SurveyJob(factory, state, SurveyState(), job.update.window).run()
    cpu_s = time.process_time() - began_s
    assert not outcome.survey_state.failures, (seed, outcome.survey_state.failures)
    (polhode, flux), fit = outcome.surveys, next(iter(outcome.fits), None)
    errors, share = errors_of(simulator, polhode, flux) if flux.volts else ({}, math.inf)
    if fit:
        true_hz = simulator.true_frequency_hz(1, "nelder_mead", fit.time_s)
        errors["nelder_mead"] = (fit.frequency_hz - true_hz, fit.frequency_sigma_hz)
    return Surveyed(polhode, flux, errors, share, fit, cpu_s)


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
        """Return the survey of the last fit's day, and how good it is. The time is that of the survey alone."""
        snapshots, began_s = self._job.update.day.snapshots, time.process_time()
        result = survey(snapshots, self._pipeline.solutions.coherent, previous)
        cpu_s = time.process_time() - began_s
        factory = MessageFactory(self._simulator.craft, self._simulator.run, 1)
        polhode, flux = factory.polhode(result, None), factory.flux(result)
        errors, share = errors_of(self._simulator, polhode, flux) if flux.volts else ({}, math.inf)
        return result, Surveyed(polhode, flux, errors, share, None, cpu_s)


def run_cold_and_warm(scenario, seed):
    """Survey the second day from nothing, and from the survey of the first."""
    mission = Mission(scenario, seed, _SECOND_SURVEY_HOURS)
    mission.fit_until(24)
    first, _ = mission.survey()
    mission.fit_until(_SECOND_SURVEY_HOURS)
    return mission.survey()[1], mission.survey(first)[1]


def errors_of(simulator, polhode, flux):
    waveform, track = simulator.readout(1).waveform, flux.scale_factor
    true = waveform.rotor.rigid_equivalent(polhode.time_s)
    slope = simulator.true_scale_factor(1, np.array(track.time_s))
    sign = np.sign(slope @ track.volts_per_rad)
    slope_error = track.volts_per_rad - sign * slope
    phase_error = (polhode.phase_cycles - true.polhode_phase_cycles + 0.25) % 0.5 - 0.25
    # The other half of the cycle is the same rotor, turned by half a turn.
    half_turns = round(2 * (polhode.phase_cycles - true.polhode_phase_cycles))
    gain = simulator.readout(1).gain(polhode.time_s)
    true_v = sign * gain * true_map_v(simulator, flux.latitude_rad, np.add(flux.longitude_rad, math.pi * half_turns))
    errors = {
        "f_p": (polhode.frequency_hz - true.polhode_frequency_hz, polhode.frequency_sigma_hz),
        "Q²": (polhode.q2 - simulator.gyros[1].q2, polhode.q2_sigma),
        "γ_min": np.degrees([polhode.gamma_min_rad - true.gamma_min_rad, polhode.gamma_min_sigma_rad]),
        "phase": (360 * phase_error, 360 * polhode.phase_sigma_cycles),
        "scale factor": (slope_error, np.array(track.sigma_volts_per_rad)),
        "map": (flux.volts - true_v, np.array(flux.sigma_volts)),
    }
    return errors, float(np.linalg.norm(slope_error) / np.linalg.norm(slope))


def true_map_v(simulator, latitude_rad, longitude_rad):
    waveform, (east, north) = simulator.readout(1).waveform, np.meshgrid(longitude_rad, latitude_rad)
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)
    knots = np.sin(np.linspace(-math.pi / 2, math.pi / 2, 40_001))
    each = np.interp(points @ waveform.fluxons.directions, knots, loop_flux(knots, simulator.gyros[1].radius_ratio))
    return waveform.scale_v * each @ waveform.fluxons.signs


def flux(seeds):
    for name, by_seed in _populations(run_survey, seeds(30)):
        runs = list(by_seed.values())
        _print_errors(f"{len(runs)} {name} rotors", runs, ("f_p", *_SURVEYED, "nelder_mead"))
        times_s = [run.cpu_s for run in runs]
        print(f"a cold survey with its nelder_mead fit: median {np.median(times_s):.1f} s, worst {max(times_s):.1f} s")
        for seed, run in by_seed.items():
            if reason := run.flux.reason or run.nelder_mead.reason:
                print(f"seed {seed}: {reason}")


def warm_survey(seeds):
    for name, by_seed in _populations(run_cold_and_warm, seeds(10)):
        colds, warms = zip(*by_seed.values(), strict=True)
        _print_errors(f"{len(colds)} {name} rotors, cold", colds, _SURVEYED)
        _print_errors("the same, warm from a day before", warms, _SURVEYED)
        cold_s, warm_s = (np.array([run.cpu_s for run in runs]) for runs in (colds, warms))
        print(f"median processor time: cold {np.median(cold_s):.1f} s, warm {np.median(warm_s):.1f} s")
        print(f"warm over cold: median {np.median(warm_s / cold_s):.2f}, worst {max(warm_s / cold_s):.2f}")
        for seed, (cold, warm) in by_seed.items():
            if cold.flux.reason or warm.flux.reason:
                print(f"seed {seed}: cold, {cold.flux.reason or 'ok'}; warm, {warm.flux.reason or 'ok'}")


def _populations(run, seeds):
    """Yield each kind of rotor's name and its runs by seed. The second kind takes the seeds after the first's."""
    for k, kind in enumerate((rotors.rigid, rotors.flight)):
        own = [seed + k * len(seeds) for seed in seeds]
        with ProcessPoolExecutor() as pool:
            runs = list(pool.map(run, [population(kind, seed) for seed in own], own))
        yield kind.__name__, dict(zip(own, runs, strict=True))


def _print_errors(title, runs, quantities):
    rows = []
    for quantity in quantities:
        judge = {"scale factor": "flux", "map": "flux", "nelder_mead": "nelder_mead"}.get(quantity, "polhode")
        ok = [run for run in runs if getattr(run, judge).quality == "ok"]
        error, sigma = (np.concatenate([np.ravel(run.errors[quantity][part]) for run in ok]) for part in (0, 1))
        sizes = [run.scale_factor_error for run in ok] if quantity == "scale factor" else np.abs(error)
        shown = {"f_p": format_hz, "nelder_mead": format_hz, "scale factor": "{:.2%}".format}.get(
            quantity, "{:.1g}".format
        )
        shares = [f"{share:.0%}" for share in (len(ok) / len(runs), np.mean(np.abs(error) <= 2 * sigma))]
        rows.append(
            [quantity, *shares, shown(np.median(sizes)), shown(max(sizes)), f"{np.max(np.abs(error / sigma)):.1f}σ"]
        )
    print_table(title, ["", "ok", "within 2σ", "median error", "worst", "worst in σ"], rows)
