"""All that passes between a station and its quick look, which runs in another thread and shares nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ground_station.archive.rows import Damage
from ground_station.estimators.coherent.outcome import Timing
from protocol.link.index_set import IndexSet
from protocol.messages import ActiveAlarm, Estimate, Event, Spin, StageFailure
from protocol.packets import Packet
from protocol.streams import Stream


@dataclass(frozen=True, eq=False)
class LastFit:
    """The newest coherent fit of the record. Two are equal only if they are one object."""

    timing: Timing | None = None


@dataclass(frozen=True)
class Holdings:
    """What the archive holds of the run, and what is still to come."""

    stored: Mapping[Stream, IndexSet]
    awaited: Mapping[Stream, IndexSet]
    listed_until_s: float  # after this mission time there may be packets that are in neither
    last_fits: Mapping[int, LastFit] = field(default_factory=dict)
    live_from_s: float | None = None  # earlier packets are a backlog; None if the clock waits for the ground


@dataclass(frozen=True)
class Progress:
    """Where the quick look of a run stands."""

    analysed: Mapping[Stream, IndexSet] = field(default_factory=dict)
    followed: Mapping[int, LastFit] = field(default_factory=dict)  # the fits that its spins are from
    alarms: tuple[ActiveAlarm, ...] = ()
    failures: tuple[StageFailure, ...] = ()
    newest_s: float = 0.0  # how far the slowest gyroscope with a backlog has got; infinite if none has one
    behind: bool = True  # another turn has work to do, even if nothing more is stored


@dataclass
class Findings:
    """What one turn of the quick look brings."""

    analyst: object  # whose they are; a station ignores those of a run that it has left
    packets: list[Packet] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    recalled: list[Estimate] = field(default_factory=list)  # from the archive: published before a restart
    spins: list[Spin] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)
    progress: Progress = field(default_factory=Progress)

    @property
    def has_news(self) -> bool:
        return bool(self.packets or self.estimates or self.recalled or self.spins or self.events or self.damage)
