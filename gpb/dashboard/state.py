"""The spacecraft on the broker, and which of them the page follows."""

from gpb.dashboard.latest import Latest
from protocol.instrument import GYROS
from protocol.topics import Received, Topics, is_name

EVERY_STATUS = "gpb/+/status/+"
_MAX_CRAFTS = 100  # bounds the memory that other publishers on a shared broker can take
_MAX_FOLLOWED = 8  # at once; each costs as much as a subscriber to all its results
_PATIENCE_S = 3.0  # for the first connection, before the page says that the broker is gone


class State:
    def __init__(self, craft: str, now_s: float) -> None:
        self.default, self.crafts = craft, {craft: Latest(craft)}
        self.followed = [craft]  # the one viewed last comes last
        self.connected, self._started_s = False, now_s

    def hear(self, message: Received, now_s: float) -> None:
        craft = message.topic.split("/")[1]
        if craft not in self.crafts and message.payload and is_name(craft) and len(self.crafts) < _MAX_CRAFTS:
            self.crafts[craft] = Latest(craft)
        if craft in self.crafts:
            self.crafts[craft].hear(message, now_s)

    def follow(self, craft: str) -> None:
        others = [one for one in self.followed if one not in (craft, self.default)][2 - _MAX_FOLLOWED :]
        self.followed = list(dict.fromkeys([self.default, *others, craft]))

    def broker_state(self, now_s: float) -> str:
        return "up" if self.connected else "waiting" if now_s - self._started_s < _PATIENCE_S else "gone"


def filters_of(craft: str) -> list[str]:
    rests = ("status/+", "truth/+", "log/#", "command/history", *(f"gyro{gyro}/#" for gyro in GYROS))
    return [Topics(craft).under(rest) for rest in rests]
