"""The processes that run updates and surveys, so that they never hold up a packet."""

import asyncio
import ctypes
import logging
import os
import pickle
import platform
import queue
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe, wait
from typing import Self

import psutil
from loky.backend import get_context

from ground_station.pipeline.stages import Failure, Solutions
from ground_station.pipeline.surveying import SurveyJob
from ground_station.pipeline.update import Outcome, Update
from ground_station.scheduling.hangs import HangWatch
from ground_station.threads import ONE_THREAD
from protocol.link.tasks import mark_seen

log = logging.getLogger(__name__)

_POLL_S = 1.0  # between checks on a process; short beside the limits below
STALL_LIMIT_S = 15.0  # a worker that uses no processor time for this long has hung
PROCESSOR_LIMIT_S = 900.0  # the hardest updates take about a minute
_UPDATE_NICENESS, _SURVEY_NICENESS = 10, 14  # ingest comes first, then updates, then surveys
_ENVIRONMENT = ONE_THREAD | {"PYTHONSAFEPATH": "1"}  # so that no file in the user's folder passes for a module


class _Child(ExitStack):
    """A worker's process, the pipe to it, and a thread that waits on the pipe. Closing this ends all three.

    A process executor would keep the pipe's far end open here, so a job on its way to a killed process would block
    the sending thread for ever.
    """

    def __init__(self, niceness: int) -> None:
        super().__init__()
        self._pipe, far_end = Pipe()
        with far_end:
            child = get_context().Process(target=_serve, args=(far_end, niceness), env=_ENVIRONMENT, daemon=True)
            child.start()
        self.pid: int = child.pid
        self._sentinel = child.sentinel
        self.enter_context(self._pipe)
        self.callback(child.join)
        self._thread = self.enter_context(ThreadPoolExecutor(1, "worker"))
        self.callback(_kill, psutil.Process(child.pid))

    def submit(self, work: Update | SurveyJob) -> "asyncio.Future[Outcome]":
        return asyncio.wrap_future(self._thread.submit(self._exchange, work))

    def _exchange(self, work: Update | SurveyJob) -> Outcome:
        job = pickle.dumps(work)
        # On Windows the pipe stays open if the process ends before it has taken its end over.
        if self._sentinel not in wait([self._pipe, self._sentinel]):
            with suppress(EOFError, OSError):
                self._pipe.recv_bytes()  # it is ready
                self._pipe.send_bytes(job)
                outcome: Outcome = self._pipe.recv()
                return outcome
        raise ChildProcessError("the worker died")


def _kill(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        process.kill()


class Worker:
    """One process, which runs one job at a time. It starts when it is first needed."""

    def __init__(self, niceness: int = _UPDATE_NICENESS) -> None:
        self._niceness = niceness
        self._child: _Child | None = None
        self._turn = asyncio.Lock()

    def start(self) -> _Child:
        self._child = self._child or _Child(self._niceness)
        return self._child

    def stop(self) -> None:
        if self._child:
            self._child.close()
            self._child = None

    async def run(self, work: Update | SurveyJob) -> Outcome:
        """Run one job, after any that came before it. One death is forgiven, as it may predate the job."""
        async with self._turn:
            for _ in range(2):
                try:
                    return await self._watched(work)
                except ChildProcessError as death:
                    failure = self._replace(str(death))
                except Exception as error:
                    return Outcome(loss=Failure.of(error))
            return Outcome(loss=failure)

    def _replace(self, cause: str) -> Failure:
        log.warning("%s; starting another", cause)
        self.stop()
        return Failure(cause)

    async def _watched(self, work: Update | SurveyJob) -> Outcome:
        """Run the job, and replace the process if it hangs."""
        child = self.start()
        answer, watch = child.submit(work), HangWatch(child.pid, STALL_LIMIT_S)
        answer.add_done_callback(mark_seen)
        while not (await asyncio.wait([answer], timeout=_POLL_S))[0]:
            if stall := watch.stall(_POLL_S):
                return Outcome(loss=self._replace(f"the worker {stall}"))
            if watch.used_s > PROCESSOR_LIMIT_S:  # the job is pure, so it would only overrun again
                return work.failed(self._replace(f"the job took more than {PROCESSOR_LIMIT_S:g} s of processor time"))
        return answer.result()


class FitPool(ExitStack):
    """The workers. Surveys have one of their own, at a lower priority, so that none delays an update."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.for_updates, self.for_surveys = [Worker() for _ in range(size)], Worker(_SURVEY_NICENESS)
        for worker in (*self.for_updates, self.for_surveys):
            self.callback(worker.stop)

    def __enter__(self) -> Self:
        self.for_updates[0].start()  # so that the first result does not wait for it
        return self

    async def run(self, worker: Worker, work: Update | SurveyJob) -> Outcome:
        """Run a job on this worker, unless it is a survey that is too slight to start a process for."""
        is_slight = isinstance(work, SurveyJob) and not work.may_search
        return await (self.for_updates[0] if is_slight else worker).run(work)


def _serve(pipe: Connection, niceness: int) -> None:
    """Run the jobs that come down the pipe, in a worker's process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    if sys.platform != "win32":
        os.nice(niceness)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(pipe, jobs), daemon=True).start()
    with suppress(OSError):  # the parent has gone
        while True:
            pipe.send_bytes(b"ready")
            pipe.send_bytes(_run(jobs.get()))
            release_free_memory()


def _receive(pipe: Connection, jobs: queue.SimpleQueue[bytes]) -> None:
    """Take in jobs, and end this process once the pipe closes. Every system closes it when the parent has gone."""
    try:
        while True:
            jobs.put(pipe.recv_bytes())
    finally:
        os._exit(0)


def _run(job: bytes) -> bytes:
    try:
        return pickle.dumps(replace(pickle.loads(job).run(), solutions=Solutions()))
    except Exception as error:
        return pickle.dumps(Outcome(loss=Failure.of(error)))


def release_free_memory() -> None:
    """Return freed memory to the system. glibc would otherwise keep a process as large as its hardest job."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
