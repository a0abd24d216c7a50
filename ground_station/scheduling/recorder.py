"""Keeping one gyroscope's record: handing out the job that is due, and entering what it returns."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

from ground_station.archive.database import Archive
from ground_station.archive.record import Chain, Entry, SavedState
from ground_station.archive.rows import RunKey
from ground_station.ingest.intake import Intake
from ground_station.pipeline.orbits import Cadence
from ground_station.pipeline.stages import ANALYSIS, Failure
from ground_station.pipeline.surveying import SurveyJob, standing_failures, survey_due_sample
from ground_station.pipeline.update import Outcome, Update
from ground_station.scheduling import plan
from ground_station.scheduling.plan import Position
from ground_station.scheduling.saved_record import Damaged, SavedRecord

CHAINS: tuple[Chain, ...] = ("update", "survey")
# The wait before a lost job runs again. It doubles, so that one that is always lost does not keep a worker from others.
_FIRST_WAIT_S, _LAST_WAIT_S = 2.0, 120.0


class _Loss(NamedTuple):
    failure: Failure
    at_s: float
    wait_s: float


@dataclass(frozen=True)
class Job:
    work: Update | SurveyJob
    recorder: "Recorder"
    chain: Chain
    base_sample: int  # the state that it starts from
    end_sample: int  # that its results are filed under


class Recorder:
    """One gyroscope's scheduler. It has at most one update and one survey out, and builds only on committed entries."""

    def __init__(self, archive: Archive, key: RunKey, gyro: int, cadence: Cadence) -> None:
        self._archive, self.key, self.gyro, self._cadence = archive, key, gyro, cadence
        archive.needed_samples[key.craft, gyro] = 0
        self.saved = SavedRecord(archive, key, gyro)
        self.position = Position(self.saved.states)
        self._out: dict[Chain, Job] = {}
        self._spoilt: set[Chain] = set()  # jobs that are out, and whose state has been undone or amended meanwhile
        self._returned: deque[tuple[Job, Outcome]] = deque()
        self._is_writing = False
        self._losses: dict[Chain, _Loss] = {}

    @property
    def failures(self) -> dict[str, Failure]:
        """The stages that raised in the last update or the last survey, and why any job that is still due was lost."""
        failures = standing_failures(self.saved.newest, self.saved.last_survey)
        for loss in self._losses.values():
            failures[ANALYSIS] = loss.failure
        return failures

    def look(self, intake: Intake) -> None:
        """Work out the position, when all that has been entered is on the disk."""
        saved = self.saved
        if self._is_writing:
            saved.load()
            self._is_writing = False
        position = Position(
            states=saved.states,
            unfitted_sample=saved.first_unfitted_sample(intake.stored),
            surveyed_sample=saved.last_survey.end_sample,
            survey_due_sample=survey_due_sample(saved.last_survey, self._cadence),
            depends_on_surveys=saved.newest.depends_on_surveys,
            stored_until_sample=intake.stored_until_sample[self.gyro],
            has_stopped=intake.has_stopped,
        )
        first_sample = position.unfitted_sample
        if first_sample is not None and first_sample < saved.newest.end_sample:
            first_sample = saved.first_packet_sample(position.base_sample)
        end_sample = None if first_sample is None else self._cadence.update_end_sample(first_sample)
        self.position = position = replace(position, next_end_sample=end_sample)
        self._archive.needed_samples[self.key.craft, self.gyro] = plan.oldest_needed_sample(position)
        self._losses = {c: loss for c, loss in self._losses.items() if plan.due_sample(position, c) < math.inf}

    def next_job(self, chain: Chain, now_s: float) -> Job | None:
        position, is_held = self.position, chain in self._out or self._is_writing or self._must_begin_again
        is_waiting = chain in self._losses and now_s < self._losses[chain].at_s + self._losses[chain].wait_s
        if is_held or is_waiting or plan.due_sample(position, chain) == math.inf:
            return None
        try:
            if chain == "update":
                end_sample = position.next_end_sample
                assert end_sample
                update = self.saved.update(position.base_sample, end_sample)
                self._out[chain] = Job(update, self, chain, position.base_sample, end_sample)
            elif order := plan.next_survey(position):
                survey = self.saved.survey(order.state_sample)
                self._out[chain] = Job(survey, self, chain, order.state_sample, order.state_sample + order.is_closing)
        except Damaged:
            self._is_writing = True  # until the row has been set aside
        return self._out.get(chain)

    def accept(self, job: Job, outcome: Outcome, now_s: float) -> None:
        last_loss = self._losses.pop(job.chain, None)
        if outcome.loss:
            wait_s = min(2 * last_loss.wait_s, _LAST_WAIT_S) if last_loss else _FIRST_WAIT_S
            self._losses[job.chain] = _Loss(outcome.loss, now_s, wait_s)
        self._returned.append((job, outcome))

    def next_entry(self) -> Entry | None:
        """Return what is to be written next. Call `look` once it is on the disk."""
        if self._is_writing:
            return None
        entry = Entry(*self.key, self.gyro, 0, undo_after_sample=0) if self._must_begin_again else None
        while self._returned and not entry:
            job, outcome = self._returned.popleft()
            is_sound = job.chain not in self._spoilt and job.base_sample in (0, *self.position.sound_states)
            self._spoilt.discard(self._out.pop(job.chain).chain)
            if is_sound and not outcome.loss:
                entry = self._of_an_update(job, outcome) if job.chain == "update" else self._of_a_survey(job, outcome)
        if entry:
            self._is_writing = True
            if entry.undo_after_sample is not None:
                self._spoilt |= {chain for chain, job in self._out.items() if _is_spoilt_by(entry, job)}
        return entry

    @property
    def _must_begin_again(self) -> bool:
        """Whether the record must be undone because no state is sound. The first state inherits what cannot be."""
        return not self.position.sound_states and self.saved.has_results_to_undo

    def _of_an_update(self, job: Job, outcome: Outcome) -> Entry:
        assert outcome.state
        self.saved.window = outcome.window
        return replace(
            self._entry(job, outcome),
            undo_after_sample=job.base_sample,
            states=[SavedState("update", job.end_sample, outcome.state.to_bytes())],
            needless_states=plan.needless_states(self.position),
        )

    def _of_a_survey(self, job: Job, outcome: Outcome) -> Entry | None:
        assert outcome.survey_state
        entry, is_closing = self._entry(job, outcome), job.end_sample != job.base_sample
        states = [SavedState("survey", job.end_sample, outcome.survey_state.to_bytes())]
        if is_closing:
            return replace(entry, states=states) if job.base_sample == self.position.states[-1] else None
        if not outcome.state:
            return replace(entry, states=states)
        # The fits depend on this survey after all, so any later ones that ran without it are made again.
        states.append(SavedState("update", job.end_sample, outcome.state.to_bytes()))
        return replace(entry, undo_after_sample=job.end_sample, states=states)

    def _entry(self, job: Job, outcome: Outcome) -> Entry:
        results = {name: getattr(outcome, name) for name in ("fits", "anomalies", "spins", "surveys")}
        return Entry(*self.key, self.gyro, job.end_sample, **results)


def _is_spoilt_by(entry: Entry, job: Job) -> bool:
    """Say whether the entry takes out or replaces the state that the job started from."""
    assert entry.undo_after_sample is not None
    return job.base_sample > entry.undo_after_sample or job.base_sample == entry.end_sample
