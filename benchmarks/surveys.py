"""The accuracy benchmark's part for the polhode, the flux and the scale factor. `benchmarks.accuracy` runs it."""

import math
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks import rotors
from benchmarks.table import print_table
from gpb.display.units import small_hz
from ground_station.offline import pipeline_for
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
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.ephemerides, *recording.frames, *recording.snapshots])
    pipeline.accept((fitted := pipeline.fit_job(afresh=True)).run())
    began_s = time.process_time()
    pipeline.accept(pipeline.survey_job(fitted, afresh=True).run())
    cpu_s = time.process_time() - began_s
    assert not pipeline.failures, (seed, pipeline.failures)
    (polhode, flux), fit = pipeline.news, pipeline.latest.get("nelder_mead")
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
    count, first = len(seeds(30)), seeds(30)[0]
    for k, kind in enumerate((rotors.rigid, rotors.flight)):
        own = range(first + k * count, first + (k + 1) * count)
        with ProcessPoolExecutor() as pool:
            runs = list(pool.map(run_survey, [population(kind, seed) for seed in own], own))
        _report(kind.__name__, dict(zip(own, runs, strict=True)))


def _report(name, by_seed):
    runs, rows = list(by_seed.values()), []
    for quantity in ("f_p", "Q²", "γ_min", "phase", "scale factor", "map", "nelder_mead"):
        judge = {"scale factor": "flux", "map": "flux", "nelder_mead": "nelder_mead"}.get(quantity, "polhode")
        ok = [run for run in runs if getattr(run, judge).quality == "ok"]
        error, sigma = (np.concatenate([np.ravel(run.errors[quantity][part]) for run in ok]) for part in (0, 1))
        sizes = [run.scale_factor_error for run in ok] if quantity == "scale factor" else np.abs(error)
        shown = {"f_p": small_hz, "nelder_mead": small_hz, "scale factor": "{:.2%}".format}.get(
            quantity, "{:.1g}".format
        )
        shares = [f"{share:.0%}" for share in (len(ok) / len(runs), np.mean(np.abs(error) <= 2 * sigma))]
        rows.append(
            [quantity, *shares, shown(np.median(sizes)), shown(max(sizes)), f"{np.max(np.abs(error / sigma)):.1f}σ"]
        )
    print_table(f"{len(runs)} {name} rotors", ["", "ok", "within 2σ", "median error", "worst", "worst in σ"], rows)
    times_s = [run.cpu_s for run in runs]
    print(f"a cold survey with its nelder_mead fit: median {np.median(times_s):.1f} s, worst {max(times_s):.1f} s")
    for seed, run in by_seed.items():
        if reason := run.flux.reason or run.nelder_mead.reason:
            print(f"seed {seed}: {reason}")
