"""The accuracy benchmark's parts for days that are not ideal. `benchmarks.accuracy` runs them."""

import numpy as np

from benchmarks import disturbances, ranges, rotors
from benchmarks.days import run_days
from benchmarks.table import print_table
from gpb.display.units import format_hz

_GOAL_HZ = 30e-9
_SIZED_TO = 0.1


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


PARTS = (disturbed, limits, detection, quiet, aliased, eventful, whole_ranges)
