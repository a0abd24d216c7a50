"""How far a station has got, as one value for each of its steps, and the one definition of `settled`.

The status, the alarms, the metrics, the acknowledgement's `behind` and the test fixture all read this.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from ground_station.ingest.intake import Intake
from ground_station.live.turn import Analysed, Holdings
from ground_station.pipeline.stages import ANALYSIS, Failure
from ground_station.scheduling.record import Fitted
from protocol.instrument import DAY_S
from protocol.streams import IndexSet, count_packets


@dataclass(frozen=True)
class Progress:
    """What has been made and stored, what the quick look has analysed, and what the record has fitted."""

    intake: Intake
    analysed: Analysed
    fitted: Fitted
    archive_failure: str | None  # why it cannot be written
    has_damage: bool  # a damaged row has been met, and has not been removed yet

    @cached_property
    def holdings(self) -> Holdings:
        """What the quick look has to take in."""
        return Holdings.of(self.intake, self.fitted.last_fits)

    @property
    def failures(self) -> Mapping[tuple[int, str], Failure]:
        """Each stage whose last run failed, by gyroscope and name."""
        return {**self.analysed.failures, **self.fitted.failures}

    @cached_property
    def unanalysed(self) -> int:
        """The number of stored packets that wait for the first three stages."""
        done = self.analysed.indices
        return count_packets({s: stored - done.get(s, IndexSet()) for s, stored in self.intake.stored.items()})

    @property
    def is_at_rest(self) -> bool:
        """Whether ingest and the quick look have nothing to do until another message or fit comes."""
        intake = self.intake
        has_looked = not intake.basis or self.analysed.finished == self.holdings
        return has_looked and not (intake.unread or intake.unchecked or self.has_damage)

    @property
    def is_far_behind(self) -> bool:
        """Whether the analysis is over a mission day behind the packets. One that is stuck is not waited for."""
        is_stuck = any(stage == ANALYSIS for _, stage in self.failures)
        oldest_s = min(self.analysed.until_s, self.fitted.oldest_job_s)
        return (self.intake.newest_s or 0) - oldest_s > DAY_S and not is_stuck

    @property
    def settled(self) -> bool:
        """Whether all that was made is known to be stored, is analysed and fitted, and nothing has failed."""
        intake, finished = self.intake, self.analysed.finished
        has_begun = count_packets(intake.stored) > 0 or intake.clock_is_stopped
        is_stored = intake.knows_what_was_made and intake.is_all_stored and not intake.unchecked
        # The live spin must be from the last fit too.
        is_analysed = not self.unanalysed and finished is not None and finished.last_fits == self.fitted.last_fits
        is_well = not (self.failures or self.archive_failure or self.has_damage)
        return has_begun and is_stored and is_analysed and self.fitted.has_every_packet and is_well
