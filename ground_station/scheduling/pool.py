"""The processes that run updates and surveys, so that they never hold up a packet."""

import asyncio
import ctypes
import logging
import os
import platform
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Protocol, Self

import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor
from loky.backend import get_context

from ground_station.pipeline.failures import Failure
from ground_station.pipeline.fitting import Solutions
from ground_station.pipeline.surveying import SurveyJob
from ground_station.pipeline.update import Outcome
from ground_station.threads import ONE_THREAD
from protocol.link.tasks import mark_seen

log = logging.getLogger(__name__)

_POLL_S = 1.0  # between checks on a process; short beside the limits below
STALL_LIMIT_S = 15.0  # a worker that neither uses nor asks for processor time for this long has hung
PROCESSOR_LIMIT_S = 900.0  # the hardest updates take about a minute
_START_LIMIT_S = 120.0  # for a new process to report its id, which takes a second on an idle machine
_DIED = "the worker died"
_UPDATE_NICENESS, _SURVEY_NICENESS = 10, 14  # ingest comes first, then updates, then surveys
_ENVIRONMENT = ONE_THREAD | {"PYTHONSAFEPATH": "1"}  # so that no file in the user's folder passes for a module


class Work(Protocol):
    def run(self) -> Outcome: ...


class _Hung(Exception):
    """A worker has hung. The text says how."""


class Worker:
    """One process, in a pool of its own so that ending it costs no other job. It starts when it is first needed."""

    def __init__(self, niceness: int = _UPDATE_NICENESS) -> None:
        self._niceness = niceness
        self._executor: ProcessPoolExecutor | None = None
        self._pid: int | None = None
        self._turn = asyncio.Lock()

    @property
    def pid(self) -> int | None:
        """The process's id, as it reports it. The executor may replace the process, so the id can change."""
        while self._executor and not self._pids.empty():
            self._pid = self._pids.get()
        return self._pid

    def start(self) -> ProcessPoolExecutor:
        if not self._executor:
            self._pids, self._pid = get_context().SimpleQueue(), None
            setup = {"initializer": _begin, "initargs": (self._pids, os.getpid(), self._niceness), "env": _ENVIRONMENT}
            self._executor = ProcessPoolExecutor(1, **setup)
            self._executor.submit(int)
        return self._executor

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    async def run(self, work: Work) -> Outcome:
        """Run one job, after any that came before it."""
        async with self._turn:
            return await self._attempted(work)

    async def _attempted(self, work: Work) -> Outcome:
        """Run the job, and replace a process that hangs or dies. One death is forgiven, as it may predate the job."""
        for _ in range(2):
            try:
                return await self._watched(work)
            except BrokenProcessPool:
                self._replace(_DIED)
            except _Hung as hang:
                self._replace(str(hang))
                return Outcome(failures={"analysis": Failure(str(hang))})
            except Exception as error:
                return Outcome(failures={"analysis": Failure.of(error)})
        return Outcome(failures={"analysis": Failure(_DIED)})

    def _replace(self, cause: str) -> None:
        log.warning("%s; starting another", cause)
        self.stop()

    async def _watched(self, work: Work) -> Outcome:
        """Run the job, and raise `_Hung` if it stalls or overruns. Both go by processor time, so load is no fault."""
        answer: asyncio.Future[Outcome] = asyncio.wrap_future(self.start().submit(_run, work))
        answer.add_done_callback(mark_seen)
        last_s, used_s, stalled_s = None, 0.0, 0.0
        while not (await asyncio.wait([answer], timeout=_POLL_S))[0]:
            with suppress(psutil.NoSuchProcess):  # the pool reports that itself
                process = psutil.Process(self.pid) if self.pid else None
                total_s = sum(process.cpu_times()[:2]) if process else 0.0
                new_s, last_s = total_s - (total_s if last_s is None else last_s), total_s
                is_alive = new_s != 0 or (process and process.status() == psutil.STATUS_RUNNING)
                used_s, stalled_s = used_s + max(new_s, 0), 0.0 if is_alive else stalled_s + _POLL_S
            if stalled_s > (limit_s := STALL_LIMIT_S if self.pid else _START_LIMIT_S):
                raise _Hung(f"the worker made no progress for {limit_s:g} s")
            if used_s > PROCESSOR_LIMIT_S:
                raise _Hung(f"the job took more than {PROCESSOR_LIMIT_S:g} s of processor time")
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

    async def run(self, worker: Worker, work: Work) -> Outcome:
        """Run a job on this worker, unless it is a survey that is too slight to start a process for."""
        is_slight = isinstance(work, SurveyJob) and not work.may_search
        return await (self.for_updates[0] if is_slight else worker).run(work)


def _begin(pids: Any, parent_pid: int, niceness: int) -> None:
    """Set up a worker's process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    threading.Thread(target=_end_with, args=(parent_pid,), daemon=True).start()
    if sys.platform != "win32":
        os.nice(niceness)
    pids.put(os.getpid())


def _end_with(parent_pid: int) -> None:
    """End this process once its parent has gone. A parent that is killed outright cannot end its workers."""
    while os.getppid() == parent_pid:
        time.sleep(_POLL_S)
    os._exit(0)


def _run(work: Work) -> Outcome:
    outcome = replace(work.run(), plots=Solutions())
    release_free_memory()
    return outcome


def release_free_memory() -> None:
    """Return freed memory to the system. glibc would otherwise keep a process as large as its hardest job."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
