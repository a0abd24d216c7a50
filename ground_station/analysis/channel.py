"""One gyroscope in one run: its pipeline, fed from the archive, and when it wants a fit."""

import math

from ground_station.analysis.backlog import Backlog
from ground_station.analysis.checkpoints import next_checkpoint
from ground_station.analysis.findings import Findings, Holdings
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.analysis.pipeline import Pipeline
from ground_station.analysis.retry import Retry
from ground_station.analysis.stages import fit_stages
from ground_station.analysis.surveyor import Surveyor
from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.instrument import FRAME_INTERVAL_S, MIDDLE_SAMPLE, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import STAGES, Estimate, Polhode, Spin
from protocol.packets import Packet

_REFIT_SAMPLES = 30 * SAMPLE_RATE_HZ  # a little under the interval between snapshots
_HEAD_START_S = 20.0  # about one round of four gyroscopes, so that no other is kept waiting for long


class Channel:
    def __init__(self, archive: Archive, key: RunKey, gyro: int, holdings: Holdings) -> None:
        self._archive, self._key, self.gyro = archive, key, gyro
        self.pipeline = Pipeline(*key, gyro)
        fits = [fit for stage in fit_stages() if (fit := archive.latest_estimate(key, gyro, stage.name))]
        # Whether the results are stale is the station's to say.
        events = [event for event in archive.last_events(key, gyro) if event.alarm != "stale_data"]
        self.pipeline.resume(fits, events, list(archive.anomalies(key, gyro)))
        context = {kind: timeline.context + 2 for kind, timeline in self.pipeline.timelines.items()}
        # How far the fits have looked for steps, before a restart too.
        searched = self.pipeline.latest.get("coherent")
        self._fitted_sample = round(searched.time_s * SAMPLE_RATE_HZ - MIDDLE_SAMPLE) if searched else None
        self.backlog = Backlog(archive, key, gyro, holdings, context, self._fitted_sample)
        self._recalling = True
        self._newest_recalled: dict[str, Packet] = {}
        self._fitted_revision, self._fitted_afresh = 0, True
        self._fits_run = holdings.fits_run
        self._retry, self.surveyor = Retry(), Surveyor(self.pipeline)
        self._fitted_at_s, self.is_being_fitted = -math.inf, False

    @property
    def has_backlog(self) -> bool:
        return self._recalling or any(self.backlog.to_analyse.values())

    @property
    def has_work(self) -> bool:
        return not self.needs_a_fit and self.has_backlog

    @property
    def needs_a_fit(self) -> bool:
        """It has reached a checkpoint, and has more to read."""
        return self.backlog.is_at_its_limit

    @property
    def place_in_the_queue(self) -> tuple[bool, float, int]:
        """For the next fit. Somebody may be waiting to hear of a step, so one that is suspected moves it up."""
        head_start_s = _HEAD_START_S if self.pipeline.suspects_a_step else 0
        return not self.needs_a_fit, self._fitted_at_s - head_start_s, self.gyro

    @property
    def fitted(self) -> bool:
        if self._recalling or self.pipeline.failures:
            return False
        if self.surveyor.is_needed and self.surveyor.is_due:
            return False
        return self.pipeline.newest_sample < 0 or self._has_final_fit

    def take_a_bite(self, findings: Findings) -> None:
        if self._recalling:
            self._recall(findings)
        else:
            items = self.backlog.next_to_analyse(self._limit_sample)
            findings.packets += [item for item in items if not isinstance(item, Polhode)]
            findings.estimates += self.pipeline.add(items, judge=False)
            findings.news += self.pipeline.news
        for damage in self._archive.take_damage():
            self.backlog.forget(damage)
            findings.damage.append(damage)

    def judge(self) -> None:
        if not self._recalling:
            self.pipeline.alarms.judge_until(self.backlog.whole_until_s())

    def wants_fit(self, now_s: float, *, quiet: bool, only_needed: bool) -> bool:
        if self.is_being_fitted or self.pipeline.newest_sample < 0 or (self._recalling and not self.needs_a_fit):
            return False
        if self.needs_a_fit or self._retry.is_due(now_s):
            return True
        if quiet:
            return not self._has_final_fit
        return not only_needed and self._is_due_for_a_refit

    def begin_fit(self, now_s: float, *, afresh: bool) -> FitJob:
        self._fitted_sample, self._fitted_at_s, self.is_being_fitted = self.pipeline.newest_sample, now_s, True
        self.backlog.lift_limit()
        return self.pipeline.fit_job(afresh=afresh)

    def end_fit(self, job: FitJob, solutions: Solutions, findings: Findings, now_s: float) -> None:
        self._fitted_revision, self._fitted_afresh, self.is_being_fitted = job.revision, job.previous is None, False
        findings.estimates += self.pipeline.accept(solutions)
        # While it recalls, newer spins have already gone out.
        findings.news += [news for news in self.pipeline.news if not (self._recalling and isinstance(news, Spin))]
        self._retry.ended(now_s, failed=any(stage.name in self.pipeline.failures for stage in fit_stages()))
        assert self._fitted_sample is not None
        self.surveyor.follow(job, self._fitted_sample)

    def wants_survey(self, now_s: float, *, ended: bool) -> bool:
        """The last one starts afresh from the last fit, and so matches `gpb analyze`."""
        return (not ended or self._has_final_fit) and self.surveyor.wants(now_s, last=ended)

    @property
    def _limit_sample(self) -> float:
        if not self._fits_run or self.pipeline.newest_sample < 0:
            return math.inf
        searched_sample = -1 if self._fitted_sample is None else self._fitted_sample
        # What is in memory comes first: the archive may also hold packets too old for a restart to recall.
        first_sample = self.pipeline.first_start_after(searched_sample)
        if first_sample is None:
            first_sample = self.backlog.first_start_after(searched_sample)
        return math.inf if first_sample is None else next_checkpoint(first_sample, self._fitted_sample)

    @property
    def _is_due_for_a_refit(self) -> bool:
        """At once after a restart, since `spin` needs a fit in memory."""
        if self._fitted_sample is None or self._fitted_at_s == -math.inf:
            return True
        return self.pipeline.newest_sample - self._fitted_sample >= _REFIT_SAMPLES

    @property
    def _has_final_fit(self) -> bool:
        return self._fitted_afresh and self._fitted_revision == self.pipeline.revision

    def _recall(self, findings: Findings) -> None:
        items = self.backlog.next_to_recall(self._limit_sample)
        self.pipeline.add(items, judge=False)
        packets = [item for item in items if not isinstance(item, Polhode)]
        findings.recalled += self._archived_estimates(packets)
        self._newest_recalled |= {packet.kind: packet for packet in packets}
        if not any(self.backlog.to_recall.values()):
            self._recalling = False
            # The broker may have lost what was retained.
            findings.packets += self._newest_recalled.values()
            findings.estimates += self.pipeline.latest.values()

    def _archived_estimates(self, packets: list[Packet]) -> list[Estimate]:
        """As they were published. Made again, those from a time when packets were missing would differ slightly."""
        if not (times_s := [middle_time_s(packet.start_sample) for packet in packets]):
            return []
        span_s = min(times_s) - FRAME_INTERVAL_S, max(times_s)  # a phase difference is dated between two frames
        return [e for stage in STAGES for e in self._archive.stage_estimates(self._key, self.gyro, stage, *span_s)]
