"""What `ok` promises just after a step in frequency. `benchmarks.accuracy` runs it."""

from concurrent.futures import ProcessPoolExecutor
from itertools import groupby
from typing import NamedTuple

import numpy as np

from benchmarks import rotors
from benchmarks.batch import pipeline_for
from benchmarks.table import print_table
from gpb.display.units import format_hz
from ground_station.estimators.series import LONGEST_BRIDGE_S
from ground_station.pipeline.orbits import orbit_end_sample, orbit_of
from protocol.instrument import ORBIT_S, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import FIT_STAGES
from spacecraft_sim.simulator import Simulator

LIVE, RECORDED = "live spin", "recorded spin"
_STEP_ORBITS = (5, 8, 11, 14)
_SIZES_HZ = (30e-9, 1e-6)
_HIDDEN_HZ = 30e-9  # the most that a step too recent to show may leave
_RECENT_S = 1800  # of data
_RESPONSE_S, _RESPONSE_HZ = 300, 80e-9


class Judged(NamedTuple):
    """One kind of result, with an entry for each."""

    time_s: np.ndarray
    ok: np.ndarray
    error_hz: np.ndarray
    broken: np.ndarray  # it is `ok`, and further off than it may be


def stepping(seed):
    """An `eventful` rotor with four steps. Every other one is in the last five minutes of an orbit's frames."""
    random, events = np.random.default_rng([seed, 41]), []
    for count, orbit in enumerate(_STEP_ORBITS, seed):
        time_s = orbit_end_sample(orbit) / SAMPLE_RATE_HZ - random.uniform(0, ORBIT_S if count % 2 else 300)
        size_hz = random.choice([-1, 1]) * np.exp(random.uniform(*np.log(_SIZES_HZ)))
        events.append((time_s / 3600, "frequency_step", size_hz))
    return rotors.disturbed(rotors.eventful(seed), events=events)


def fly(scenario, seed, gyro=1, hours=26.7):
    """Judge every fit, recorded spin and live spin of a flight with an update each orbit."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)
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
    return {name: judge(simulator, gyro, stretches_s, own, is_live=name == LIVE) for name, own in results.items()}


def judge(simulator, gyro, stretches_s, results, *, is_live):
    rows = [(one.time_s, one.frequency_hz, one.frequency_sigma_hz, one.quality == "ok") for one in results]
    time_s, frequency_hz, sigma_hz, ok = np.reshape(rows, (-1, 4)).T
    error_hz = np.abs(frequency_hz - [simulator.true_frequency_hz(gyro, "coherent", at_s) for at_s in time_s])
    data_s = np.cumsum(np.diff(stretches_s, prepend=0).clip(max=LONGEST_BRIDGE_S))
    allowed_hz = 5 * sigma_hz
    for step in simulator.events(gyro, stretches_s[-1]):
        since_s = np.interp(time_s, stretches_s, data_s) - np.interp(step.time_s, stretches_s, data_s)
        if step.kind in ("frequency_step", "decay_step"):
            allowed_hz[abs(since_s) < _RECENT_S] = allowed_hz[abs(since_s) < _RECENT_S].clip(min=_HIDDEN_HZ)
        if step.kind == "frequency_step" and is_live:
            # A smaller step takes longer to move the phase as far.
            allowed_hz[(since_s >= 0) & (since_s <= _RESPONSE_S * max(1, _RESPONSE_HZ / abs(step.size)))] = np.inf
    return Judged(time_s, ok > 0, error_hz, (ok > 0) & (error_hz > allowed_hz))


def steps(seeds):
    with ProcessPoolExecutor() as pool:
        runs = {seed: pool.submit(fly, stepping(seed), seed) for seed in seeds(50)}
    rows = []
    for name in (*FIT_STAGES, RECORDED, LIVE):
        flown = {seed: run.result()[name] for seed, run in runs.items()}
        _, ok, error_hz, broken = map(np.concatenate, zip(*flown.values(), strict=True))
        at_fault = [seed for seed, one in flown.items() if one.broken.any()]
        rows.append([name, len(ok), f"{ok.mean():.1%}", format_hz(error_hz[ok].max(initial=0)), broken.sum(), at_fault])
    columns = ["", "results", "ok", "worst that is ok", "broken promises", "their seeds"]
    print_table(f"{len(runs) * len(_STEP_ORBITS)} steps in frequency, with no time left out", columns, rows)
