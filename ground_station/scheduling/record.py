"""The record of the run that a station follows: handing out the jobs that are due, and entering what they return."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ground_station.archive.database import Archive
from ground_station.archive.record import Chain, Entry, SavedState
from ground_station.archive.rows import RunKey
from ground_station.ingest.intake import Intake
from ground_station.pipeline.live_spin import FitsToFollow, LastFit
from ground_station.pipeline.orbits import Cadence
from ground_station.pipeline.stages import ANALYSIS, Failure
from ground_station.pipeline.surveying import SurveyJob, standing_failures, survey_due_sample
from ground_station.pipeline.update import Outcome, Update, UpdateState
from ground_station.scheduling import plan
from ground_station.scheduling.plan import Position
from ground_station.scheduling.saved_record import Damaged, SavedRecord
from protocol.instrument import SAMPLE_RATE_HZ

CHAINS: tuple[Chain, ...] = ("update", "survey")
# The wait before a lost job runs again. It doubles, so that one that is always lost does not keep a worker from others.
_FIRST_WAIT_S, _LAST_WAIT_S = 2.0, 120.0
_FITS_KEPT = 16  # for the live spin to follow in turn. At full speed it is at most a day behind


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
                entry = self._entry(job, outcome)
        self._is_writing = entry is not None
        if entry and (undone_sample := entry.undo_after_sample) is not None:
            for chain, job in self._out.items():
                if job.base_sample > undone_sample or job.base_sample == entry.end_sample:
                    self._spoilt.add(chain)  # the entry takes out or replaces the state that it started from
        return entry

    @property
    def _must_begin_again(self) -> bool:
        """Whether the record must be undone because no state is sound. The first state inherits what cannot be."""
        return not self.position.sound_states and self.saved.has_results_to_undo

    def _entry(self, job: Job, outcome: Outcome) -> Entry | None:
        results = {name: getattr(outcome, name) for name in ("fits", "anomalies", "spins", "surveys")}
        entry = Entry(*self.key, self.gyro, job.end_sample, **results)
        updated = [SavedState("update", job.end_sample, outcome.state.to_bytes())] if outcome.state else []
        if job.chain == "update":
            assert updated
            self.saved.window, needless = outcome.window, plan.needless_states(self.position)
            return replace(entry, undo_after_sample=job.base_sample, states=updated, needless_states=needless)
        assert outcome.survey_state
        surveyed = [SavedState("survey", job.end_sample, outcome.survey_state.to_bytes())]
        if job.end_sample != job.base_sample:  # a closing survey
            return replace(entry, states=surveyed) if job.base_sample == self.position.states[-1] else None
        # If the fits depend on this survey after all, any later ones that ran without it are made again.
        return replace(entry, undo_after_sample=job.end_sample if updated else None, states=surveyed + updated)


@dataclass(frozen=True)
class Fitted:
    """Where the record stands. Only what is in the archive counts."""

    positions: Sequence[Position]  # one for each gyroscope, once there is a run
    last_fits: Mapping[int, FitsToFollow]
    failures: Mapping[tuple[int, str], Failure]

    @property
    def until_s(self) -> float | None:
        """The mission time before which every fit that is due is in the archive."""
        return min((plan.fitted_until_sample(one) / SAMPLE_RATE_HZ for one in self.positions), default=None)

    @property
    def backlog_s(self) -> float:
        """The longest span of mission time that is due to be fitted, with all of its packets stored."""
        spans = (one.stored_until_sample - plan.fitted_until_sample(one) for one in self.positions if plan.is_due(one))
        return max(spans, default=0) / SAMPLE_RATE_HZ

    @property
    def oldest_job_s(self) -> float:
        """The mission time of the earliest update or survey that is due, or infinity."""
        samples = (plan.due_sample(one, chain) for one in self.positions for chain in CHAINS)
        return min(samples, default=math.inf) / SAMPLE_RATE_HZ

    @property
    def fits_due(self) -> int:
        """The number of gyroscopes that wait for an update, or for a survey that their fits depend on."""
        return sum(map(plan.is_due, self.positions))

    @property
    def surveys_due(self) -> int:
        return sum(plan.next_survey(one) is not None for one in self.positions)

    @property
    def has_every_packet(self) -> bool:
        """Whether nothing is due, and no stored packet waits for the end of its orbit either."""
        return not self.fits_due and all(one.unfitted_sample is None for one in self.positions)


class Record:
    """Each gyroscope's recorder, kept in step with the archive's commits."""

    def __init__(self, archive: Archive, gyros: Sequence[int], cadence: Cadence) -> None:
        self._archive, self._gyros, self._cadence = archive, gyros, cadence
        self._recorders: dict[int, Recorder] = {}
        self._uncommitted: list[Entry] = []
        self._last_fits: dict[int, list[LastFit]] = {}
        self._to_follow: Mapping[int, FitsToFollow] = {}

    def start_again(self, key: RunKey) -> dict[int, UpdateState]:
        """Go on from what the archive holds of this run, and return each gyroscope's newest state."""
        self._recorders = {gyro: Recorder(self._archive, key, gyro, self._cadence) for gyro in self._gyros}
        self._uncommitted, self._to_follow = [], {}
        self._last_fits = {gyro: list(map(_fit_of, one.saved.last_states())) for gyro, one in self._recorders.items()}
        return {gyro: recorder.saved.newest for gyro, recorder in self._recorders.items()}

    def fitted(self) -> Fitted:
        recorders = self._recorders.values()
        failures = {(one.gyro, stage): failure for one in recorders for stage, failure in one.failures.items()}
        return Fitted([one.position for one in recorders], self._to_follow, failures)

    def next_job(self, chain: Chain, now_s: float) -> Job | None:
        """Return the earliest job of this chain that is due, on any gyroscope."""
        in_order = sorted(self._recorders.values(), key=lambda recorder: plan.due_sample(recorder.position, chain))
        return next((job for recorder in in_order if (job := recorder.next_job(chain, now_s))), None)

    def take_entries(self) -> list[Entry]:
        """Return what the jobs have brought, for the next commit."""
        entries = [entry for recorder in self._recorders.values() if (entry := recorder.next_entry())]
        self._uncommitted += entries
        return entries

    def go_on(self, intake: Intake) -> list[tuple[Entry, UpdateState]]:
        """Go on after a commit. Return the entries that it wrote, each with its gyroscope's newest state."""
        for recorder in self._recorders.values():
            recorder.look(intake)
        written, self._uncommitted = [(one, self._recorders[one.gyro].saved.newest) for one in self._uncommitted], []
        for entry, state in written:
            if entry.undo_after_sample is not None:  # it has changed the updates, which a plain survey does not
                earlier = [fit for fit in self._last_fits[entry.gyro] if fit.end_sample < state.end_sample]
                self._last_fits[entry.gyro] = [*earlier, _fit_of(state)][-_FITS_KEPT:]
        self._to_follow = {gyro: self._fits_to_follow(recorder, intake) for gyro, recorder in self._recorders.items()}
        return written

    def _fits_to_follow(self, recorder: Recorder, intake: Intake) -> FitsToFollow:
        """With no wall clock to keep up with, give each spin the fit that it would have had in real time."""
        fits, position, spacecraft = self._last_fits[recorder.gyro], recorder.position, intake.spacecraft
        if not spacecraft or spacecraft.speed is not None:
            return FitsToFollow((fits[-1],))
        if intake.unchecked:  # it is not yet known which fits stand
            return FitsToFollow((), 0)
        # A pause in mid-orbit brings a fit that a clock which had run on would never have had.
        has_ended = position.has_stopped and not spacecraft.paused
        whole_until = math.inf if has_ended else position.stored_until_sample
        whole_until = min(whole_until, math.inf if position.unfitted_sample is None else position.unfitted_sample)
        whole = tuple(fit for fit in fits if fit.end_sample <= whole_until)
        ends = [position.next_end_sample or math.inf, *(fit.end_sample for fit in fits[len(whole) :])]
        waits_for_a_pass = any(intake.recorded.values()) and not plan.is_due(position)
        return FitsToFollow(whole, math.inf if waits_for_a_pass or ANALYSIS in recorder.failures else min(ends))


def _fit_of(state: UpdateState) -> LastFit:
    return LastFit(state.solutions.timing, state.end_sample)
