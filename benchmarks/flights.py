"""Flights with an update each orbit, as a station makes them, judged by what `ok` promises."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpb.study import Scores
from ground_station.estimators.series import LONGEST_BRIDGE_S
from ground_station.pipeline import Pipeline
from ground_station.pipeline.orbits import orbit_of
from protocol.instrument import middle_time_s
from protocol.messages import FIT_STAGES
from spacecraft_sim.simulator import Simulator

LIVE, RECORDED = "live spin", "recorded spin"
_HIDDEN_HZ = 30e-9  # the most that a step too recent to show may leave
_RECENT_S = 1800  # of data
_RESPONSE_S, _RESPONSE_HZ = 300, 80e-9
_SIDE_S = 7200  # a step must be reported if the data go on for this long on each side of it
REPORTED_AS = {"clock_step": "phase_step", "flux_move": "flux_change"}


class Sighting(NamedTuple):
    """One true event, and the anomaly of the right kind whose interval holds it, if there is one."""

    kind: str
    time_s: float
    size: float
    anomaly: object

    @property
    def relative_error(self):
        return abs(self.anomaly.size / self.size - 1) if self.anomaly else math.inf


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

    def scores(self):
        """Return the results, less those beside a step."""
        rows = [
            (0, 0, name, time_s, error_hz, sigma_hz, "ok" if ok else "provisional")
            for name, own in self.results.items()
            for time_s, ok, error_hz, sigma_hz, is_beside_a_step, _ in zip(*own, strict=True)
            if not is_beside_a_step
        ]
        return Scores(rows)

    def faults(self):
        faults = [f"missed {one.kind} at {one.time_s / 3600:.2f} h" for one in self.due if not one.anomaly]
        faults += [f"false {one.kind} at {one.latest_s / 3600:.2f} h" for one in self.false]
        faults += [f"withdrew {one.kind} at {one.latest_s / 3600:.2f} h" for one in self.withdrawn]
        faults += [f"{own.broken.sum()} wrong of {name}" for name, own in self.results.items() if own.broken.any()]
        return faults + ["lost lock"] * self.lost_lock


def fly(scenario, seed, gyro=1, hours=24, start_hours=0):
    """Judge every fit, recorded spin, live spin and anomaly of one gyroscope."""
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours, start_hours=start_hours)
    pipeline, results = (
        Pipeline(recording.craft, recording.run, gyro),
        {name: [] for name in (*FIT_STAGES, RECORDED, LIVE)},
    )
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
    standing = [anomaly for anomaly in pipeline.anomalies.values() if not anomaly.withdrawn]
    sightings, false = sightings_of(simulator, gyro, standing, start_hours + hours)
    has_lock = [fit.decay_rate_hz_per_s is not None for fit in results["coherent"]]
    return Flight(
        f"seed {seed}, gyroscope {gyro}",
        {
            n: judge(simulator, gyro, stretches_s, own, start_hours * 3600, is_live=n == LIVE)
            for n, own in results.items()
        },
        [one for one in sightings if np.histogram(stretches_s, one.time_s + _SIDE_S * np.arange(-2, 3))[0].all()],
        false,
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


def sightings_of(simulator, gyro, anomalies, hours):
    """Return a sighting of each true event, and the anomalies that are no event's."""
    sightings = []
    for event in simulator.events(gyro, hours * 3600):
        kind = REPORTED_AS.get(event.kind, event.kind)
        found = next((a for a in anomalies if a.kind == kind and a.earliest_s <= event.time_s <= a.latest_s), None)
        anomalies = [anomaly for anomaly in anomalies if anomaly is not found]
        sightings.append(Sighting(event.kind, event.time_s, _reported_size(simulator, gyro, event), found))
    return sightings, anomalies


def _reported_size(simulator, gyro, event):
    if event.kind == "flux_move":
        return simulator.waveform_change(gyro, event)
    if event.kind == "clock_step":
        cycles = event.size * simulator.true_frequency_hz(gyro, "coherent", event.time_s)
        return cycles - round(cycles)
    return event.size
