import numpy as np
import pytest

from ground_station.archive.pruning import Limits
from ground_station.archive.rows import RunKey
from ground_station.station import Station
from protocol.messages import Estimate
from protocol.streams import Stream
from spacecraft_sim.simulator import Simulator, samples_in
from tests.support.in_memory import ONE_GYRO, deliver, messages_in, status_of, transmitter_for, work_off


@pytest.mark.slow
def test_pruning_waits_for_the_fits_keeps_their_day_and_does_not_ask_again(archive):
    now_s = deliver(transmitter_for(50), Station(archive, "gpb1", cadence=None))
    station = Station(archive, "gpb1", limits=Limits(max_age_hours=1))
    station.step(now_s)
    assert archive.starts(archive.runs()[0], Stream(1, "frame"))[0] == (0, 0)
    fits = []
    for turn in range(1, 40):
        fits += messages_in(work_off(station, now_s + 2 * turn, surveys=True, most_jobs=2), Estimate)
    times_s = {fit.time_s for fit in fits if fit.stage == "coherent"}  # a retained one is sent again
    assert sorted(time_s // 5850 for time_s in times_s) == list(range(31))
    key = RunKey("gpb1", station.run)
    hours = np.array(archive.starts(key, Stream(1, "frame")))[:, 1] / samples_in(1)
    assert 27 < hours[-1] - hours[0] < 32
    assert min(e.time_s for e in archive.estimates(key, 1) if e.stage == "interpolation") > 17 * 3600
    assert next(archive.spins(key, 1)).time_s > 17 * 3600

    restarted, repeat = Station(archive, "gpb1"), transmitter_for(50)
    deliver(repeat, restarted, analyse=True)
    assert (status_of(restarted).received, status_of(restarted).missing) == (status_of(station).received, 0)
    assert len(archive.starts(key, Stream(1, "frame"))) == len(hours)


@pytest.mark.slow
def test_a_size_limit_drops_old_runs_first_and_bounds_the_file(archive):
    station, now_s = Station(archive, "gpb1", limits=Limits(max_bytes=6_000_000)), 0
    for seed in range(4):
        now_s = deliver(transmitter_for(8, seed=seed), station, now_s + 10)
    station.step(now_s + 2)
    held = [len(archive.starts(key, Stream(1, "snapshot"))) for key in archive.runs()]
    assert held[0] == 0
    assert held[-1] == Simulator(ONE_GYRO, 3).count("snapshot", samples_in(8))
    with archive.transaction() as db:
        assert db.execute("PRAGMA page_count").fetchone()[0] * 4096 < 8_000_000


def test_a_run_that_was_wholly_pruned_comes_back_whole(archive):
    station = Station(archive, "gpb1", limits=Limits(max_bytes=1))
    now_s = deliver(transmitter_for(1), station)
    now_s = deliver(transmitter_for(0.1, seed=1), station, now_s + 10)
    station.step(now_s + 2)
    first = archive.runs()[0]
    assert archive.starts(first, Stream(1, "frame")) == []

    published = work_off(station, deliver(transmitter_for(1), station, now_s + 10) + 2)
    assert len(archive.starts(first, Stream(1, "frame"))) == 234
    assert (status_of(station).settled, status_of(station).duplicated) == (True, 0)
    assert [e.data_count for e in messages_in(published, Estimate) if e.stage == "coherent"][-1] == 324
