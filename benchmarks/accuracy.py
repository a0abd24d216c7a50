"""Every stage against the truth, over populations of simulated rotors.

python -m benchmarks.accuracy [part ...] [--count N] [--first-seed N]
"""

import argparse
from functools import partial
from itertools import count, islice

import numpy as np

from benchmarks import FIRST_SEED, disturbances, ranges, rotors, signals, surveys
from benchmarks.flights import fly
from gpb.display.terminal import print_table
from gpb.study import Scores, score
from gpb.study.runs import run_each
from gpb.study.scores import SUMMARY_COLUMNS
from protocol.instrument import GYROS
from spacecraft_sim.scenario import ScheduleSettings, load_scenario


def study(scenario, usual, seeds):
    scores = score(scenario, seeds(usual))
    print_table(SUMMARY_COLUMNS, scores.summary())
    print(*scores.failures, sep="\n")


def flights(jobs_of, usual, seeds):
    """Each function gives the arguments of `fly` for a seed. It has seeds of its own, so no rotor counts twice."""
    flown = run_each(fly, [job_of(seed) for job_of in jobs_of for seed in seeds(usual)])
    print_table(SUMMARY_COLUMNS, Scores.joined([flight.scores() for flight in flown]).summary())
    for name in flown[0].results:
        ok = np.concatenate([(own := flight.results[name]).ok[own.time_s > 6 * 3600] for flight in flown])
        print(f"{name}: {ok.mean():.1%} ok from the sixth hour on, with those beside a step")
    due = [sighting for flight in flown for sighting in flight.due]
    found, sized = sum(one.anomaly is not None for one in due), sum(one.relative_error <= 0.1 for one in due)
    print(f"{len(flown)} flights. Of {len(due)} steps, {found} were reported, and {sized} sized to 10%.")
    print(*(f"{flight.name}: {', '.join(faults)}" for flight in flown if (faults := flight.faults())), sep="\n")


def of(population, hours=24):
    return lambda seed: (population(seed), seed, 1, hours)


def _late_in_the_flight(hours):
    unbroken = load_scenario("flight").model_copy(update={"schedule": ScheduleSettings()})  # a gap would pass for delay
    return lambda seed: (unbroken, seed, 1 + seed % 4, 12, hours)


_FAINT = [of(partial(rotors.flight, gamma_min_deg=gamma_deg), 12) for gamma_deg in (1e-4, 1e-3, 0.01, 0.1, 1)]
PARTS = {
    "default": partial(study, "default", 4),
    "rigid": partial(
        study, lambda seed: rotors.rigid(seed, gamma_min_deg=rotors.draw_gyro(seed, 30)["gamma_min_deg"]), 40
    ),
    "flight": partial(study, rotors.flight, 20),
    "aliased": partial(study, rotors.aliased, 8),
    "whole_ranges": partial(study, ranges.draw_scenario, 24),
    "missions": partial(flights, [lambda seed, gyro=gyro: ("eventful", seed, gyro, 120) for gyro in GYROS], 1),
    "steps": partial(flights, [of(disturbances.stepping, 26.7)], 50),
    "like_steps": partial(flights, [of(disturbances.repeating, 28.3)], 20),
    "false_alarms": partial(flights, [lambda seed: ("flight", seed, (2, 1, 2, 3, 2, 4)[seed % 6])], 60),
    "faint": partial(flights, [*_FAINT, *map(_late_in_the_flight, (12_000, 24_000))], 4),
    "disturbed": partial(flights, [*map(of, [*disturbances.POPULATIONS, *[disturbances.mixture] * 4])], 2),
    "detection": partial(flights, [of(disturbances.small_steps)], 24),
    "flux": surveys.flux,
    "signals": signals.signals,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--count", type=int, help="rotors in each population")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {min(unknown)!r}")
    unused = count(options.first_seed)
    for name in options.parts or PARTS:
        print(f"\n### {name}", flush=True)
        PARTS[name](lambda usual: list(islice(unused, options.count or usual)))


if __name__ == "__main__":
    main()
