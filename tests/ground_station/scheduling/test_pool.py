"""A worker is replaced when it makes no progress, and never because it is slow."""

import asyncio
import os
import time
from types import SimpleNamespace

import psutil
import pytest

from ground_station.pipeline.update import Outcome
from ground_station.scheduling import pool


def job(run):
    return SimpleNamespace(run=lambda: run() or Outcome())


def busy(seconds):
    def run():
        began_s = time.process_time()
        while time.process_time() - began_s < seconds:
            pass

    return job(run)


@pytest.fixture
async def worker(monkeypatch):
    monkeypatch.setattr(pool, "STALL_LIMIT_S", 1.5)
    with pool.FitPool(1) as workers:
        assert not (await workers.for_updates[0].run(busy(0))).failures
        yield workers.for_updates[0]


def causes(outcome):
    return [failure.cause for failure in outcome.failures.values()]


@pytest.mark.slow
async def test_a_stopped_worker_fails_its_job_and_is_replaced(worker):
    stopped = psutil.Process(worker.pid)
    stopped.suspend()
    assert causes(await worker.run(busy(0))) == ["the worker made no progress for 1.5 s"]
    assert not stopped.is_running()
    assert not causes(await worker.run(busy(0)))


@pytest.mark.slow
async def test_a_worker_that_gets_little_time_is_not_taken_for_hung(worker):
    process, running = psutil.Process(worker.pid), asyncio.ensure_future(worker.run(busy(0.3)))
    for _ in range(5):
        used = process.cpu_times()
        while process.cpu_times() == used and not running.done():
            await asyncio.sleep(0.01)
        process.suspend()
        await asyncio.sleep(0.9)
        process.resume()
    assert not causes(await running)
    assert worker.pid == process.pid


@pytest.mark.slow
async def test_a_job_that_never_ends_is_ended(worker, monkeypatch):
    monkeypatch.setattr(pool, "PROCESSOR_LIMIT_S", 0.5)
    assert causes(await worker.run(busy(600))) == ["the job took more than 0.5 s of processor time"]


@pytest.mark.slow
async def test_one_death_is_forgiven_and_a_second_is_a_failure(worker):
    psutil.Process(worker.pid).kill()
    assert not causes(await worker.run(busy(0)))
    assert causes(await worker.run(job(lambda: os._exit(1)))) == ["the worker died"]


async def test_the_workers_end_with_the_pool():
    with pool.FitPool(2) as workers:
        await workers.for_surveys.run(busy(0))
        process = psutil.Process(workers.for_surveys.pid)
    assert not process.is_running()
