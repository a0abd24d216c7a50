"""What an undisturbed run gives, to hold a disturbed one against."""

from functools import cache

import pytest

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.offline import Analysis
from protocol.messages import FIT_STAGES, STAGES, FluxMap, MeasuredPolhode
from protocol.packets import encode
from protocol.streams import streams_of
from spacecraft_sim.scenario import Scenario, load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.batch import analyse, pipeline_for

ROUNDING_HZ = 1e-12  # sums come out differently in their last bits when the packets come in other batches


def simulated(scenario="default", seed=0, gyro=1, hours=24):
    return _simulated(_content(scenario), seed, gyro, hours)


def _content(scenario):
    """To cache by, since many tests write the same scenario to files of their own."""
    return load_scenario(scenario).model_dump_json()


@cache
def _simulated(content, seed, gyro, hours):
    simulator = Simulator(Scenario.model_validate_json(content), seed)
    return simulator, simulator.recording(gyro, hours)


@cache
def _undisturbed_estimates(content, seed, gyro, hours):
    return offline_estimates(_simulated(content, seed, gyro, hours)[1])


def last_estimates(recording):
    """From one cold fit."""
    return {estimate.stage: estimate for estimate in analyse(recording, pipeline_for(recording))}


def offline_estimates(recording):
    """The last of each stage, as `gpb analyze` gives them."""
    return {estimate.stage: estimate for estimate in Analysis(recording).estimates()}


def offline_record(recording, cadence=None, failing=()):
    """What `gpb analyze` finds, in the form of `archived_record`."""
    analysis = Analysis(recording, cadence)
    fits = {(fit.time_s, fit.stage): fit for fit in analysis.estimates() if fit.stage in FIT_STAGES}
    assert list(analysis.failures) == list(failing)
    return {
        "fits": [fits[key] for key in sorted(fits)],
        "anomalies": sorted(analysis.pipeline.anomalies.values(), key=lambda anomaly: anomaly.id),
        "spins": analysis.spins,
        "polhodes": analysis.polhodes,
        "flux_maps": analysis.flux_maps,
    }


def archived_record(archive, gyro=1):
    key = archive.runs()[-1]
    return {
        "fits": [estimate for estimate in archive.estimates(key, gyro) if estimate.stage in FIT_STAGES],
        "anomalies": sorted(archive.anomalies(key, gyro), key=lambda anomaly: anomaly.id),
        "spins": list(archive.spins(key, gyro)),
        "polhodes": list(archive.surveys(key, gyro, MeasuredPolhode)),
        "flux_maps": list(archive.surveys(key, gyro, FluxMap)),
    }


def assert_same_record(actual, expected):
    """To the last bit. A whole record is too long for pytest to print."""
    for series, messages in expected.items():
        assert len(actual[series]) == len(messages), series
        for ours, theirs in zip(actual[series], messages, strict=True):
            assert ours == theirs, series


def assert_same_estimate(actual, expected):
    """`actual` is parsed JSON."""
    assert (actual["run"], actual["time_s"], actual["reason"]) == (expected.run, expected.time_s, expected.reason)
    assert actual["frequency_hz"] == pytest.approx(expected.frequency_hz, abs=ROUNDING_HZ, rel=0)
    assert actual["frequency_sigma_hz"] == pytest.approx(expected.frequency_sigma_hz, rel=1e-6, abs=0)


def assert_archive_whole(path, scenario, hours, seed=0, gyro=1):
    """Every packet once, to the byte."""
    _, recording = simulated(scenario, seed, gyro, hours)
    made = [[encode(p) for p in recording.frames], [encode(p) for p in recording.snapshots]]
    made.append([ephemeris.to_bytes() for ephemeris in recording.ephemerides])
    with Archive(path) as archive:
        for stream, expected in zip(streams_of([gyro]), made, strict=True):
            stored = [row.payload for row in archive.in_order(RunKey("gpb1", recording.run), stream)]
            assert len(stored) == len(expected), stream
            differing = [index for index, payload in enumerate(stored) if payload != expected[index]]
            assert not differing, stream


def assert_undisturbed(rig, scenario, hours, seed=0, gyro=1, status="status/ground", archive=None):
    """The archive is the simulation, and a late subscriber gets the estimates of `gpb analyze`."""
    assert_archive_whole(archive or rig.archive, scenario, hours, seed, gyro)
    simulator, _ = simulated(scenario, seed, gyro, hours)
    watcher = rig.tap(f"gpb/gpb1/{status}")
    watcher.payloads.clear()
    first = watcher.until(status)
    watcher.until(status, lambda s: s != first and s["online"] and s["settled"] and s["run"] == simulator.run)
    late = rig.tap(f"gpb/gpb1/gyro{gyro}/estimate/+")
    expected = _undisturbed_estimates(_content(scenario), seed, gyro, hours)
    assert set(expected) == set(STAGES)
    for stage in STAGES:
        assert_same_estimate(late.until(f"gyro{gyro}/estimate/{stage}"), expected[stage])
