"""A damaged row costs that row alone."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from ground_station.archive.database import Archive
from ground_station.archive.pruning import Limits
from ground_station.station import Station
from protocol.messages import Acknowledgement, Estimate, History
from protocol.packets import encode
from protocol.streams import Stream, from_ranges
from protocol.topics import Received
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.in_memory import (
    FRAMES,
    ONE_GYRO,
    deliver,
    exchange,
    flip_a_bit,
    messages_in,
    status_of,
    transmitter_for,
    work_off,
)


@pytest.fixture(scope="module")
def an_hour(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "a.sqlite"
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        station.step(1 + (now_s := deliver(transmitter_for(1), station)))
        work_off(station, now_s + 2)
        work_off(station, now_s + 20)
    return path


@pytest.fixture
def path(an_hour, tmp_path):
    return Path(shutil.copy(an_hour, tmp_path))


def set_aside(path):
    with closing(sqlite3.connect(path)) as db:
        return [reason for (reason,) in db.execute("SELECT reason FROM set_aside")]


def payloads(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("SELECT kind, number, payload FROM packets ORDER BY 1, 2").fetchall()


@pytest.mark.parametrize(
    ("kind", "index", "position"),
    [("frame", 17, -10), ("frame", 233, 3), ("snapshot", 0, 4000), ("ephemeris", 0, b'"q2":0.')],
)
@pytest.mark.slow
def test_a_damaged_packet_is_named_set_aside_and_asked_for_again(an_hour, path, kind, index, position):
    flip_a_bit(path, "packets", f"kind = '{kind}' AND number = {index}", position)
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, 0)
        status = status_of(station)
        assert (status.damaged, status.settled, status.missing) == (1, False, int(kind != "ephemeris"))
        work_off(station, deliver(transmitter_for(1), station, 1))
        assert (status_of(station).settled, status_of(station).received) == (True, 324)
    (reason,) = set_aside(path)
    assert reason.startswith(f"{kind} {index} of gyroscope 1 in run {status_of(station).run} is damaged")
    assert payloads(path) == payloads(an_hour)


@pytest.mark.parametrize("station_is_running", [False, True])
@pytest.mark.parametrize(("kind", "index"), [("frame", 200), ("snapshot", 7), ("ephemeris", 0)])
def test_nothing_is_acknowledged_unchecked_and_only_the_damage_is_resent(
    an_hour, path, kind, index, station_is_running
):
    """No analysis runs here, so the check is ingest's own."""
    transmitter, published = transmitter_for(1), []
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        now_s = exchange(station, [], 0, 1 if station_is_running else 0)
        flip_a_bit(path, "packets", f"kind = '{kind}' AND number = {index}")
        while not transmitter.clock.finished:  # the whole run has gone by unheard
            transmitter.step(now_s)
        deliver(transmitter, station, now_s, published=published)
    assert index not in from_ranges(messages_in(published, Acknowledgement)[0].stored)[Stream(1, kind)]
    assert (status_of(station).damaged, status_of(station).duplicated) == (1, 0)
    assert payloads(path) == payloads(an_hour)


@pytest.mark.parametrize(("craft", "gyros"), [("other", [1]), ("gpb1", [2])])
def test_only_its_own_station_sets_a_damaged_packet_aside(path, craft, gyros):
    with Archive(path, writable=True) as archive:
        owner = Station(archive, "gpb1", [1])
        work_off(owner, 0)
        flip_a_bit(path, "packets", "kind = 'frame' AND number = 233")
        key = archive.runs()[0]
        if craft == "other":  # as when the owner's fits meet it, between two steps
            archive.newest_sample(key, Stream(1, "frame"))
        other = Station(archive, craft, gyros, limits=Limits(max_age_hours=1))
        work_off(other, 1)
        assert (status_of(other).damaged, len(archive.starts(key, Stream(1, "frame")))) == (0, 234)
        archive.newest_sample(key, Stream(1, "frame"))
        work_off(owner, 2)
        assert (status_of(owner).damaged, status_of(owner).missing, status_of(owner).settled) == (1, 1, False)


