"""The accuracy benchmark's parts for days that are not ideal. `benchmarks.accuracy` runs them."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import disturbances, ranges, rotors
from benchmarks.batch import pipeline_for, refit
from benchmarks.days import run_days
from benchmarks.table import print_table
from gpb.display.units import format_hz
from protocol.instrument import SAMPLE_RATE_HZ
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator

_GOAL_HZ = 30e-9
_SIZED_TO = 0.1
_SPIN_FROM_HOUR = 6
_UNSEEN_S = 3600  # a step in frequency may take this long to show


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _fit_columns(days, stage):
    ok = [day.fits[stage] for day in days if stage in day.fits and day.fits[stage].ok]
    if not ok:
        return ["0%", *"–" * 4]
    return [
        f"{len(ok) / len(days):.0%}",
        f"{sum(abs(fit.error_hz) <= _GOAL_HZ for fit in ok) / len(days):.0%}",
        format_hz(rms([fit.error_hz for fit in ok])),
        f"{np.mean([fit.sigmas <= 2 for fit in ok]):.0%}",
        f"{max(fit.sigmas for fit in ok):.1f}σ",
    ]


def _print_fits(title, days_by_name):
    columns = ["", "days", "ok", "ok within 30 nHz", "rms error", "within 2σ", "worst"]
    every = [day for days in days_by_name.values() for day in days]
    groups = days_by_name | ({"all": every} if len(days_by_name) > 1 else {})
    for stage in ("coherent", "nelder_mead"):
        rows = [[name, len(days), *_fit_columns(days, stage)] for name, days in groups.items()]
        print_table(f"{title}: `{stage}`", columns, rows)
    sightings = [sighting for day in every for sighting in day.sightings]
    print(f"events reported: {sum(s.anomaly is not None for s in sightings)} of {len(sightings)}")
    print(f"days with an anomaly that is no event's: {[day.seed for day in every if day.unexplained]}")
    lacking = [day.seed for day in every if "coherent" not in day.fits or not day.fits["coherent"].ok]
    print(f"days with no ok coherent fit: {lacking}")
    print(f"days beyond 4σ: {[d.seed for d in every if any(fit.ok and fit.sigmas > 4 for fit in d.fits.values())]}")


def _run_each(populations, seeds, usual):
    """Each population has seeds of its own, so that no rotor is counted twice."""
    count, first = len(seeds(usual)), seeds(usual)[0]
    each = [population for population in populations.values() for _ in range(count)]
    days = run_days((population(seed), seed) for seed, population in enumerate(each, first))
    return {name: days[k * count : (k + 1) * count] for k, name in enumerate(populations)}


def disturbed(seeds):
    mixtures = {f"mixtures {k}": disturbances.mixture for k in range(4)}
    days = _run_each(disturbances.POPULATIONS | mixtures, seeds, 12)
    days["mixtures"] = [day for name in mixtures for day in days.pop(name)]
    _print_fits("Disturbed days", days)


def limits(seeds):
    populations = {name: population for name, (population, _) in disturbances.LIMITS_HZ.items()}
    rows = []
    for name, days in _run_each(populations, seeds, 10).items():
        errors_hz = [day.fits["coherent"].error_hz for day in days if day.fits["coherent"].ok]
        limit_hz = disturbances.LIMITS_HZ[name][1]
        ratio = f"{rms(errors_hz) / limit_hz:.1f}"
        rows.append([name, f"{len(errors_hz)} of {len(days)}", format_hz(rms(errors_hz)), format_hz(limit_hz), ratio])
    print_table("Against the least possible error", ["disturbance", "ok", "rms error", "limit", "ratio"], rows)


def detection(seeds):
    days = run_days((disturbances.small_steps(seed), seed) for seed in seeds(60))
    rows = []
    for kind in ("frequency_step", "clock_step", "gain_step"):
        own = [(day.seed, s) for day in days for s in day.sightings if s.kind == kind]
        missed = [seed for seed, sighting in own if sighting.relative_error > _SIZED_TO]
        rows.append([f"`{kind}`", len(own), sum(s.anomaly is not None for _, s in own), len(own) - len(missed), missed])
    print_table("Small steps", ["kind", "steps", "found", "and sized to 10%", "seeds of the others"], rows)
    print(f"days with an anomaly that is no event's: {[day.seed for day in days if day.unexplained]}")


def quiet(seeds):
    _print_fits("Quiet days", _run_each({"rigid": rotors.rigid, "`flight`": rotors.flight}, seeds, 50))


def aliased(seeds):
    days = _run_each({"aliased": rotors.aliased}, seeds, 12)
    _print_fits("Rotors near 2200 Hz over an even number", days)
    print(f"worst: {format_hz(max(abs(day.fits['coherent'].error_hz) for day in days['aliased']))}")


def eventful(seeds):
    _print_fits("The eventful scenario", _run_each({"`eventful`": rotors.eventful}, seeds, 20))


def whole_ranges(seeds):
    ranges.first_stages(seeds(300))
    _print_fits("The whole ranges", _run_each({"any scenario": ranges.draw_scenario}, seeds, 100))


def spin_errors(scenario, seed, gyro=1, hours=12, refit_hours=1):
    """Rows of time, error, sigma and `ok`, with the fit made again as often as it would be live."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)
    pipeline, spins = pipeline_for(recording), []
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    for hour in range(0, hours, refit_hours):
        pipeline.add([p for p in packets if hour <= p.start_sample / SAMPLE_RATE_HZ / 3600 < hour + refit_hours])
        spins += pipeline.spins
        refit(pipeline, afresh=False)
    true_hz = [simulator.true_frequency_hz(gyro, "coherent", spin.time_s) for spin in spins]
    rows = zip(spins, true_hz, strict=True)
    return np.array([(s.time_s, s.frequency_hz - hz, s.frequency_sigma_hz, s.quality == "ok") for s, hz in rows])


def spin(seeds):
    rows = []
    for name, hours in (("default", 12), ("flight", 12), ("eventful", 24)):
        scenario = load_scenario() if name == "default" else load_scenario(name)
        with ProcessPoolExecutor() as pool:
            runs = [pool.submit(spin_errors, scenario, seed, 1 + seed % 4, hours) for seed in seeds(8)]
        time_s, error_hz, sigma_hz, ok = np.vstack([run.result() for run in runs]).T
        late = time_s > _SPIN_FROM_HOUR * 3600
        since_s = _since_a_frequency_step_s(scenario, time_s)
        sigmas, chosen = np.abs(error_hz / sigma_hz), late & (ok > 0) & (since_s > _UNSEEN_S)
        shares = [f"{share:.1%}" for share in (ok[late].mean(), np.mean(sigmas[chosen] <= 2))]
        unseen_s = since_s[(ok > 0) & (sigmas > 5) & (since_s <= _UNSEEN_S)].max(initial=0)
        worst = [f"{sigmas[chosen].max():.1f}σ", f"{unseen_s / 60:.0f} min"]
        rows.append([name, len(runs), format_hz(rms(error_hz[chosen])), *shares, *worst])
    columns = ["scenario", "runs", "rms error", "ok", "within 2σ", "worst", "longest that a step went unseen"]
    print_table("`spin` after six hours, but for the hour after a step in frequency", columns, rows)


def _since_a_frequency_step_s(scenario, time_s):
    steps_s = [-np.inf, *sorted(event.at_hours * 3600 for event in scenario.event if event.kind == "frequency_step")]
    return time_s - np.array(steps_s)[np.searchsorted(steps_s, time_s) - 1]


PARTS = (disturbed, limits, detection, quiet, aliased, eventful, whole_ranges, spin)
