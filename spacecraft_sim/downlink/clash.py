"""Whether another spacecraft has this one's craft name. Times are the spacecraft's uptime."""

import math
from dataclasses import dataclass

from protocol.errors import GpbError
from protocol.messages import Acknowledgement, SpacecraftStatus
from protocol.messages.status import SILENT_AFTER_S

_PATIENCE_S = 1.0  # a clash ends the spacecraft, so one stray message must not be enough
_MOST_CLAIMS = 64  # bounds the memory that messages under ever new names can take


def name_taken(craft: str, *, is_replay: bool) -> GpbError:
    remedy = "replay beside it with --as-craft NAME" if is_replay else "give this one another name with --craft NAME"
    return GpbError(f"another spacecraft is live on this broker as {craft!r}; stop it, or {remedy}")


@dataclass
class _Claim:
    heard_s: float
    certain_since_s: float  # infinite while the other spacecraft may be dead


class Clash:
    """The evidence that another spacecraft has this name. Stations decide who keeps it, or else the first to start."""

    def __init__(self, started_utc: str) -> None:
        self._started_utc = started_utc
        self._claims: dict[tuple[str, str], _Claim] = {}

    @property
    def is_certain(self) -> bool:
        return any(claim.heard_s - claim.certain_since_s >= _PATIENCE_S for claim in self._claims.values())

    def is_suspected(self, now_s: float) -> bool:
        return any(now_s - claim.heard_s < SILENT_AFTER_S for claim in self._claims.values())

    def hear_station(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        who, other = ("station", acknowledgement.station), acknowledgement.other_spacecraft
        if other:
            self._note(who, now_s, is_certain=other == "talking")
        else:
            self._claims.pop(who, None)

    def hear_spacecraft(self, other: SpacecraftStatus, now_s: float, *, has_ground: bool) -> None:
        who = ("spacecraft", other.started_utc or other.boot)
        comes_first = bool(other.ground_stations) or (other.started_utc or "") < self._started_utc
        if other.online and comes_first and not has_ground:
            self._note(who, now_s, is_certain=True)
        else:
            self._claims.pop(who, None)

    def _note(self, who: tuple[str, str], now_s: float, *, is_certain: bool) -> None:
        if len(self._claims) > _MOST_CLAIMS:
            self._claims.clear()
        known = self._claims.get(who)
        since_s = known.certain_since_s if known and now_s - known.heard_s < SILENT_AFTER_S else math.inf
        self._claims[who] = _Claim(now_s, min(since_s, now_s) if is_certain else math.inf)
