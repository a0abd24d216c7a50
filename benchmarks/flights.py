"""Flights with an update each orbit, as a station makes them, judged by what `ok` promises."""

from concurrent.futures import ProcessPoolExecutor
from itertools import groupby, islice, product
from typing import NamedTuple

import numpy as np

from benchmarks import rotors
from benchmarks.batch import fit_each_orbit, pipeline_for, standing_anomalies, timed_fit
from benchmarks.days import judged
from benchmarks.disturbed import rms
from benchmarks.table import print_table
from gpb.display.units import format_hz
from ground_station.estimators.series import LONGEST_BRIDGE_S
from ground_station.pipeline.orbits import orbit_end_sample, orbit_of
from protocol.instrument import GYROS, ORBIT_S, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import FIT_STAGES
from spacecraft_sim.scenario import ScheduleSettings, load_scenario
from spacecraft_sim.simulator import Simulator

LIVE, RECORDED = "live spin", "recorded spin"
_COUNTED_FROM_S = 6 * 3600  # for the share that is `ok`; the promises count from the start
_HIDDEN_HZ = 30e-9  # the most that a step too recent to show may leave
_RECENT_S = 1800  # of data
_RESPONSE_S, _RESPONSE_HZ = 300, 80e-9
_SIDE_S = 7200  # a step must be reported if the data go on for this long on each side of it
_COLD_EVERY = 5  # a cold update is slow, so only every fifth orbit has one


class Judged(NamedTuple):
    """One kind of result, with an entry for each."""

    time_s: np.ndarray  # since the flight began
    ok: np.ndarray
    error_hz: np.ndarray
    sigma_hz: np.ndarray
    is_beside_a_step: np.ndarray
    broken: np.ndarray  # it is `ok`, and further off than it may be


class Flight(NamedTuple):
    name: str
    results: dict  # `Judged`, for each fit stage and both spins
    due: list  # the sightings of the steps that have data on each side
    false: list  # standing anomalies that are no event's
    withdrawn: list
    lost_lock: bool


