"""Contact passes: when they are, and what the spacecraft's recorder holds between them."""

from pydantic import Field

from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages.base import Count, Model, TimeS
from protocol.messages.delivery import StreamRanges


class ContactPlan(Model):
    """Passes of one length at a steady interval, in mission time."""

    first_s: TimeS
    every_s: TimeS = Field(ge=1)
    duration_s: TimeS

    def pass_at(self, sample: int) -> range:
        """Return the samples of the pass that is under way at this sample, or else of the next."""
        first, every, duration = (round(s * SAMPLE_RATE_HZ) for s in (self.first_s, self.every_s, self.duration_s))
        start = first + every * max((sample - first - duration) // every + 1, 0)
        return range(start, start + duration)

    def holds(self, sample: int) -> bool:
        return sample in self.pass_at(sample)

    def last_pass_s(self, time_s: float) -> tuple[float, float] | None:
        """Return the start and the end of the last pass that is over at this time, if there has been one."""
        coming = self.pass_at(round(time_s * SAMPLE_RATE_HZ))
        if coming == self.pass_at(0):
            return None
        start_s = coming.start / SAMPLE_RATE_HZ - self.every_s
        return start_s, start_s + self.duration_s


class RecorderStatus(Model):
    """The onboard recorder, which keeps what has been made until a pass has room for it."""

    plan: ContactPlan
    downlinked: list[StreamRanges]
    """The part of `made` that has left the recorder."""
    waiting: Count
    """Frames and snapshots in the recorder."""
    oldest_s: TimeS | None
    """Nothing in the recorder starts before this. Null if it is empty."""
    played_back: Count
    """Frames and snapshots from before this pass that it has sent so far."""
