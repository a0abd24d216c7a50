"""A worker is replaced when it makes no progress, and never because it is slow."""

import asyncio
import gc
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest
from loky import wrap_non_picklable_objects

from ground_station.pipeline.update import Outcome, UpdateState
from ground_station.scheduling import pool
from protocol.link.tasks import cancel
from tests.support.tools import eventually


def job(run):
    def failed(failure):
        return Outcome(state=UpdateState(failures={"analysis": failure}))

    work = SimpleNamespace(run=lambda: run() or Outcome(), failed=failed)
    return wrap_non_picklable_objects(work, keep_wrapper=False)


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
        assert not (await workers.for_updates[0].run(busy(0))).loss
        yield workers.for_updates[0]


def causes(outcome):
    return [outcome.loss.cause] if outcome.loss else []


@pytest.mark.slow
async def test_a_stopped_worker_fails_its_job_and_is_replaced(worker):
    stopped = psutil.Process(worker.start().pid)
    stopped.suspend()
    assert causes(await worker.run(busy(0))) == ["the worker made no progress for 1.5 s"]
    assert not stopped.is_running()
    assert not causes(await worker.run(busy(0)))


@pytest.mark.slow
async def test_a_worker_that_gets_little_time_is_not_taken_for_hung(worker):
    process, running = psutil.Process(worker.start().pid), asyncio.ensure_future(worker.run(busy(0.3)))
    for _ in range(5):
        used = process.cpu_times()
        while process.cpu_times() == used and not running.done():
            await asyncio.sleep(0.01)
        process.suspend()
        await asyncio.sleep(0.9)
        process.resume()
    assert not causes(await running)
    assert worker.start().pid == process.pid


@pytest.mark.slow
async def test_a_job_that_never_ends_is_ended_and_not_tried_again(worker, monkeypatch):
    monkeypatch.setattr(pool, "PROCESSOR_LIMIT_S", 0.5)
    outcome = await worker.run(busy(600))
    assert outcome.state.failures["analysis"].cause == "the job took more than 0.5 s of processor time"
    assert not outcome.loss


@pytest.mark.slow
async def test_one_death_is_forgiven_and_a_second_is_a_failure(worker):
    psutil.Process(worker.start().pid).kill()
    assert not causes(await worker.run(busy(0)))
    assert causes(await worker.run(job(lambda: os._exit(1)))) == ["the worker died"]


@pytest.mark.slow
async def test_a_blocked_worker_that_is_called_running_has_longer_but_is_replaced(worker, monkeypatch):
    monkeypatch.setattr(psutil.Process, "status", lambda _: psutil.STATUS_RUNNING)  # as on Windows and macOS
    monkeypatch.setattr(pool, "_POLL_S", 0.05)
    monkeypatch.setattr(pool, "STALL_LIMIT_S", 0.2)
    assert not causes(await worker.run(job(lambda: time.sleep(0.6))))
    assert causes(await worker.run(job(lambda: time.sleep(600)))) == ["the worker made no progress for 1.6 s"]


async def test_a_job_runs_on_one_thread_and_its_exception_costs_no_process(worker):
    def fail():
        raise OSError(os.environ["OPENBLAS_NUM_THREADS"] + os.environ["VECLIB_MAXIMUM_THREADS"])

    pid = worker.start().pid
    failure = (await worker.run(job(fail))).loss
    assert (failure.cause, "in fail" in failure.trace, worker.start().pid) == ("OSError: 11", True, pid)


@pytest.mark.parametrize("is_ready", [False, True])
async def test_a_worker_that_ends_with_a_job_on_its_way_leaves_nothing(is_ready):
    async def end_with_a_job_out():
        worker, ballast = pool.Worker(), bytes(10_000_000)  # more than a pipe holds
        worker.start()
        if is_ready:
            await worker.run(busy(0))
            psutil.Process(worker.start().pid).suspend()
        running = asyncio.ensure_future(worker.run(job(lambda: not ballast)))
        await asyncio.sleep(0.1)
        await cancel(running)
        worker.stop()

    with pool.FitPool(1):  # the first pool starts helpers, which end with Python
        pass
    gc.collect()
    threads, descriptors = set(threading.enumerate()), psutil.Process().num_fds()
    await end_with_a_job_out()
    assert set(threading.enumerate()) <= threads
    assert psutil.Process().num_fds() <= descriptors


_PARENT = """
import asyncio, os, time, types, loky
from ground_station.scheduling.pool import Worker

def run():
    os.getppid = lambda parent=os.getppid(): parent  # as on Windows
    print(os.getpid(), flush=True)
    while True:
        pass

asyncio.run(Worker().run(loky.wrap_non_picklable_objects(types.SimpleNamespace(run=run), keep_wrapper=False)))
"""


@pytest.mark.slow
def test_a_busy_worker_ends_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", _PARENT], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    try:
        eventually(has_ended, "the worker's end")
    finally:
        with suppress(psutil.NoSuchProcess):
            worker.kill()


async def test_the_workers_end_with_the_pool():
    with pool.FitPool(2) as workers:
        await workers.for_surveys.run(busy(0))
        process = psutil.Process(workers.for_surveys.start().pid)
    assert not process.is_running()
