"""Anomalies and spins on their way from a real fit to the topics and the archive."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from ground_station.archive.database import Archive
from ground_station.pipeline.anomalies import AnomalyRegistry
from ground_station.station import Station
from protocol.messages import Anomaly, Estimate, History, Log, Spin
from spacecraft_sim.scenario import Faults
from spacecraft_sim.simulator import Simulator
from tests.support.in_memory import deliver, messages_in, off_the_topics, status_of, transmitter_for, work_off
from tests.support.stepped import HOURS, STEPPED, an_anomaly, assert_is_the_step

pytestmark = pytest.mark.xdist_group("results")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The archive, what went out up to the first fit, and what went out in the next half hour with no other fit."""
    path = tmp_path_factory.mktemp("stepped") / "a.sqlite"
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        fitted = work_off(station, now_s := deliver(transmitter_for(HOURS, scenario=STEPPED), station))
        now_s = deliver(transmitter_for(HOURS + 0.5, scenario=STEPPED), station, now_s + 10)
        return path, fitted, work_off(station, now_s, fits=False)


def on(topic, publications):
    return [publication for publication in publications if publication.topic == f"gpb/gpb1/gyro1/{topic}"]


@pytest.mark.slow
def test_the_step_is_published_under_one_id_and_archived(run):
    path, fitted, after = run
    publications = on("anomaly", fitted + after)
    assert {(publication.qos, publication.retain) for publication in publications} == {(1, False)}
    anomalies = messages_in(publications, Anomaly)
    assert len({anomaly.id for anomaly in anomalies}) == 1
    assert_is_the_step(anomalies[-1])
    with Archive(path) as archive:
        assert list(archive.anomalies(archive.runs()[0], 1)) == [off_the_topics(anomalies[-1])]


@pytest.mark.slow
def test_a_restart_finds_the_step_again_and_does_not_repeat_it(run, tmp_path):
    with Archive(Path(shutil.copy(run[0], tmp_path)), writable=True) as archive:
        station = Station(archive, "gpb1")
        published = work_off(station, 0)
        assert status_of(station).settled
        (anomaly,) = archive.anomalies(archive.runs()[0], 1)
    assert {one.id for one in messages_in(run[1] + published, Anomaly)} == {anomaly.id}
    assert messages_in(run[1], Anomaly)[-1] not in messages_in(published, Anomaly)
    newest = messages_in(published, Spin)[-1]
    assert (newest.time_s, newest.quality) == (messages_in(run[2], Spin)[-1].time_s, "ok")


def test_a_step_that_only_an_early_fit_found_is_withdrawn_and_leaves_the_record(archive, monkeypatch):
    station = Station(archive, "gpb1")
    with monkeypatch.context() as patch:
        patch.setattr(AnomalyRegistry, "review", lambda *_: [an_anomaly(run=status_of(station).run)])
        (found,) = messages_in(work_off(station, now_s := deliver(transmitter_for(0.01), station)), Anomaly)
    assert messages_in(Station(archive, "gpb1").step(0), Log)[-1].anomalies == [found]
    now_s = deliver(transmitter_for(0.02), station, now_s + 10)
    published = work_off(station, now_s) + station.step(now_s + 2)
    (withdrawn,) = messages_in(published, Anomaly)
    assert off_the_topics(withdrawn) == off_the_topics(found).model_copy(update={"withdrawn": True})
    assert messages_in(published, Log)[-1].anomalies == [withdrawn]
    assert list(archive.anomalies(archive.runs()[0], 1)) == []


def test_before_a_fit_the_spin_is_provisional_and_its_sigma_covers_the_swing(run):
    simulator = Simulator(STEPPED, 0)
    spins = messages_in(on("spin", run[1]), Spin)
    rough = [spin for spin in spins if spin.time_s < 5850]
    assert {(spin.quality, spin.reason) for spin in rough} == {("provisional", "the coherent fit has no lock yet")}
    for spin in rough[::50]:
        assert abs(spin.frequency_hz - simulator.true_frequency_hz(1, "coherent", spin.time_s)) < (
            5 * spin.frequency_sigma_hz
        )
    assert (spins[-1].quality, spins[-1].time_s) == ("ok", max(spin.time_s for spin in spins))


def test_after_a_fit_every_stretch_has_a_spin_good_to_nanohertz(run):
    simulator, spins = Simulator(STEPPED, 0), {spin.time_s: spin for spin in messages_in(run[2], Spin)}
    stretches = [e for e in messages_in(run[2], Estimate) if e.stage in ("interpolation", "snapshot_fit")]
    new_s = sorted({e.time_s for e in stretches if e.time_s > 3600 * HOURS})
    assert len(new_s) > 30
    assert {spins[time_s].quality for time_s in new_s} == {"ok"}
    errors_hz = np.array([spins[t].frequency_hz - simulator.true_frequency_hz(1, "coherent", t) for t in new_s])
    assert np.all(np.abs(errors_hz) < [4 * spins[time_s].frequency_sigma_hz for time_s in new_s])
    assert np.abs(errors_hz).max() < 5e-9
    retained = messages_in([publication for publication in on("spin", run[2]) if publication.retain], Spin)
    assert retained[-1].time_s == new_s[-1]


def test_a_restart_leaves_the_history_as_it_was_published(archive):
    station, history = Station(archive, "gpb1"), []
    transmitter = transmitter_for(0.3, faults=Faults(loss=0.3))
    now_s = deliver(transmitter, station, analyse=True, published=history)
    history += work_off(station, now_s) + station.step(now_s + 10)
    with closing(sqlite3.connect(archive.path)) as db, db:
        db.execute("DELETE FROM histories")  # as after a kill, since they are saved only now and then

    again = work_off(station := Station(archive, "gpb1"), 0) + station.step(10)
    before, after = (messages_in(published, History)[-1].stages for published in (history, again))
    for stage in ("interpolation", "phase_difference"):
        assert len(before[stage].time_s) > 10
        assert after[stage] == before[stage]
