"""What a test sees does not depend on how its clock was stepped, or on whether its first hours were flown for it."""

import asyncio
import sqlite3
import tempfile
from contextlib import closing

import numpy as np
import pytest

from gpb.messages import Anomaly, Estimate, GroundStatus, Spin
from gpb.testing import Mission, past

STEPPED = {"gyro": [{"number": 1}], "event": [{"at_hours": 3.5, "kind": "frequency_step", "size": 2e-7}]}


def spins_of(mission, from_s=0):
    """A new fit revises the newest spin, so the last message for each time counts."""
    return {spin.time_s: spin for spin in mission.messages(Spin) if spin.time_s > from_s}


def assert_same_spins(these, those):
    assert {t: spin.reason for t, spin in these.items()} == {t: spin.reason for t, spin in those.items()}
    for time_s, spin in these.items():
        assert abs(spin.frequency_hz - those[time_s].frequency_hz) < 0.01 * spin.frequency_sigma_hz


def record_of(mission):
    tables = ["spins", "anomalies", "estimates WHERE stage IN ('coherent', 'nelder_mead')"]
    with closing(sqlite3.connect(mission.archive_path)) as db:
        rows = [text for table in tables for (text,) in db.execute(f"SELECT message FROM {table}")]
    return sorted(text.replace(mission.craft, "gpb1") for text in rows)


@pytest.mark.slow
async def test_one_long_advance_gives_the_live_spins_of_many_short_ones():
    seen = []
    for steps, fits in ((1, True), (16, True), (5, False)):
        async with Mission(scenario="no_ephemeris", gyros=[1]) as mission:
            for _ in range(steps):
                await mission.advance(hours=8 / steps, fits=fits)
            await mission.advance(0)
            seen.append(spins_of(mission))
            good = mission.messages(Spin, quality="ok")
            assert len(good) > len(seen[0]) / 2
            assert all(abs(mission.error_hz(spin)) < 5 * spin.frequency_sigma_hz for spin in good)
    assert_same_spins(seen[0], seen[1])
    assert_same_spins(seen[0], seen[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"contact": {"every_hours": 1.5, "minutes": 10}},
        {"faults": {"outages": [{"start_hours": 4.8, "hours": 0.5}]}},
    ],
    ids=["continuous", "passes", "in an outage"],
)
async def test_a_mission_with_flown_hours_goes_on_as_one_that_flew_them(more):
    seen = []
    for flown_hours in (0, 5):
        async with Mission(scenario=STEPPED | more, flown_hours=flown_hours) as mission:
            await mission.advance(hours=5 - flown_hours)
            at_five = mission.time_s, mission.latest(GroundStatus).received
            assert more or mission.latest(Anomaly).kind == "frequency_step"
            await mission.command("inject", kind="gain_step", size=0.01)
            await mission.advance(hours=4)
            seen.append((at_five, record_of(mission), spins_of(mission, 5 * 3600)))
    assert seen[0][:2] == seen[1][:2]
    assert len(seen[0][1]) > 1000
    if not more:
        assert_same_spins(seen[0][2], seen[1][2])


@pytest.mark.slow
async def test_a_past_is_flown_once_and_each_mission_has_its_own_copy(embedded_rig, monkeypatch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(past, "_pasts", {})
    flights, init = [], past.Past.__init__
    monkeypatch.setattr(past.Past, "__init__", lambda *given: flights.append(init(*given)))

    async def fly(hours, **settings):
        async with Mission(gyros=[1], flown_hours=4, **settings) as mission:
            assert mission.latest(Estimate, stage="coherent").quality == "ok"
            assert mission.latest(Spin).craft == mission.craft
            await mission.advance(hours=hours)
            assert (mission.latest(GroundStatus).settled, mission.time_s) == (True, 3600 * (4 + hours))
            return record_of(mission)

    longer, own, named = await asyncio.gather(fly(2), fly(1), fly(1, broker=embedded_rig.url))
    assert longer != own == named
    assert (len(flights), list(scratch.iterdir())) == (1, [])


@pytest.mark.gpb(gyros=[1], ground=False)
async def test_the_truth_takes_times_in_any_order_and_shape(gpb_mission):
    times_s = np.array([[300.0, 0.0], [300.0, 86400.0]])
    singly = [[gpb_mission.truth_hz(1, time_s, "interpolation") for time_s in row] for row in times_s.tolist()]
    assert gpb_mission.truth_hz(1, times_s, "interpolation").tolist() == singly
    assert type(singly[0][0]) is float
    assert gpb_mission.truth_hz(1, []).shape == (0,)
