"""Whose craft name it is. Times are on the listener's own steady clock.

The rule: a name stays with the spacecraft that had it first, for as long as that one talks. So a second spacecraft
waits while the first is silent, since it may be the successor of a dead one. Once the first has been heard after the
second, the two clash, and the second leaves.

A station sees who had the name first, and tells the other (`Rivals`). A spacecraft takes a station's word, and judges
for itself only before it starts and while it has no station (`Objections`).
"""

from dataclasses import dataclass

from protocol.messages import Acknowledgement, SpacecraftStatus
from protocol.messages.status import SILENT_AFTER_S

_PATIENCE_S = 1.0  # a firm claim ends a spacecraft, so one stray message must not be enough
_REMEMBERED_S = 30.0  # a refused spacecraft leaves in a second, and a health check must still get to see the alarm
_MOST_CLAIMS = 16  # a flood of messages under ever new names must not fill the memory, or become a flood of answers


@dataclass
class _Claim:
    heard_s: float
    certain_since_s: float | None  # None while the first spacecraft may be dead


class Claims:
    """Who has lately made a claim, and since when it has been certain."""

    def __init__(self) -> None:
        self._claims: dict[str, _Claim] = {}

    @property
    def are_certain(self) -> bool:
        return any(claim.certain_since_s is not None for claim in self._claims.values())

    @property
    def are_firm(self) -> bool:
        """Whether a certain claim has been kept up."""
        claims = self._claims.values()
        return any(c.certain_since_s is not None and c.heard_s - c.certain_since_s >= _PATIENCE_S for c in claims)

    def live(self, now_s: float, within_s: float = SILENT_AFTER_S) -> list[str]:
        return [who for who, claim in self._claims.items() if now_s - claim.heard_s < within_s]

    def note(self, who: str, now_s: float, *, stands: bool = True, is_certain: bool = True) -> None:
        """Note that a claim has been made, or with `stands` false that it has been withdrawn."""
        since_s = self._claims[who].certain_since_s if who in self.live(now_s) else None
        self._claims.pop(who, None)
        if stands:
            self._claims[who] = _Claim(now_s, (now_s if since_s is None else since_s) if is_certain else None)
            self._claims = dict(list(self._claims.items())[-_MOST_CLAIMS:])


class Objections(Claims):
    """What a spacecraft has heard against its having the name."""

    def hear_before_starting(self, other: SpacecraftStatus, now_s: float, *, is_retained: bool) -> None:
        """Note a status. Any spacecraft that is online is the first, but a retained status may be a dead one's."""
        self.note(_identity(other), now_s, stands=other.online, is_certain=not is_retained)

    def hear_spacecraft(self, other: SpacecraftStatus, now_s: float, *, started_utc: str, has_ground: bool) -> None:
        """Note a live status. The first is the one that a station follows, or else the one that started earlier."""
        is_first = not has_ground and (bool(other.ground_stations) or (other.started_utc or "") < started_utc)
        self.note(_identity(other), now_s, stands=other.online and is_first)

    def hear_station(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        first = acknowledgement.other_spacecraft
        self.note(acknowledgement.station, now_s, stands=first is not None, is_certain=first == "talking")


@dataclass
class Rival:
    status: SpacecraftStatus
    heard_s: float
    clashes: bool = False  # the holder has been heard after it
    is_answered: bool = False


class Rivals:
    """The spacecraft that a station has heard under the name while another held it."""

    def __init__(self) -> None:
        self._all: list[Rival] = []

    @property
    def runs(self) -> set[str]:
        return {rival.status.run for rival in self._all}

    @property
    def clashing(self) -> SpacecraftStatus | None:
        return next((rival.status for rival in self._all if rival.clashes), None)

    def hear(self, status: SpacecraftStatus, now_s: float, *, is_name_held: bool) -> None:
        """Note a status from a spacecraft other than the holder.

        A farewell shows a rival too. A last will does not, since it may come long after its spacecraft's death.
        """
        if known := next((rival for rival in self._all if rival.status.is_same_spacecraft(status)), None):
            known.status, known.heard_s, known.is_answered = status, now_s, False
        elif is_name_held and not status.last_will:
            self._all = [*self._all, Rival(status, now_s)][-_MOST_CLAIMS:]

    def note_the_holder(self) -> None:
        for rival in self._all:
            rival.clashes = True

    def note_a_new_holder(self, holder: SpacecraftStatus) -> None:
        self._all = [rival for rival in self._all if rival.clashes and not rival.status.is_same_spacecraft(holder)]

    def forget_old(self, now_s: float) -> None:
        self._all = [rival for rival in self._all if now_s - rival.heard_s < _REMEMBERED_S]

    def sending(self, now_s: float) -> list[SpacecraftStatus]:
        return [rival.status for rival in self._all if rival.status.online and now_s - rival.heard_s < SILENT_AFTER_S]

    def take_unanswered(self) -> list[Rival]:
        unanswered = [rival for rival in self._all if rival.status.online and not rival.is_answered]
        for rival in unanswered:
            rival.is_answered = True
        return unanswered


def _identity(status: SpacecraftStatus) -> str:
    return status.started_utc or status.boot
