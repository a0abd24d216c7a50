"""The quick look of one run: a channel for each gyroscope, taken in turn.

Once a service is running, only its analysis thread calls these methods.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.live.channel import Channel
from ground_station.live.findings import Findings, Holdings, Progress
from ground_station.pipeline.failures import Failure, FailureLog
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import StageFailure

_TURN_S = 0.1  # after this long a turn hands over what it has, so that results flow during a long backlog
_REBUILD_AFTER_S = 5.0  # a channel that broke starts again from the archive, which costs a few tenths of a second


class Analyst:
    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self._archive, self._key, self._gyros = archive, key, gyros
        self._channels: dict[int, Channel] = {}  # in the order of their next turns
        self._broken: dict[int, tuple[Failure, float]] = {}  # and when
        self._log = FailureLog()

    def work(self, holdings: Holdings, now_s: float) -> Findings:
        """Analyse stored packets for one turn, and return the findings."""
        findings, deadline_s = Findings(self), time.monotonic() + _TURN_S
        for gyro in self._gyros:
            with self._guarded(gyro, now_s):
                self._prepare(gyro, holdings, now_s)
        failing = set(self._failures())
        while time.monotonic() < deadline_s and (busy := [c for c in self._channels.values() if c.has_work]):
            with self._guarded(busy[0].gyro, now_s):
                self._process_a_batch(busy[0], findings)
            if self._failures().keys() - failing:
                break  # to report it, before a later run is done and hides it
        for channel in list(self._channels.values()):
            with self._guarded(channel.gyro, now_s):
                channel.judge()
        return self._sign(findings)

    @contextmanager
    def _guarded(self, gyro: int, now_s: float) -> Iterator[None]:
        """Catch a fault outside the stages, and drop that gyroscope's channel until it is built again."""
        try:
            yield
        except Exception as error:
            self._channels.pop(gyro, None)
            self._broken[gyro] = Failure.of(error), now_s

    def _prepare(self, gyro: int, holdings: Holdings, now_s: float) -> None:
        if gyro in self._channels:
            self._channels[gyro].learn(holdings)
        elif gyro not in self._broken or now_s - self._broken[gyro][1] >= _REBUILD_AFTER_S:
            self._channels[gyro] = Channel(self._archive, self._key, gyro, holdings)

    def _process_a_batch(self, channel: Channel, findings: Findings) -> None:
        # To the back of the queue, so that one slow gyroscope does not starve the others.
        self._channels[channel.gyro] = self._channels.pop(channel.gyro)
        channel.process_a_batch(findings)
        if not channel.has_backlog:
            self._broken.pop(channel.gyro, None)

    def _sign(self, findings: Findings) -> Findings:
        """Complete the findings with the channels' events and progress."""
        channels = [self._channels[gyro] for gyro in sorted(self._channels)]
        findings.events += [event for channel in channels for event in channel.look.alarms.take_events()]
        findings.progress = Progress(
            analysed={stream: indices for channel in channels for stream, indices in channel.backlog.analysed.items()},
            followed={channel.gyro: channel.followed for channel in channels if channel.followed},
            alarms=tuple(alarm for channel in channels for alarm in channel.look.alarms.active()),
            failures=tuple(
                StageFailure(gyro=g, stage=stage, cause=f.cause) for (g, stage), f in self._failures().items()
            ),
            newest_s=min((c.look.newest_sample / SAMPLE_RATE_HZ for c in channels if c.has_backlog), default=math.inf),
            behind=bool(self._broken) or any(channel.has_work for channel in channels),
        )
        self._log.note(self._failures())
        return findings

    def _failures(self) -> dict[tuple[int, str], Failure]:
        failures: dict[tuple[int, str], Failure] = {(gyro, "analysis"): f for gyro, (f, _) in self._broken.items()}
        for gyro, channel in self._channels.items():
            failures |= {(gyro, stage): failure for stage, failure in channel.look.failures.items()}
        return failures
