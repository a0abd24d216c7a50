import csv

import pytest

from gpb.history import read
from gpb.history.answer import Answer, csv_pieces
from gpb.history.query import Query
from ground_station.station import Station
from protocol.clock_steps import clock_steps
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, transmitter_for, work_off
from tests.support.stepped import an_anomaly

SPINS_HZ = {1: 79.38746144, 2: 61.8176516, 3: 82.09121932, 4: 64.85036174}


def seen(size_s, gyros=SPINS_HZ, at_s=3600, **fields):
    """A clock step as each of these gyroscopes reports it, with intervals that differ a little."""
    return [
        (
            an_anomaly(
                gyro=gyro,
                kind="phase_step",
                earliest_s=at_s - 10 * gyro,
                latest_s=at_s + 50 / gyro,
                **{"size": (size_s * SPINS_HZ[gyro] + 0.5) % 1 - 0.5, "size_sigma": 1e-6} | fields,
            ),
            SPINS_HZ[gyro],
        )
        for gyro in gyros
    ]


@pytest.mark.parametrize("size_s", [1e-6, -2e-6, 7e-3, -0.123456, 1.0])
def test_four_phase_steps_are_one_clock_step_whatever_the_whole_turns(size_s):
    (step,) = clock_steps(seen(size_s))
    assert (step.gyros, step.earliest_s, step.latest_s) == ([1, 2, 3, 4], 3590, 3612.5)
    assert step.size_s == pytest.approx(size_s, abs=1e-12)


@pytest.mark.parametrize(
    "other",
    [seen(2e-6, [2]), seen(1e-6, [2], at_s=4000), seen(1e-6, [2], withdrawn=True), seen(1e-6, [1], id="b")],
    ids=["another size", "another time", "withdrawn", "the same gyroscope"],
)
def test_a_phase_step_that_no_other_gyroscope_shares_is_not_the_clocks(other):
    assert clock_steps(seen(1e-6, [1]) + other) == []


def test_steps_stay_apart_and_a_rotors_own_is_left_out():
    steps = clock_steps(seen(1e-6, at_s=9000) + seen(5e-6, [1]) + seen(-1e-6, [2, 3]))
    assert [(round(step.size_s * 1e6), step.gyros) for step in steps] == [(-1, [2, 3]), (1, [1, 2, 3, 4])]


@pytest.mark.slow
def test_the_history_serves_a_step_of_more_than_a_turn(archive):
    event = {"at_hours": 5.0, "kind": "clock_step", "size": 0.02}
    scenario = scenario_from({"gyro": [{"number": 1}, {"number": 3}], "event": [event]})
    station = Station(archive, "gpb1")
    work_off(station, deliver(transmitter_for(7, scenario=scenario), station))
    assert read(archive.path, "anomalies")["kind"].tolist() == ["phase_step"] * 2
    steps = read(archive.path, "clock_steps")
    assert steps["gyros"].tolist() == [[1, 3]]
    assert steps["earliest_s"][0] < 5 * 3600 < steps["latest_s"][0] < steps["earliest_s"][0] + 120
    assert abs(steps["size_s"][0] - 0.02) < 5 * steps["size_sigma_s"][0] < 2e-7
    queries = [{"gyro": 3}, {"to_s": 4 * 3600}, {"from_s": 6 * 3600}]
    assert [len(read(archive.path, "clock_steps", **query)["size_s"]) for query in queries] == [1, 0, 0]
    answer = Answer(archive, "clock_steps", Query(points=2))
    (row,) = csv.DictReader("".join(csv_pieces(answer.series.columns, answer.rows())).splitlines())
    assert row["gyros"] == "[1, 3]"
