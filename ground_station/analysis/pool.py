"""The fit workers, one for each core that the station is given. Each starts only when there is work for it."""

import asyncio
import math
import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from ground_station.analysis.fitting import Solutions
from ground_station.analysis.worker import FitWorker, Job

_CORES_FOR_THE_DATA = 2  # the station's own process, and the broker or spacecraft that often shares its machine
_WORTH_ANOTHER_S = 1.0  # about what a worker takes to start
_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's limit: its time, and the period that it has it in


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or it says "max"
        quota, period = map(int, _QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


class Lane(ExitStack):
    """One worker's turns and rests."""

    def __init__(self, *, background: bool = False) -> None:
        super().__init__()
        # Held while a job is chosen and run, so that each job is made from the newest data.
        self.turn = asyncio.Lock()
        self.rest_until_s, self.busy_since_s = 0.0, math.inf
        self._background = background
        self._worker: FitWorker | None = None

    @property
    def has_started(self) -> bool:
        return self._worker is not None

    def start(self) -> FitWorker:
        self._worker = self._worker or self.enter_context(FitWorker(background=self._background))
        return self._worker

    async def run(self, job: Job, rest: float) -> Solutions:
        """It then rests for `rest` times as long as the job took."""
        self.busy_since_s = time.monotonic()
        solutions = await self.start().run(job)
        now_s = time.monotonic()
        self.rest_until_s, self.busy_since_s = now_s + rest * (now_s - self.busy_since_s), math.inf
        return solutions


class FitPool(ExitStack):
    """Surveys have a lane of their own, at a lower priority, so that none delays a fit."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.fits = [self.enter_context(Lane()) for _ in range(size)]
        self.surveys = self.enter_context(Lane(background=True))

    def __enter__(self) -> Self:
        self.fits[0].start()  # so that the first result does not wait for it
        return self

    def is_open(self, lane: Lane, now_s: float, *, urgent: bool) -> bool:
        """A fit is `urgent` if the data wait for it or have stopped. Only then may the fits take every core."""
        place = self.fits.index(lane)
        has_room = place < max(len(self.fits) - _CORES_FOR_THE_DATA, 1) and now_s >= lane.rest_until_s
        is_worth_starting = all(now_s - other.busy_since_s > _WORTH_ANOTHER_S for other in self.fits[:place])
        return (urgent or has_room) and (lane.has_started or is_worth_starting)