def fly(scenario, seed, gyro=1, hours=24, start_hours=0):
    """Judge every fit, recorded spin, live spin and anomaly of one gyroscope."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours, start_hours=start_hours)
    pipeline, results = pipeline_for(recording), {name: [] for name in (*FIT_STAGES, RECORDED, LIVE)}
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    pipeline.add(recording.ephemerides)
    for _, batch in groupby(packets, key=lambda packet: orbit_of(packet.start_sample)):
        pipeline.add(list(batch))
        results[LIVE] += pipeline.spins
        (outcome,) = pipeline.fit_job(afresh=False, survey=False).run()
        for fit in pipeline.accept([outcome]):
            results[fit.stage].append(fit)
        results[RECORDED] += outcome.spins
        results[LIVE] += pipeline.spins
        assert not pipeline.failures, pipeline.failures
    stretches_s = np.array([middle_time_s(packet.start_sample) for packet in packets])
    day = judged(simulator, gyro, [], standing_anomalies(pipeline), start_hours + hours)
    has_lock = [fit.decay_rate_hz_per_s is not None for fit in results["coherent"]]
    return Flight(
        f"seed {seed}, gyroscope {gyro}",
        {
            n: judge(simulator, gyro, stretches_s, own, start_hours * 3600, is_live=n == LIVE)
            for n, own in results.items()
        },
        [one for one in day.sightings if np.histogram(stretches_s, one.time_s + _SIDE_S * np.arange(-2, 3))[0].all()],
        day.unexplained,
        [anomaly for anomaly in pipeline.anomalies.values() if anomaly.withdrawn],
        has_lock != sorted(has_lock),
    )


def judge(simulator, gyro, stretches_s, results, start_s=0, *, is_live):
    rows = [(one.time_s, one.frequency_hz, one.frequency_sigma_hz, one.quality == "ok") for one in results]
    time_s, frequency_hz, sigma_hz, ok = np.reshape(rows, (-1, 4)).T
    error_hz = np.abs(frequency_hz - [simulator.true_frequency_hz(gyro, "coherent", at_s) for at_s in time_s])
    data_s = np.cumsum(np.diff(stretches_s, prepend=0).clip(max=LONGEST_BRIDGE_S))
    excused_hz = np.zeros(len(time_s))
    for step in simulator.events(gyro, stretches_s[-1]):
        since_s = np.interp(time_s, stretches_s, data_s) - np.interp(step.time_s, stretches_s, data_s)
        if step.kind in ("frequency_step", "decay_step", "clock_step"):
            excused_hz = np.maximum(excused_hz, _HIDDEN_HZ * (abs(since_s) < _RECENT_S))
        if step.kind == "frequency_step" and is_live:
            # A smaller step takes longer to move the phase as far.
            excused_hz[(since_s >= 0) & (since_s <= _RESPONSE_S * max(1, _RESPONSE_HZ / abs(step.size)))] = np.inf
    broken = (ok > 0) & (error_hz > np.maximum(5 * sigma_hz, excused_hz))
    return Judged(time_s - start_s, ok > 0, error_hz, sigma_hz, excused_hz > 0, broken)


def _result_columns(flights, name):
    every = Judged(*map(np.concatenate, zip(*(flight.results[name] for flight in flights), strict=True)))
    calm = every.ok & ~every.is_beside_a_step
    if not calm.any():
        return [len(every.ok), "0%", *"–" * 3, every.broken.sum()]
    sigmas, share = (every.error_hz / every.sigma_hz)[calm], every.ok[every.time_s > _COUNTED_FROM_S].mean()
    errors = [format_hz(rms(every.error_hz[calm])), f"{np.mean(sigmas <= 2):.1%}", f"{sigmas.max():.1f}σ"]
    return [len(every.ok), f"{share:.1%}", *errors, every.broken.sum()]


def _step_columns(flights):
    due = [sighting for flight in flights for sighting in flight.due]
    faults = np.sum([(len(flight.false), len(flight.withdrawn), flight.lost_lock) for flight in flights], axis=0)
    first_s = [np.min(fit.time_s[fit.ok], initial=np.inf) for fit in (one.results["coherent"] for one in flights)]
    first = [f"{time_s / 3600:.1f} h" for time_s in (np.median(first_s), max(first_s))]
    return [len(flights), len(due), sum(sighting.anomaly is not None for sighting in due), *faults, *first]


def _report(title, jobs_by_group):
    with ProcessPoolExecutor() as pool:
        runs = {group: [pool.submit(fly, *job) for job in jobs] for group, jobs in jobs_by_group.items()}
    groups = {group: [run.result() for run in own] for group, own in runs.items()}
    every = [flight for own in groups.values() for flight in own]
    groups |= {"all": every} if len(groups) > 1 else {}
    rows = [[name, group, *_result_columns(groups[group], name)] for name, group in product(every[0].results, groups)]
    print_table(title, ["", "", "results", "ok", "rms error", "within 2σ", "worst", "broken promises"], rows)
    columns = ["", "flights", "steps", "reported", "false", "withdrawn", "lost lock", "first ok fit", "at the latest"]
    print_table(f"{title}: steps", columns, [[group, *_step_columns(own)] for group, own in groups.items()])
    for flight in every:
        faults = [f"missed {one.kind} at {one.time_s / 3600:.2f} h" for one in flight.due if not one.anomaly]
        faults += [f"false {one.kind} at {one.latest_s / 3600:.2f} h" for one in flight.false]
        faults += [f"withdrew {one.kind} at {one.latest_s / 3600:.2f} h" for one in flight.withdrawn]
        for name, own in flight.results.items():
            faults += [f"{name} broke its promise at {time_s / 3600:.2f} h" for time_s in own.time_s[own.broken][:1]]
        if faults or flight.lost_lock:
            print(f"{flight.name}:", ", ".join(faults + ["lost lock"] * flight.lost_lock))


def missions(seeds):
    jobs = {f"gyroscope {gyro}": [(load_scenario("eventful"), seed, gyro, 120) for seed in seeds(2)] for gyro in GYROS}
    _report("Five days of `eventful`", jobs)


def stepping(seed):
    """An `eventful` rotor with four steps. Every other one is in the last five minutes of an orbit's frames."""
    random, events = np.random.default_rng([seed, 41]), []
    for count, orbit in enumerate((5, 8, 11, 14), seed):
        time_s = orbit_end_sample(orbit) / SAMPLE_RATE_HZ - random.uniform(0, ORBIT_S if count % 2 else 300)
        size_hz = random.choice([-1, 1]) * np.exp(random.uniform(np.log(30e-9), np.log(1e-6)))
        events.append((time_s / 3600, "frequency_step", size_hz))
    return rotors.disturbed(rotors.eventful(seed), events=events)


