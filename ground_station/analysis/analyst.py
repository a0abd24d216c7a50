"""The analysis of one run: a channel for each gyroscope, and whose fit comes next.

Once a service is running, only its analysis thread calls these methods.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ground_station.analysis.channel import Channel
from ground_station.analysis.failures import Failure
from ground_station.analysis.findings import Findings, Holdings, Progress
from ground_station.analysis.fitting import FitJob, Solutions, SurveyJob
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import StageFailure

log = logging.getLogger(__name__)

_TURN_S = 0.1  # after this long a turn hands over what it has, so that results flow during a long backlog
_REBUILD_AFTER_S = 5.0  # a channel that broke starts again from the archive, which costs a few tenths of a second


class Analyst:
    def __init__(self, archive: Archive, key: RunKey, gyros: Sequence[int]) -> None:
        self._archive, self._key, self._gyros = archive, key, gyros
        self._channels: dict[int, Channel] = {}  # in the order of their next turns
        self._broken: dict[int, tuple[Failure, float]] = {}  # and when
        self._logged: set[tuple[int, str, str]] = set()

    def work(self, holdings: Holdings, now_s: float) -> Findings:
        """One turn's work on what is stored and not yet analysed."""
        findings, deadline_s = Findings(self), time.monotonic() + _TURN_S
        for gyro in self._gyros:
            with self._guarded(gyro, now_s):
                self._prepare(gyro, holdings, now_s)
        failing = set(self._failures())
        while time.monotonic() < deadline_s and (busy := [c for c in self._channels.values() if c.has_work]):
            with self._guarded(busy[0].gyro, now_s):
                self._take_a_bite(busy[0], findings)
            if self._failures().keys() - failing:
                break  # to report it, before a later run is done and hides it
        for channel in list(self._channels.values()):
            with self._guarded(channel.gyro, now_s):
                channel.judge()
        return self._sign(findings)

    def next_fit(self, now_s: float, *, quiet: bool, only_needed: bool = False) -> tuple[Channel, FitJob] | None:
        """The fit that has waited longest.

        Once all is `quiet` it starts afresh, and so matches `gpb analyze`. So does a checkpoint's, which must come out
        the same after a restart.
        """
        waiting = [c for c in self._channels.values() if c.wants_fit(now_s, quiet=quiet, only_needed=only_needed)]
        if not waiting:
            return None
        channel = min(waiting, key=lambda channel: channel.place_in_the_queue)
        return channel, channel.begin_fit(now_s, afresh=quiet or channel.needs_a_fit)

    def end_fit(self, channel: Channel, job: FitJob, solutions: Solutions, now_s: float) -> Findings:
        findings = Findings(self)
        if channel is self._channels.get(channel.gyro):  # otherwise it has broken meanwhile
            channel.end_fit(job, solutions, findings, now_s)
        return self._sign(findings)

    def next_survey(self, now_s: float, *, ended: bool, only_needed: bool) -> tuple[Channel, SurveyJob] | None:
        """The survey that has waited longest, among those that a fit needs if there are any."""
        waiting = [c for c in self._channels.values() if c.wants_survey(now_s, ended=ended)]
        only_needed |= ended and any(c.is_being_fitted for c in self._channels.values())  # `settled` waits for those
        waiting = [c for c in waiting if c.surveyor.is_needed] or ([] if only_needed else waiting)
        if not waiting:
            return None
        channel = min(waiting, key=lambda channel: (channel.surveyor.begun_at_s, channel.gyro))
        job = channel.surveyor.begin(now_s, afresh=ended)
        return (channel, job) if job else None

    def end_survey(self, channel: Channel, job: SurveyJob, solutions: Solutions, now_s: float) -> Findings:
        findings = Findings(self)
        if channel is self._channels.get(channel.gyro):
            channel.surveyor.end(job, solutions, findings, now_s)
        return self._sign(findings)

    @contextmanager
    def _guarded(self, gyro: int, now_s: float) -> Iterator[None]:
        """A fault outside the stages costs one gyroscope's channel, until it is built again."""
        try:
            yield
        except Exception as error:
            self._channels.pop(gyro, None)
            self._broken[gyro] = Failure.of(error), now_s

    def _prepare(self, gyro: int, holdings: Holdings, now_s: float) -> None:
        if gyro in self._channels:
            self._channels[gyro].backlog.learn(holdings)
        elif gyro not in self._broken or now_s - self._broken[gyro][1] >= _REBUILD_AFTER_S:
            self._channels[gyro] = Channel(self._archive, self._key, gyro, holdings)

    def _take_a_bite(self, channel: Channel, findings: Findings) -> None:
        # To the back of the queue, so that one slow gyroscope does not starve the others.
        self._channels[channel.gyro] = self._channels.pop(channel.gyro)
        channel.take_a_bite(findings)
        if not channel.has_backlog:
            self._broken.pop(channel.gyro, None)

    def _sign(self, findings: Findings) -> Findings:
        channels = [self._channels[gyro] for gyro in sorted(self._channels)]
        findings.events += [event for channel in channels for event in channel.pipeline.alarms.take_events()]
        findings.progress = Progress(
            analysed={stream: indices for channel in channels for stream, indices in channel.backlog.analysed.items()},
            fitted=not self._broken and all(channel.fitted for channel in channels),
            lacks_last_survey=any(c.surveyor.is_needed and c.surveyor.lacks_last for c in channels),
            alarms=tuple(alarm for channel in channels for alarm in channel.pipeline.alarms.active()),
            failures=tuple(
                StageFailure(gyro=g, stage=stage, cause=f.cause) for (g, stage), f in self._failures().items()
            ),
            newest_s=min(
                (c.pipeline.newest_sample / SAMPLE_RATE_HZ for c in channels if c.has_backlog), default=math.inf
            ),
            needs_a_fit=any(channel.needs_a_fit for channel in channels),
            behind=bool(self._broken) or any(channel.has_work for channel in channels),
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
