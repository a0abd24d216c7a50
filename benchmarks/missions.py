"""The accuracy benchmark's parts for `eventful` missions with a fit each orbit. `benchmarks.accuracy` runs them."""

from concurrent.futures import ProcessPoolExecutor
from itertools import dropwhile, islice, product
from typing import NamedTuple

import numpy as np

from benchmarks.batch import fit_each_orbit, pipeline_for, standing_anomalies, timed_fit
from benchmarks.days import Result, judged
from benchmarks.disturbed import rms
from benchmarks.table import print_table
from gpb.display.units import format_hz
from protocol.instrument import GYROS, SAMPLE_RATE_HZ
from protocol.messages import FIT_STAGES
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator

_MISSION_HOURS = 120
_TIMED_HOURS, _COLD_EVERY = 24, 5  # a cold update is slow, so only every fifth orbit has one
_UNSEEN_S = 1800  # a step may take this long to show
_SIDE_S = 7200  # a step must be reported if the data go on for this long on each side of it


class Mission(NamedTuple):
    name: str
    gyro: int
    fits: dict  # by stage, each fit since the first that was `ok`: its result, and whether a step had just come
    due: list  # the sightings of the steps that have data on each side
    reported: int  # anomalies left standing
    false: list
    withdrawn: int


def fly(scenario, seed, gyro, hours=_MISSION_HOURS):
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)
    pipeline = pipeline_for(recording)
    updates = [estimates for _, estimates in fit_each_orbit(recording, pipeline)]
    updates = list(dropwhile(lambda update: not any(e.quality == "ok" for e in update), updates))
    standing = standing_anomalies(pipeline)
    day = judged(simulator, gyro, [], standing, hours)

    def outcome(estimate):
        return Result.of(estimate, simulator), any(0 <= estimate.time_s - s.time_s < _UNSEEN_S for s in day.sightings)

    time_s = np.array([packet.start_sample for packet in (*recording.frames, *recording.snapshots)]) / SAMPLE_RATE_HZ

    def has_data_on_each_side(sighting):
        """Some lie within two hours of it, and some in the two hours beyond, before it and after it."""
        return np.histogram(time_s, sighting.time_s + _SIDE_S * np.arange(-2, 3))[0].all()

    fits = {stage: [outcome(e) for update in updates for e in update if e.stage == stage] for stage in FIT_STAGES}
    due, withdrawn = list(filter(has_data_on_each_side, day.sightings)), len(pipeline.anomalies) - len(standing)
    return Mission(f"seed {seed}, gyroscope {gyro}", gyro, fits, due, len(standing), day.unexplained, withdrawn)


def _fit_columns(missions, stage):
    fits = [fit for mission in missions for fit in mission.fits[stage]]
    judged_fits = [result for result, is_just_after_a_step in fits if result.ok and not is_just_after_a_step]
    return [
        len(fits),
        f"{np.mean([result.ok for result, _ in fits]):.1%}",
        format_hz(rms([result.error_hz for result in judged_fits])),
        f"{np.mean([result.sigmas <= 2 for result, _ in fits if result.ok]):.1%}",
        f"{max(result.sigmas for result in judged_fits):.1f}σ",
    ]


def _step_columns(missions):
    due = [sighting for mission in missions for sighting in mission.due]
    counts = [
        sum(m.reported for m in missions),
        sum(len(m.false) for m in missions),
        sum(m.withdrawn for m in missions),
    ]
    return [len(due), sum(sighting.anomaly is not None for sighting in due), *counts]


def missions(seeds):
    with ProcessPoolExecutor() as pool:
        flights = [pool.submit(fly, load_scenario("eventful"), *each) for each in product(seeds(2), GYROS)]
    flown = [flight.result() for flight in flights]
    groups = {f"gyroscope {gyro}": [one for one in flown if one.gyro == gyro] for gyro in GYROS} | {"all": flown}
    title = f"{len(flown) * _MISSION_HOURS / 24:g} gyroscope-days of `eventful`"
    for stage in FIT_STAGES:
        rows = [[name, *_fit_columns(group, stage)] for name, group in groups.items()]
        print_table(f"{title}: `{stage}`", ["", "updates", "ok", "rms error", "within 2σ", "worst"], rows)
    rows = [[name, *_step_columns(group)] for name, group in groups.items()]
    print_table(f"{title}: steps", ["", "steps", "reported", "anomalies standing", "false", "withdrawn"], rows)
    for mission in flown:
        missed = [(s.kind, round(s.time_s / 3600, 2)) for s in mission.due if not s.anomaly]
        false = [(a.kind, round(a.earliest_s / 3600, 2), round(a.latest_s / 3600, 2)) for a in mission.false]
        print(f"{mission.name}: missed {missed}, false {false}")


def _warm_and_cold_seconds(seed, gyro, hours):
    """Return pairs of processor times: an orbit's update, and a fit of the same data from nothing."""
    recording = Simulator(load_scenario("eventful"), seed).recording(gyro, hours)
    pipeline = pipeline_for(recording)
    sampled = islice(fit_each_orbit(recording, pipeline), _COLD_EVERY - 1, None, _COLD_EVERY)
    return [(warm_s, timed_fit(pipeline, afresh=True)[0]) for warm_s, _ in sampled]


def update_cost(seeds, hours=_TIMED_HOURS):
    with ProcessPoolExecutor() as pool:
        runs = {gyro: [pool.submit(_warm_and_cold_seconds, seed, gyro, hours) for seed in seeds(1)] for gyro in GYROS}
    groups = {f"gyroscope {gyro}": [pair for run in own for pair in run.result()] for gyro, own in runs.items()}
    rows = []
    for name, pairs in (groups | {"all": np.concatenate(list(groups.values()))}).items():
        warm_s, cold_s = np.mean(pairs, axis=0)
        rows.append([name, len(pairs), f"{warm_s:.2f} s", f"{cold_s:.2f} s", f"{warm_s / cold_s:.2f}"])
    columns = ["", "updates", "mean warm update", "mean cold update", "ratio"]
    print_table(f"Processor time, over {hours} hours of `eventful`", columns, rows)


PARTS = (missions, update_cost)
