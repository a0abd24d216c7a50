"""What a turn of the quick look is given, and what it brings back. Its thread shares nothing else with the station."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ground_station.archive.rows import Damage
from ground_station.ingest.holder import Presence
from ground_station.ingest.intake import Intake
from ground_station.pipeline.live_spin import FitsToFollow
from ground_station.pipeline.stages import Failure
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import ActiveAlarm, Estimate, Event, Spin
from protocol.messages.status import STALE_AFTER_MISSION_S
from protocol.packets import Packet
from protocol.streams import IndexSet, Stream


@dataclass(frozen=True)
class Holdings:
    """The part of the intake that the quick look depends on, and the record's last fits."""

    stored: Mapping[Stream, IndexSet]
    awaited: Mapping[Stream, IndexSet]  # known to be on their way
    listed_until_s: float  # after this mission time there may be packets that are in neither
    last_fits: Mapping[int, FitsToFollow]
    live_from_s: float | None = None  # earlier packets are a backlog; None if the clock waits for the ground

    @classmethod
    def of(cls, intake: Intake, last_fits: Mapping[int, FitsToFollow]) -> "Holdings":
        if not (spacecraft := intake.spacecraft):
            return cls(intake.stored, {}, math.inf if intake.has_waited else -math.inf, last_fits)
        is_making_more = intake.presence is Presence.TALKING and not spacecraft.finished
        listed_until_s = intake.listed_until_s - STRETCH_SAMPLES / SAMPLE_RATE_HZ if is_making_more else math.inf
        is_paced = is_making_more and spacecraft.speed is not None and not spacecraft.paused
        live_from_s = spacecraft.last_contact_s - STALE_AFTER_MISSION_S if is_paced else None
        listed_until_s = min(listed_until_s, spacecraft.recorded_since_s)
        return cls(intake.stored, intake.missing, listed_until_s, last_fits, live_from_s)


@dataclass(frozen=True)
class Analysed:
    """Where the quick look stands."""

    indices: Mapping[Stream, IndexSet] = field(default_factory=dict)
    until_s: float = 0.0  # how far the slowest gyroscope with a backlog has got; infinite if none has one
    finished: Holdings | None = None  # those of the last turn, if it left nothing of them to do
    alarms: tuple[ActiveAlarm, ...] = ()
    failures: Mapping[tuple[int, str], Failure] = field(default_factory=dict)


@dataclass
class Findings:
    """What one turn of the quick look brings."""

    channels: object  # whose they are; those from before the quick look started again are ignored
    packets: list[Packet] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    recalled: list[Estimate] = field(default_factory=list)  # from the archive: published before a restart
    spins: list[Spin] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    damage: list[Damage] = field(default_factory=list)
    analysed: Analysed = field(default_factory=Analysed)

    @property
    def has_news(self) -> bool:
        return bool(self.packets or self.estimates or self.recalled or self.spins or self.events or self.damage)
