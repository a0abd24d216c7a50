"""The accuracy benchmark's parts for the polhode, the flux and the scale factor. `benchmarks.accuracy` runs them."""

import math
import time
from typing import NamedTuple

import numpy as np

from benchmarks import rotors
from gpb.display.terminal import print_table
from gpb.display.units import format_hz
from gpb.study.runs import run_each
from ground_station.pipeline import Pipeline
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.surveying import SurveyJob
from ground_station.pipeline.update import SurveyState
from protocol.messages import FluxMap, MeasuredPolhode
from spacecraft_sim.physics.flux import loop_flux
from spacecraft_sim.scenario import EphemerisSettings
from spacecraft_sim.simulator import Simulator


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
    pipeline, factory = Pipeline(recording.craft, recording.run, 1), MessageFactory(simulator.craft, simulator.run, 1)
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
    for name, kind in (("rigid", rotors.rigid), ("flight", rotors.flight)):
        runs = run_each(run_survey, [(population(kind, seed), seed) for seed in seeds(15)])
        print(f"{name} rotors. A cold survey and its fit took a median of {np.median([r.cpu_s for r in runs]):.1f} s")
        _print_errors(runs, ("f_p", "Q²", "γ_min", "phase", "scale factor", "map", "nelder_mead"))


def _print_errors(runs, quantities):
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
    print_table(["", "ok", "within 2σ", "median error", "worst", "worst in σ"], rows)
