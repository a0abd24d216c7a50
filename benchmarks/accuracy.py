"""Every stage against the truth, over populations of simulated rotors.

python -m benchmarks.accuracy [part ...] [--count N] [--first-seed N]
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks import FIRST_SEED, disturbed, flights, rotors, signals, surveys
from benchmarks.batch import analyse, pipeline_for
from benchmarks.bounds import Bounds
from benchmarks.disturbed import rms
from benchmarks.table import print_table
from gpb.display.units import format_hz
from protocol.instrument import YEAR_S
from protocol.messages import FIT_STAGES, STAGES
from spacecraft_sim.scenario import ScheduleSettings, load_scenario
from spacecraft_sim.simulator import Simulator

WRONG_MINIMUM_HZ = 100e-9  # false minima are microhertz away


class Outcome(NamedTuple):
    window: str
    last: dict  # stage: rows of error, sigma, bound and worst error across the span, for the ok estimates
    asked: dict  # stage: how many estimates there were, ok or not
    early: dict  # fit stage: rows of error and sigma, for every ok fit during the run


def run_rotor(scenario, seed, gyro=1, hours=24, refit_hours=4):
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)
    bounds, by_stage = Bounds(simulator, recording), defaultdict(list)
    for estimate in analyse(recording, pipeline_for(recording), refit_hours=refit_hours):
        by_stage[estimate.stage].append(estimate)

    def error_hz(e, time_s):
        stated_hz = e.frequency_hz - (e.decay_rate_hz_per_s or 0) * (time_s - e.time_s)
        return stated_hz - simulator.true_frequency_hz(gyro, e.stage, time_s)

    def row(e):
        error = error_hz(e, e.time_s)
        if e.stage not in FIT_STAGES:
            return error, e.frequency_sigma_hz, bounds.point_hz(e.stage, e.time_s), abs(error)
        worst = max(abs(error_hz(e, e.time_s - part * e.span_s)) for part in (0, 0.5, 1))
        return error, e.frequency_sigma_hz, bounds.fit_hz(e.stage, e.time_s), worst

    judged = {stage: by_stage[stage][-1:] if stage in FIT_STAGES else by_stage[stage] for stage in STAGES}
    return Outcome(
        recording.window,
        {stage: [row(e) for e in estimates if e.quality == "ok"] for stage, estimates in judged.items()},
        {stage: len(estimates) for stage, estimates in judged.items()},
        {
            s: [(error_hz(e, e.time_s), e.frequency_sigma_hz) for e in by_stage[s] if e.quality == "ok"]
            for s in FIT_STAGES
        },
    )


def run_all(jobs):
    with ProcessPoolExecutor() as pool:
        return [future.result() for future in [pool.submit(run_rotor, *job) for job in jobs]]


def summary(outcomes, stage):
    rows = [row for outcome in outcomes for row in outcome.last[stage]]
    asked = sum(outcome.asked[stage] for outcome in outcomes)
    if not rows:
        return ["0%" if asked else "–", *"–" * 6]
    error, sigma, bound, worst = np.array(rows).T
    return [
        f"{len(rows) / asked:.1%}",
        format_hz(np.median([rms(np.array(o.last[stage])[:, 0]) for o in outcomes if o.last[stage]])),
        format_hz(rms(error)),
        format_hz(worst.max()),
        f"{rms(error) / rms(bound):.2f}",
        f"{np.mean(np.abs(error) <= 2 * sigma):.1%}",
        f"{rms(sigma) / rms(error):.2f}",
    ]


def during_run(outcomes, stage):
    error, sigma = np.array([row for outcome in outcomes for row in outcome.early[stage]]).reshape(-1, 2).T
    if not len(error):
        return "none ok"
    wrong = np.count_nonzero(np.abs(error) > WRONG_MINIMUM_HZ)
    covered = np.mean(np.abs(error) <= 2 * sigma)
    return f"{len(error)} ok, {wrong} wrong, worst {format_hz(np.abs(error).max())}, {covered:.0%} within 2σ"


COLUMNS = ["ok", "median rotor", "rms error", "worst", "rms ÷ bound", "within 2σ", "rms σ ÷ rms error"]


def report(title, outcomes, windows=("hann", "none")):
    rows = [
        [f"`{stage}`", " or ".join(group), *summary([o for o in outcomes if o.window in group], stage)]
        for stage in STAGES
        for group in ([[w] for w in windows] if title.startswith("Rigid") else [windows])
    ]
    print_table(f"{title}, {len(outcomes)} runs", ["stage", "window", *COLUMNS], rows)
    for stage in FIT_STAGES:
        print(f"{stage} during the runs: {during_run(outcomes, stage)}")


def rigid(seeds):
    report("Rigid rotors", run_all((rotors.rigid(seed), seed) for seed in seeds(100)))


def flight(seeds):
    report("Flight-like rotors", run_all((rotors.flight(seed), seed, 1, 24, 6) for seed in seeds(40)))
    outcomes = run_all((rotors.flight(seed), seed, 1, 240, 12) for seed in seeds(40)[:4])
    for stage in FIT_STAGES:
        print(f"{stage} over ten days with gaps, {len(outcomes)} runs: {during_run(outcomes, stage)}")


def paper(seeds):
    jobs = [(load_scenario(), seed, gyro, 24, None) for seed in seeds(20) for gyro in (1, 2, 3, 4)]
    report("The default scenario", run_all(jobs), windows=["hann"])


def hard(seeds):
    cases = {}
    for name, changes in rotors.HARD.items():
        chosen = rotors.fading_seeds(len(seeds(4)), seeds(4)[0]) if "fades" in name else seeds(4)
        cases[name] = [(rotors.rigid(seed, **changes), seed) for seed in chosen]
        if "orbit" in name:
            frames_only = {"schedule": ScheduleSettings(snapshots=False)}
            cases[f"{name}, frames only"] = [(s.model_copy(update=frames_only), seed) for s, seed in cases[name]]
    cases["two hours of data"] = [(rotors.rigid(seed), seed, 1, 2, 1) for seed in seeds(40)]
    rows = []
    for name, jobs in cases.items():
        outcomes = run_all(jobs)
        final = [[summary(outcomes, stage)[column] for column in (0, 3)] for stage in FIT_STAGES[::-1]]
        early = [abs(error) for outcome in outcomes for stage in FIT_STAGES for error, _ in outcome.early[stage]]
        rows.append(
            [name, len(jobs), *final[0], *final[1], f"{sum(e > WRONG_MINIMUM_HZ for e in early)} of {len(early)}"]
        )
    columns = ["case", "runs", "`coherent` ok", "worst", "`nelder_mead` ok", "worst", "ok fits on a wrong minimum"]
    print_table("Hard cases", columns, rows)


def spindown(seeds):
    simulator = Simulator(load_scenario("flight"), seeds(1)[0])
    recording = simulator.recording(4, 120 * 24)
    estimates = analyse(recording, pipeline_for(recording), refit_hours=24)
    fits = [e for e in estimates if e.stage == "coherent"]
    time_s, frequency_hz = np.array([(e.time_s, e.frequency_hz) for e in fits if e.quality == "ok"]).T
    errors_hz = frequency_hz - [simulator.true_frequency_hz(4, "coherent", t) for t in time_s]
    decay = -np.polyfit(time_s, frequency_hz - frequency_hz[0], 1)[0]
    print(
        f"\nGyroscope 4, 120 flight days: {len(time_s)} of {len(fits)} daily fits ok, rms {format_hz(rms(errors_hz))}"
    )
    print(f"decay {decay * 1e9:.5f} nHz/s, characteristic time {frequency_hz[0] / decay / YEAR_S:,.0f} years")


def main():
    parts = {
        part.__name__: part
        for part in (
            rigid,
            hard,
            flight,
            paper,
            spindown,
            *disturbed.PARTS,
            *flights.PARTS,
            surveys.flux,
            surveys.warm_survey,
            signals.signals,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--count", type=int, help="rotors in each population")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {min(unknown)!r}")
    for name in options.parts or parts:
        parts[name](lambda usual: range(options.first_seed, options.first_seed + (options.count or usual)))


if __name__ == "__main__":
    main()
