"""The refusals of ground stations that hold this run with another history of commands."""

from protocol.messages import Acknowledgement
from spacecraft_sim.downlink.delivery import STATION_TIMEOUT_S

_PATIENCE_S = 1.0  # a station answers at least twice in this time, and has then heard several statuses
_MOST_STATIONS = 64  # bounds the memory that messages under ever new names can take


class Refusals:
    """The time since which each station has refused. A refusal ends the spacecraft, so one message is not enough."""

    def __init__(self) -> None:
        self._since_s: dict[str, float] = {}

    def is_pending(self, now_s: float) -> bool:
        """Say whether a station has lately begun to refuse. A run that ends meanwhile must stay for the outcome."""
        return any(now_s - since_s < STATION_TIMEOUT_S for since_s in self._since_s.values())

    def is_firm(self, acknowledgement: Acknowledgement, now_s: float) -> bool:
        """Note an acknowledgement, and say whether its station has kept up a refusal. Call it with every one."""
        if not acknowledgement.other_branch:
            self._since_s.pop(acknowledgement.station, None)
            return False
        if len(self._since_s) > _MOST_STATIONS:
            self._since_s.clear()
        return now_s - self._since_s.setdefault(acknowledgement.station, now_s) >= _PATIENCE_S