def test_a_packet_that_goes_from_under_the_analysis_is_in_the_final_fit(path):
    flip_a_bit(path, "packets", "kind = 'snapshot' AND number = 7")
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        job = station.analysis_job(0)  # it counts on the damaged packet, and is overtaken by the check
        now_s = exchange(station, [], 0, 1)
        station.accept(job())
        work_off(station, deliver(transmitter_for(1), station, now_s))
        assert (status_of(station).settled, status_of(station).damaged) == (True, 1)
        assert archive.latest_estimate(archive.runs()[0], 1, "coherent").data_count == 324


def test_a_packet_older_than_the_day_is_checked_too(archive):
    scenario = scenario_from(
        {"gyro": [{"number": 1}], "schedule": {"gaps": [{"start_hours": 0.1, "hours": 26}], "snapshots": False}}
    )
    station = Station(archive, "gpb1")
    work_off(station, deliver(transmitter_for(28.5, speed=1e5, scenario=scenario), station), fits=False)
    flip_a_bit(archive.path, "packets", "kind = 'frame' AND number = 3")
    restarted = Station(archive, "gpb1")
    work_off(restarted, 0, fits=False)
    assert (status_of(restarted).damaged, status_of(restarted).missing) == (1, 1)


@pytest.mark.slow
def test_a_row_filed_under_the_wrong_time_is_damaged(path):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE packets SET start_sample = start_sample + (1 << 40) WHERE kind = 'frame' AND number = 5")
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, 0)
        assert (status_of(station).damaged, status_of(station).mission_time_s < 3600) == (1, True)


@pytest.mark.parametrize("position", [0, b'"frequency_hz":79.38'], ids=["syntax", "digit"])
def test_a_damaged_fit_is_never_published_and_is_made_again(path, position):
    with Archive(path) as archive:
        right = archive.latest_estimate(archive.runs()[0], 1, "coherent")
    flip_a_bit(path, "estimates", "stage = 'coherent'", position)
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        published = [e for e in messages_in(work_off(station, 0), Estimate) if e.stage == "coherent"]
        assert published[-1].model_copy(update={"published_utc": None}) == right
        assert {e.frequency_hz for e in published} <= {e.frequency_hz for e in archive.estimates(archive.runs()[0], 1)}
        assert len(list(archive.stage_estimates(archive.runs()[0], 1, "coherent", 0, 3600))) == 2
        assert status_of(station).settled
    assert ["the coherent estimate of gyroscope 1" in reason for reason in set_aside(path)] == [True]


def test_a_damaged_history_is_drawn_again_from_the_last_day(path):
    flip_a_bit(path, "histories", "gyro = 1")
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        history = messages_in(work_off(station, 0) + station.step(2), History)[-1]
    assert len(history.stages["interpolation"].time_s) == 39
    assert ["the history of gyroscope 1" in reason for reason in set_aside(path)] == [True]


def test_other_bytes_under_a_stored_index_are_a_conflict(an_hour, path):
    frame = Simulator(ONE_GYRO, 0).frame(1, 17)
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        for packet in (
            frame,
            replace(frame, roll_rad=1.0),
            replace(frame, index=234, start_sample=5850 * 2200),
            replace(frame, index=234, start_sample=5840 * 2200),  # earlier in time, but it came second
        ):
            station.ingest.inbox.put(Received(FRAMES, encode(packet), False))
        station.step(0)
        status = status_of(station)
    assert (status.duplicated, status.conflicts, status.received) == (1, 2, 325)
    assert set_aside(path)[0] == "conflict: it differs from the frame stored under index 17"
    assert ("frame", 234, encode(replace(frame, index=234, start_sample=5850 * 2200))) in payloads(path)
    assert set(payloads(an_hour)) < set(payloads(path))
