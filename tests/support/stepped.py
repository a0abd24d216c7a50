"""A short run with one plain step, for the tests of all that carries an anomaly."""

import pytest

from ground_station.archive.record import Entry
from protocol.messages import Anomaly
from spacecraft_sim.scenario import scenario_from

HOURS, STEP_S, STEP_HZ = 7, 4 * 3600, 200e-9
EVENT = f'[[event]]\nat_hours = {STEP_S / 3600}\nkind = "frequency_step"\nsize = {STEP_HZ}\n'
STEPPED = scenario_from(
    {"gyro": [{"number": 1}], "event": [{"at_hours": STEP_S / 3600, "kind": "frequency_step", "size": STEP_HZ}]}
)


def assert_is_the_step(anomaly):
    assert (anomaly.gyro, anomaly.kind) == (1, "frequency_step")
    assert STEP_S - 1800 < anomaly.earliest_s < STEP_S < anomaly.latest_s < STEP_S + 1800
    assert anomaly.size == pytest.approx(STEP_HZ, rel=0.1)
    assert abs(anomaly.size - STEP_HZ) < 4 * anomaly.size_sigma


def an_anomaly(**fields):
    usual = {"craft": "gpb1", "run": "0" * 16, "gyro": 1, "id": "a", "kind": "frequency_step"}
    return Anomaly(**usual | {"earliest_s": 3600, "latest_s": 3660, "size": 50e-9, "size_sigma": 0.4e-9} | fields)


def entries_for(anomalies):
    return [Entry(one.craft, one.run, one.gyro, end_sample=1, anomalies=[one]) for one in anomalies]
