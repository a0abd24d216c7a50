import psutil
import pytest

from ground_station.analysis import pool
from ground_station.archive.database import Archive
from ground_station.station import Station
from spacecraft_sim.scenario import load_scenario
from tests.support.in_memory import deliver, transmitter_for


@pytest.mark.parametrize(("size", "routine"), [(1, 1), (2, 1), (6, 4)])
def test_only_urgent_fits_take_every_core(size, routine):
    fits = pool.FitPool(size)
    for lane in fits.fits:
        lane.busy_since_s = 0
    assert sum(fits.is_open(lane, 10, urgent=False) for lane in fits.fits) == routine
    assert all(fits.is_open(lane, 10, urgent=True) for lane in fits.fits)


def test_a_second_worker_starts_only_behind_a_long_job_and_all_end_with_the_pool():
    before = psutil.Process().children()
    with pool.FitPool(3) as fits:
        first, second, third = fits.fits
        assert len(psutil.Process().children()) == len(before) + 1
        first.busy_since_s = 10
        assert [fits.is_open(second, now_s, urgent=True) for now_s in (10.5, 11.5)] == [False, True]
        second.start()
        assert [fits.is_open(lane, 10.5, urgent=True) for lane in (second, third)] == [True, False]
    assert psutil.Process().children() == before


@pytest.mark.parametrize(("quota", "cores"), [("max 100000\n", 8), ("250000 100000\n", 3), ("9900000 100000\n", 8)])
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(pool, "_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(pool.os, "sched_getaffinity", lambda _: range(8))
    assert pool.usable_cores() == cores


def test_no_gyroscope_is_handed_to_two_workers_at_once(tmp_path):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        station = Station(archive, "gpb1")
        now_s = deliver(transmitter_for(0.1, scenario=load_scenario()), station)
        while job := station.analysis_job(now_s):
            station.accept(job())
        *handed_out, fifth = (station.analyst.next_fit(now_s, quiet=True) for _ in range(5))
        assert ([channel.gyro for channel, _ in handed_out], fifth) == ([1, 2, 3, 4], None)