def steps(seeds):
    _report(
        "Four steps in frequency a day", {"`eventful` rotors": [(stepping(one), one, 1, 26.7) for one in seeds(50)]}
    )


def repeating(seed):
    """A `flight` rotor with two to ten steps of 50 nHz, an hour or more apart. For even seeds that is whole laps."""
    random, rotor = np.random.default_rng([seed, 42]), rotors.flight(seed)
    apart_hours, lap_hours = np.exp(random.uniform(0, np.log(6))), 1 / rotor.gyro[0].polhode_frequency_hz / 3600
    apart_hours = apart_hours if seed % 2 else np.ceil(apart_hours / lap_hours) * lap_hours
    hours = random.uniform(6, 8) + apart_hours * np.arange(random.integers(2, 11))
    return rotors.disturbed(rotor, events=[(at_hours, "frequency_step", 50e-9) for at_hours in hours[hours < 24]])


def like_steps(seeds):
    _report("Like steps", {"`flight` rotors": [(repeating(seed), seed, 1, 28.3) for seed in seeds(24)]})


def false_alarms(seeds):
    jobs = [(load_scenario("flight"), seed, (2, 1, 2, 3, 2, 4)[seed % 6]) for seed in seeds(60)]
    _report(
        "`flight`, with no events", {f"gyroscope {gyro}": [one for one in jobs if one[2] == gyro] for gyro in GYROS}
    )


def faint(seeds):
    """Each group has seeds of its own."""
    count, jobs = len(seeds(4)), {}
    each = iter(range(seeds(4)[0], seeds(4)[0] + 7 * count))
    for gamma_deg in (1e-4, 1e-3, 0.01, 0.1, 1):
        own = islice(each, count)
        jobs[f"γ = {gamma_deg}°"] = [(rotors.flight(seed, gamma_min_deg=gamma_deg), seed, 1, 12) for seed in own]
    unbroken = load_scenario("flight").model_copy(update={"schedule": ScheduleSettings()})  # a gap would pass for delay
    for hours in (12_000, 24_000):
        own = islice(each, count)
        jobs[f"`flight` from hour {hours}"] = [(unbroken, one, 1 + one % 4, 12, hours) for one in own]
    _report("Faint polhodes", jobs)


def _warm_and_cold_seconds(seed, gyro):
    """Return pairs of processor times: an orbit's update, and a fit of the same data from nothing."""
    recording = Simulator(load_scenario("eventful"), seed).recording(gyro, 24)
    pipeline = pipeline_for(recording)
    sampled = islice(fit_each_orbit(recording, pipeline), _COLD_EVERY - 1, None, _COLD_EVERY)
    return [(warm_s, timed_fit(pipeline, afresh=True)[0]) for warm_s, _ in sampled]


def update_cost(seeds):
    with ProcessPoolExecutor() as pool:
        runs = {gyro: [pool.submit(_warm_and_cold_seconds, seed, gyro) for seed in seeds(1)] for gyro in GYROS}
    groups = {f"gyroscope {gyro}": [pair for run in own for pair in run.result()] for gyro, own in runs.items()}
    rows = []
    for name, pairs in (groups | {"all": np.concatenate(list(groups.values()))}).items():
        warm_s, cold_s = np.mean(pairs, axis=0)
        rows.append([name, len(pairs), f"{warm_s:.2f} s", f"{cold_s:.2f} s", f"{warm_s / cold_s:.2f}"])
    columns = ["", "updates", "mean warm update", "mean cold update", "ratio"]
    print_table("Processor time, over a day of `eventful`", columns, rows)


PARTS = (missions, steps, like_steps, false_alarms, faint, update_cost)
