"""Whether a ground station means it when it says that it holds another history of commands."""

from protocol.messages import Acknowledgement
from spacecraft_sim.downlink.delivery import STATION_TIMEOUT_S

_PATIENCE_S = 1.0  # a station answers at least twice in this time, and has then heard several statuses
_MOST_STATIONS = 64


class Refusals:
    """A refusal ends the spacecraft, so one stray message must not be enough."""

    def __init__(self) -> None:
        self._since_s: dict[str, float] = {}

    def is_pending(self, now_s: float) -> bool:
        """A run that ends meanwhile must stay to hear the outcome."""
        return any(now_s - since_s < STATION_TIMEOUT_S for since_s in self._since_s.values())

    def is_firm(self, acknowledgement: Acknowledgement, now_s: float) -> bool:
        """Call it with every acknowledgement."""
        if not acknowledgement.other_branch:
            self._since_s.pop(acknowledgement.station, None)
            return False
        if len(self._since_s) > _MOST_STATIONS:
            self._since_s.clear()
        return now_s - self._since_s.setdefault(acknowledgement.station, now_s) >= _PATIENCE_S
