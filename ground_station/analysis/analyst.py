"""The analysis of one run: a channel for each gyroscope, and whose fit comes next.

Once a service is running, only its analysis thread calls these methods.
"""

import logging
import time
from collections.abc import Mapping, Sequence

from ground_station.analysis.channel import Channel
from ground_station.analysis.failures import Failure
from ground_station.analysis.findings import Findings, Progress
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.archive.database import Archive, RunKey
from protocol.link.index_set import IndexSet
from protocol.streams import Stream

log = logging.getLogger(__name__)

_TURN_S = 0.1  # after this long a turn hands over what it has, so that results flow during a long backlog
_REBUILD_AFTER_S = 5.0  # a channel that broke starts again from the archive, which costs a few tenths of a second


class Analyst:
    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self._archive, self._key, self._gyros = archive, key, gyros
        self._channels: dict[int, Channel] = {}  # in the order of their next turns
        self._broken: dict[int, tuple[Failure, float]] = {}  # and when
        self._logged: set[tuple[int, str, str]] = set()

    def work(self, stored: Mapping[Stream, IndexSet], now_s: float) -> Findings:
        """One turn's work on what is stored and not yet analysed."""
        findings, deadline_s = Findings(self), time.monotonic() + _TURN_S
        for gyro in self._gyros:
            self._prepare(gyro, stored, now_s)
        while time.monotonic() < deadline_s and (behind := [c for c in self._channels.values() if c.is_behind]):
            # To the back of the queue, so that one slow gyroscope does not starve the others.
            channel = self._channels.pop(behind[0].gyro)
            try:
                channel.take_a_bite(findings)
            except Exception as error:
                self._broken[channel.gyro] = Failure.of(error), now_s
            else:
                self._channels[channel.gyro] = channel
                self._broken.pop(channel.gyro, None)
        return self._sign(findings)

    def next_fit(self, now_s: float, *, quiet: bool) -> tuple[Channel, FitJob] | None:
        """The fit that has waited longest. Once all is `quiet` it starts afresh, and so matches `gpb analyze`."""
        waiting = [channel for channel in self._channels.values() if channel.wants_fit(quiet=quiet)]
        if not waiting:
            return None
        channel = min(waiting, key=lambda channel: (channel.fitted_at_s, channel.gyro))
        return channel, channel.begin_fit(now_s, afresh=quiet)

    def end_fit(self, channel: Channel, job: FitJob, solutions: Solutions) -> Findings:
        findings = Findings(self)
        if channel is self._channels.get(channel.gyro):  # otherwise it has broken meanwhile
            channel.end_fit(job, solutions, findings)
        return self._sign(findings)

    def _prepare(self, gyro: int, stored: Mapping[Stream, IndexSet], now_s: float) -> None:
        if gyro not in self._channels:
            if gyro in self._broken and now_s - self._broken[gyro][1] < _REBUILD_AFTER_S:
                return
            try:
                self._channels[gyro] = Channel(self._archive, self._key, gyro, stored)
            except Exception as error:
                self._broken[gyro] = Failure.of(error), now_s
                return
        self._channels[gyro].learn(stored)

    def _sign(self, findings: Findings) -> Findings:
        channels = [self._channels[gyro] for gyro in sorted(self._channels)]
        findings.events += [event for channel in channels for event in channel.pipeline.alarms.take_events()]
        findings.progress = Progress(
            analysed={stream: indices for channel in channels for stream, indices in channel.analysed.items()},
            fitted=not self._broken and all(channel.fitted for channel in channels),
            alarms=tuple(alarm for channel in channels for alarm in channel.pipeline.alarms.active()),
            behind=bool(self._broken) or any(channel.is_behind for channel in channels),
        )
        self._log_new_failures()
        return findings

    def _failures(self) -> dict[tuple[int, str], Failure]:
        failures: dict[tuple[int, str], Failure] = {(gyro, "analysis"): f for gyro, (f, _) in self._broken.items()}
        for gyro, channel in self._channels.items():
            failures |= {(gyro, stage): failure for stage, failure in channel.pipeline.failures.items()}
        return failures

    def _log_new_failures(self) -> None:
        traces = {(gyro, stage, failure.cause): failure.trace for (gyro, stage), failure in self._failures().items()}
        for gyro, stage, cause in traces.keys() - self._logged:
            log.error("%s failed on gyroscope %d: %s\n%s", stage, gyro, cause, traces[gyro, stage, cause])
        self._logged = set(traces)
