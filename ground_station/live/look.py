"""The quick look of a running station: a channel for each gyroscope, worked in turns in another thread.

In that thread the first three stages can never hold up the connection.
"""

import asyncio
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Self

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.live.channel import Channel
from ground_station.live.turn import Analysed, Findings, Holdings
from ground_station.pipeline.stages import ANALYSIS, Failure
from protocol.instrument import SAMPLE_RATE_HZ

_TURN_S = 0.1  # after this long a turn hands over what it has, so that results flow during a long backlog
_STUCK_S = 30.0  # a turn takes a few seconds at most, when no packet has a tone
_REBUILD_AFTER_S = 5.0  # a channel that broke starts again from the archive, which costs a few tenths of a second
_PATIENCE_S = 2.0  # the wait at exit for the job in hand; a stuck one is then abandoned


class LiveLook:
    """The station's side of the quick look. It hands out one turn at a time, and knows what the last one found."""

    def __init__(self, archive: Archive, gyros: Sequence[int]) -> None:
        self._archive, self._gyros = archive, gyros
        self._channels: _Channels | None = None
        self._analysed, self._turn_began_s = Analysed(), math.inf

    def start_again(self, key: RunKey) -> None:
        self._channels, self._analysed = _Channels(self._archive, key, self._gyros), Analysed()

    def next_turn(self, holdings: Holdings, now_s: float) -> Callable[[], Findings] | None:
        if not self._channels or self._analysed.finished == holdings:
            return None
        self._turn_began_s = now_s
        return partial(self._channels.work, holdings, now_s)

    def accept(self, findings: Findings) -> bool:
        """Take in what a turn has brought, and say whether it still counts."""
        self._turn_began_s = math.inf
        if counts := findings.channels is self._channels:
            self._analysed = findings.analysed
        return counts

    def analysed(self, now_s: float) -> Analysed:
        if now_s - self._turn_began_s <= _STUCK_S:
            return self._analysed
        stuck = Failure(f"it has not answered for {_STUCK_S:g} s")
        return replace(self._analysed, failures={(gyro, ANALYSIS): stuck for gyro in self._gyros})


class _Channels:
    """The channels of one run. Only the quick look's thread calls these methods."""

    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self._archive, self._key, self._gyros = archive, key, gyros
        self._channels: dict[int, Channel] = {}  # in the order of their next turns
        self._broken: dict[int, tuple[Failure, float]] = {}  # and when

    def work(self, holdings: Holdings, now_s: float) -> Findings:
        """Analyse stored packets for one turn, and return the findings."""
        findings, deadline_s = Findings(self), time.monotonic() + _TURN_S
        for gyro in self._gyros:
            with self._guarded(gyro, now_s):
                if gyro in self._channels:
                    self._channels[gyro].holdings = holdings
                elif gyro not in self._broken or now_s - self._broken[gyro][1] >= _REBUILD_AFTER_S:
                    self._channels[gyro] = Channel(self._archive, self._key, gyro, holdings)
        failing = set(self._failures())
        while time.monotonic() < deadline_s and (busy := [c for c in self._channels.values() if c.has_work]):
            with self._guarded(busy[0].gyro, now_s):
                self._process_a_batch(busy[0], findings)
            if self._failures().keys() - failing:
                break  # to report it, before a later run is done and hides it
        for channel in list(self._channels.values()):
            with self._guarded(channel.gyro, now_s):
                channel.end_the_turn(findings)
        return self._completed(findings, holdings)

    @contextmanager
    def _guarded(self, gyro: int, now_s: float) -> Iterator[None]:
        """Catch a fault outside the stages, and drop that gyroscope's channel until it is built again."""
        try:
            yield
        except Exception as error:
            self._channels.pop(gyro, None)
            self._broken[gyro] = Failure.of(error), now_s

    def _process_a_batch(self, channel: Channel, findings: Findings) -> None:
        # To the back of the queue, so that one slow gyroscope does not starve the others.
        self._channels[channel.gyro] = self._channels.pop(channel.gyro)
        channel.process_a_batch(findings)
        if not channel.has_backlog:
            self._broken.pop(channel.gyro, None)

    def _completed(self, findings: Findings, holdings: Holdings) -> Findings:
        """Complete the findings with the channels' events, and with where they stand."""
        channels = [self._channels[gyro] for gyro in sorted(self._channels)]
        has_work = self._broken or any(channel.has_work for channel in channels)
        findings.events += [event for channel in channels for event in channel.look.alarms.take_events()]
        findings.analysed = Analysed(
            indices={stream: indices for channel in channels for stream, indices in channel.analysed.items()},
            until_s=min((c.look.newest_sample / SAMPLE_RATE_HZ for c in channels if c.has_backlog), default=math.inf),
            finished=None if has_work else holdings,
            alarms=tuple(alarm for channel in channels for alarm in channel.look.alarms.active()),
            failures=self._failures(),
        )
        return findings

    def _failures(self) -> dict[tuple[int, str], Failure]:
        failures: dict[tuple[int, str], Failure] = {(gyro, ANALYSIS): f for gyro, (f, _) in self._broken.items()}
        for gyro, channel in self._channels.items():
            failures |= {(gyro, stage): failure for stage, failure in channel.look.failures.items()}
        return failures


class AnalysisThread:
    """A thread that runs one job at a time. Unlike an executor's, a stuck one cannot keep the program alive."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Findings], Future[Findings]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="analysis", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._jobs.put(None)
        self._thread.join(_PATIENCE_S)

    async def run(self, job: Callable[[], Findings]) -> Findings:
        future: Future[Findings] = Future()
        self._jobs.put((job, future))
        return await asyncio.wrap_future(future)

    def _serve(self) -> None:
        for job, future in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)
