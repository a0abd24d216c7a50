"""One simulated day through both fits, judged against the truth."""

import math
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from benchmarks.batch import analyse, pipeline_for, standing_anomalies
from protocol.messages import FIT_STAGES
from spacecraft_sim.simulator import Simulator

REPORTED_AS = {"clock_step": "phase_step", "flux_move": "flux_change"}


class Result(NamedTuple):
    reason: str | None
    error_hz: float
    sigma_hz: float

    @classmethod
    def of(cls, estimate, simulator):
        true_hz = simulator.true_frequency_hz(estimate.gyro, estimate.stage, estimate.time_s)
        return cls(estimate.reason, estimate.frequency_hz - true_hz, estimate.frequency_sigma_hz)

    @property
    def ok(self):
        return self.reason is None

    @property
    def sigmas(self):
        return abs(self.error_hz) / self.sigma_hz


class Sighting(NamedTuple):
    """One true event, and the anomaly of the right kind whose interval holds it, if there is one."""

    kind: str
    time_s: float
    size: float
    anomaly: object

    @property
    def relative_error(self):
        return abs(self.anomaly.size / self.size - 1) if self.anomaly else math.inf


class Day(NamedTuple):
    seed: int
    fits: dict  # by stage; a stage that gave no estimate is absent
    sightings: list
    unexplained: list  # anomalies that are no event's


def run_day(scenario, seed, hours=24):
    simulator, gyro = Simulator(scenario, seed), scenario.gyro[0].number
    recording = simulator.recording(gyro, hours)
    pipeline = pipeline_for(recording)
    fits = [estimate for estimate in analyse(recording, pipeline) if estimate.stage in FIT_STAGES]
    assert not pipeline.failures, (seed, pipeline.failures)
    return judged(simulator, gyro, fits, standing_anomalies(pipeline), hours)


def judged(simulator, gyro, fits, anomalies, hours=24):
    results = {fit.stage: Result.of(fit, simulator) for fit in fits}
    sightings = []
    for event in simulator.events(gyro, hours * 3600):
        kind = REPORTED_AS.get(event.kind, event.kind)
        found = next((a for a in anomalies if a.kind == kind and a.earliest_s <= event.time_s <= a.latest_s), None)
        anomalies = [anomaly for anomaly in anomalies if anomaly is not found]
        sightings.append(Sighting(event.kind, event.time_s, _reported_size(simulator, gyro, event), found))
    return Day(simulator.seed, results, sightings, anomalies)


def _reported_size(simulator, gyro, event):
    if event.kind == "flux_move":
        return simulator.waveform_change(gyro, event)
    if event.kind == "clock_step":
        cycles = event.size * simulator.true_frequency_hz(gyro, "coherent", event.time_s)
        return cycles - round(cycles)
    return event.size


def run_days(jobs):
    with ProcessPoolExecutor() as pool:
        return [future.result() for future in [pool.submit(run_day, *job) for job in jobs]]
