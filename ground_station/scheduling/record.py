"""The record of the run that a station follows: each gyroscope's recorder, kept in step with the archive's commits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ground_station.archive.database import Archive
from ground_station.archive.record import Chain, Entry
from ground_station.archive.rows import RunKey
from ground_station.ingest.intake import Intake
from ground_station.pipeline.live_spin import FitsToFollow, LastFit
from ground_station.pipeline.orbits import Cadence
from ground_station.pipeline.stages import ANALYSIS, Failure
from ground_station.pipeline.state import UpdateState
from ground_station.scheduling import plan
from ground_station.scheduling.plan import Position
from ground_station.scheduling.recorder import CHAINS, Job, Recorder
from protocol.instrument import SAMPLE_RATE_HZ

_FITS_KEPT = 16  # for the live spin to follow in turn. At full speed it is at most a day behind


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
