"""How packets reach the ground: the passes, the recorder, and the acknowledgement of what is stored."""

from typing import Literal, NamedTuple

from pydantic import Field

from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages.base import Branch, Count, FromGround, Gyro, Kind, Model, Ranges, Run, TimeS


class Branching(NamedTuple):
    """Which history of commands a run's packets belong to, and from what time it differs from having none."""

    branch: str
    since_s: float


class StreamRanges(Model):
    gyro: Gyro
    kind: Kind
    ranges: Ranges


class Acknowledgement(FromGround):
    """What one station has committed to its archive. Whatever it does not list is a request to resend."""

    run: Run
    boot: str = Field(max_length=64)
    station: str = Field(max_length=64)
    serial: Count
    """Rises with each acknowledgement, so that a delayed one is ignored."""
    heard_uptime_s: float
    """Of the last status that the station took in. What was sent before that and is not stored, is lost.

    It is 0 while the station wants nothing sent again.
    """
    gyros: list[Gyro]
    stored: list[StreamRanges]
    unchecked: list[StreamRanges] = Field(default_factory=list)
    """On the disk from before, and still to be read back. The spacecraft waits for these, and does not resend them."""
    newest_time_s: TimeS
    """A restarted spacecraft carries on from here."""
    behind: bool = False
    """The analysis has more than a mission day to catch up. A spacecraft at full speed waits for it."""
    cannot_store: bool = False
    """The archive cannot be written, as on a full disk. The spacecraft waits."""
    branch: Branch | None = None
    """The `branch` that the stored packets belong to."""
    other_branch: bool = False
    """This spacecraft's packets would not continue the stored ones, so the station takes none. The spacecraft stops."""
    other_spacecraft: Literal["talking", "silent"] | None = None
    """The station follows another spacecraft of this name. This one stops if that one talks, and waits if not."""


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
