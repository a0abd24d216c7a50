"""The process that runs the long fits, so that they never hold up a frame.

It reads pickled jobs on standard input and so ends with its parent, however the parent ends.
"""

import asyncio
import contextlib
import logging
import os
import pickle
import subprocess
import sys
from typing import Self

from ground_station.analysis.failures import Failure
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.threads import ONE_THREAD

log = logging.getLogger(__name__)


class FitWorker:
    def __init__(self) -> None:
        self._process = self._start()
        # Held while a job is chosen and run, so that each job is made from the newest data.
        self.turn = asyncio.Lock()
        self.rest_until_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    async def run(self, job: FitJob) -> Solutions:
        for _ in range(2):
            try:
                return await asyncio.to_thread(self._exchange, self._process, job)
            except (OSError, EOFError, pickle.UnpicklingError):
                log.warning("the fit worker died; starting another")
                self._stop()
                self._process = self._start()
        return job.failing(Failure("the fit worker died twice"))

    @staticmethod
    def _start() -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            process_group=None if sys.platform == "win32" else 0,  # Ctrl-C is for the parent
        )

    @staticmethod
    def _exchange(process: "subprocess.Popen[bytes]", job: FitJob) -> Solutions:
        assert process.stdin
        assert process.stdout
        pickle.dump(job, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        solutions: Solutions = pickle.load(process.stdout)
        return solutions

    def _stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError):
            self._process.__exit__(None, None, None)  # closes the pipes
        self._process.wait()


def _serve() -> None:
    if sys.platform != "win32":
        os.nice(10)
    while True:
        job = pickle.load(sys.stdin.buffer)
        pickle.dump(job.run().without_plots(), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt, pickle.UnpicklingError):
        _serve()
    os._exit(0)  # a normal exit would complain of the closed pipe
