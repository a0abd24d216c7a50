"""How the two ends tell each other which packets exist and which are stored."""

from typing import Literal, NamedTuple

from pydantic import Field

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
