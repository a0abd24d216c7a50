"""All that passes between a station and its analysis, which runs in another thread and shares nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from ground_station.archive.rows import Damage
from protocol.link.index_set import IndexSet
from protocol.messages import (
    ActiveAlarm,
    Anomaly,
    Estimate,
    Event,
    FluxMap,
    MeasuredPolhode,
    Spin,
    StageFailure,
    TimingResiduals,
)
from protocol.packets import Packet
from protocol.streams import Stream

News: TypeAlias = Spin | Anomaly | MeasuredPolhode | FluxMap | TimingResiduals


@dataclass(frozen=True)
class Holdings:
    """What the archive holds of the run, and what is still to come."""

    stored: Mapping[Stream, IndexSet]
    awaited: Mapping[Stream, IndexSet]
    listed_until_s: float  # after this mission time there may be packets that are in neither
    fits_run: bool = False  # if so, the analysis waits for them now and then, so that no part of the run goes unfitted


@dataclass(frozen=True)
class Progress:
    """Where the analysis of a run stands."""

    analysed: Mapping[Stream, IndexSet] = field(default_factory=dict)
    fitted: bool = True  # the fits are those that `gpb analyze` would give for all that is analysed
    lacks_last_survey: bool = False  # if the run ends here, a fit with no ephemeris is not yet final
    alarms: tuple[ActiveAlarm, ...] = ()
    failures: tuple[StageFailure, ...] = ()
    newest_s: float = 0.0  # how far the slowest gyroscope with a backlog has got; infinite if none has one
    needs_a_fit: bool = False  # it is waiting for one
    behind: bool = True  # another turn has work to do, even if nothing more is stored


@dataclass
class Findings:
    """What one turn of the analysis brings."""

    analyst: object  # whose they are; a station ignores those of a run that it has left
    packets: list[Packet] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    recalled: list[Estimate] = field(default_factory=list)  # from the archive: published before a restart
    news: list[News] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)
    progress: Progress = field(default_factory=Progress)

    @property
    def has_news(self) -> bool:
        return bool(self.packets or self.estimates or self.recalled or self.news or self.events or self.damage)
