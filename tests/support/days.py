"""One simulated day through both fits, judged against the truth."""

from typing import NamedTuple

from benchmarks.flights import sightings_of
from protocol.messages import FIT_STAGES
from spacecraft_sim.simulator import Simulator
from tests.support.batch import analyse, pipeline_for, standing_anomalies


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
    return Day(simulator.seed, results, *sightings_of(simulator, gyro, anomalies, hours))
