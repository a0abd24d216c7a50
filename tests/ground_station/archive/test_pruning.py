from dataclasses import replace

import numpy as np
import pytest

from gpb.history import IncompleteWarning, read
from ground_station.archive.pruning import Limits, prune
from ground_station.archive.record import Entry, SavedState
from ground_station.archive.rows import Batch, RunKey, Stamp
from ground_station.estimators.results import Fit
from ground_station.pipeline.alarms import Alarms
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.update import UpdateState
from ground_station.publish.results import RecordNews
from ground_station.station import Station
from protocol.instrument import DAY_S
from protocol.messages import Estimate, FluxMap
from protocol.packets import encode
from protocol.streams import Stream
from spacecraft_sim.simulator import Simulator, samples_in
from tests.support.in_memory import ONE_GYRO, deliver, messages_in, status_of, transmitter_for, work_off
from tests.support.stepped import an_anomaly


@pytest.mark.slow
def test_pruning_waits_for_the_fits_keeps_their_day_and_does_not_ask_again(archive):
    now_s = deliver(transmitter_for(50, speed=1e5), Station(archive, "gpb1"))
    station = Station(archive, "gpb1", limits=Limits(max_age_hours=1))
    station.step(now_s)
    assert archive.starts(archive.runs()[0], Stream(1, "frame"))[0] == (0, 0)
    fits = []
    for turn in range(1, 40):
        fits += messages_in(work_off(station, now_s + 2 * turn, surveys=True, most_jobs=2), Estimate)
    times_s = {fit.time_s for fit in fits if fit.stage == "coherent"}  # a retained one is sent again
    assert sorted(time_s // 5850 for time_s in times_s) == list(range(31))
    key = RunKey("gpb1", status_of(station).run)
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


def store_a_day(archive, simulator, day):
    """A packet of each kind, and one of each result, with a survey of about 20 kB."""
    key, time_s, end_sample = RunKey("gpb1", simulator.run), day * DAY_S, samples_in(24 * day) + 1
    frame = replace(simulator.frame(1, 0), index=day, start_sample=end_sample - 1)
    ephemeris = simulator.ephemeris(1, 0).model_copy(update={"index": day, "time_s": time_s})
    values = Fit(time_s=time_s, frequency_hz=80.0, frequency_sigma_hz=1e-9, span_s=1, data_count=1)
    fit = MessageFactory(*key, 1).from_fit("coherent", values)
    anomaly = an_anomaly(run=key.run, id=f"spin-1-{day}", earliest_s=time_s, latest_s=time_s + 1)
    flux = FluxMap(**key._asdict(), gyro=1, time_s=time_s, quality="ok", reason=None, volts=[[0.123456] * 2200])
    (alarms := Alarms(*key, 1)).set("clipping", "it clips", time_s)
    state = SavedState("update", end_sample, b"{}")
    batch = Batch(
        opened=[key],
        packets=[("gpb1", frame, encode(frame)), ("gpb1", ephemeris, ephemeris.to_bytes())],
        events=[(event, event.to_bytes()) for event in alarms.take_events()],
        entries=[Entry(*key, 1, end_sample, states=[state], fits=[fit], anomalies=[anomaly], surveys=[flux])],
        stamps={(key, f"anomaly 1 {anomaly.id}"): Stamp(0, "")},
    )
    archive.store(batch)
    return key


def row_counts(archive):
    with archive.transaction() as db:
        tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables}


def test_a_size_limit_bounds_every_table_and_the_history_says_what_has_gone(archive):
    for seed in range(2):
        simulator = Simulator(ONE_GYRO, seed)
        for day in range(60):
            key = store_a_day(archive, simulator, day)
            prune(archive, Limits(max_bytes=500_000))
    assert max(row_counts(archive).values()) <= 25  # the surveys that fit, of 120
    assert archive.path.stat().st_size < 600_000
    with pytest.warns(IncompleteWarning, match="anomalies of run .* was pruned"):
        days = read(archive.path, "anomalies")["earliest_s"] / DAY_S
    assert list(days) == list(range(60 - len(days), 60))
    assert len(days) > 10
    assert len(archive.indices(key, Stream(1, "ephemeris"))) == 60  # so none is asked for again


def test_a_pruned_anomaly_is_not_withdrawn(archive):
    for day in range(6):
        key = store_a_day(archive, Simulator(ONE_GYRO, 0), day)
    news = RecordNews(archive, key, 1)
    prune(archive, Limits(max_bytes=1))
    assert len(list(archive.anomalies(key, 1))) < 6
    assert (news.of(Entry(*key, 1, 0), UpdateState()), news.anomaly_count) == ([], 6)


def test_a_backlog_costs_no_results(archive):
    for day in range(10):
        store_a_day(archive, Simulator(ONE_GYRO, 0), day)
    archive.needed_samples["gpb1", 1] = samples_in(24 * 5)
    prune(archive, Limits(max_bytes=1))
    assert row_counts(archive)["surveys"] == 10
