"""A process that runs the long fits, so that they never hold up a frame.

It reads pickled jobs on standard input and so ends with its parent, however the parent ends.
"""

import asyncio
import contextlib
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from typing import Self

from ground_station.analysis.failures import Failure
from ground_station.analysis.fitting import FitJob, Solutions, SurveyJob
from ground_station.threads import ONE_THREAD

log = logging.getLogger(__name__)

Job = FitJob | SurveyJob

_BEAT_S = 1.0  # a worker at work says so this often
SILENCE_LIMIT_S = 15.0  # well past the time that it takes to start on a busy machine
# A checkpoint's fit that is given up leaves some hours unsearched, so these two are only for a job that can never end.
TIME_LIMIT_S = 900.0  # the hardest days take about a minute, and on a busy machine a worker gets a tenth of a core
_MOST_DEATHS = 8  # in one job; one from while the worker was idle counts too
_LOW_PRIORITY, _LOWER_PRIORITY = 10, 14
_PATIENCE_IN_BACKGROUND = 8  # on a busy machine such a worker gets a thirtieth of a core


class _Stalled(Exception):
    """The text says how."""


class FitWorker:
    def __init__(self, *, background: bool = False) -> None:
        """One in the `background` gives way to the others, and is allowed more time."""
        self._priority, self._patience = (
            (_LOWER_PRIORITY, _PATIENCE_IN_BACKGROUND) if background else (_LOW_PRIORITY, 1)
        )
        self._process = self._start()
        self._heard_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    async def run(self, job: Job) -> Solutions:
        """A worker that stalls or dies is replaced. A death may not be the job's fault, so it is tried again."""
        for _ in range(_MOST_DEATHS):
            try:
                return await self._within_limits(job)
            except _Stalled as stall:
                self._replace(str(stall))
                return job.failing(Failure(str(stall)))
            except (OSError, EOFError, pickle.UnpicklingError):
                self._replace("the fit worker died")
        return job.failing(Failure(f"the fit worker died {_MOST_DEATHS} times"))

    async def _within_limits(self, job: Job) -> Solutions:
        began_s = self._heard_s = time.monotonic()
        silence_s, limit_s = self._patience * SILENCE_LIMIT_S, self._patience * TIME_LIMIT_S
        exchange = asyncio.ensure_future(asyncio.to_thread(self._exchange, self._process, job))
        try:
            while not (await asyncio.wait([exchange], timeout=_BEAT_S))[0]:
                if time.monotonic() - self._heard_s > silence_s:
                    raise _Stalled(f"the fit worker was silent for {silence_s:g} s")
                if time.monotonic() - began_s > limit_s:
                    raise _Stalled(f"the fits took more than {limit_s:g} s")
            return exchange.result()
        finally:
            exchange.cancel()  # its thread ends when the process does

    def _exchange(self, process: "subprocess.Popen[bytes]", job: Job) -> Solutions:
        assert process.stdin
        assert process.stdout
        pickle.dump(job, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        while not isinstance(answer := pickle.load(process.stdout), Solutions):
            self._heard_s = time.monotonic()
        return answer

    def _replace(self, cause: str) -> None:
        log.warning("%s; starting another", cause)
        self._stop()
        self._process = self._start()

    def _start(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(self._priority)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            process_group=None if sys.platform == "win32" else 0,  # Ctrl-C is for the parent
        )

    def _stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError):
            self._process.__exit__(None, None, None)  # closes the pipes
        self._process.wait()


def _serve() -> None:
    if sys.platform != "win32":
        os.nice(int(sys.argv[1]))
    while True:
        job, done = pickle.load(sys.stdin.buffer), threading.Event()
        heart = threading.Thread(target=_beat, args=(done,), daemon=True)
        heart.start()
        solutions = job.run().without_plots()
        done.set()
        heart.join()
        _send(solutions)


def _beat(done: threading.Event) -> None:
    while not done.wait(_BEAT_S):
        try:
            _send(None)
        except BrokenPipeError:
            os._exit(0)  # the parent has gone in the middle of a job


def _send(answer: Solutions | None) -> None:
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt, pickle.UnpicklingError):
        _serve()
    os._exit(0)  # a normal exit would complain of the closed pipe
