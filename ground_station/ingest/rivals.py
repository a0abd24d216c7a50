"""The spacecraft that have spoken under a craft name while another held it."""

from dataclasses import dataclass

from protocol.messages import SpacecraftStatus
from protocol.messages.status import SILENT_AFTER_S

_REMEMBERED_S = 30.0  # a refused spacecraft leaves in a second, and a health check must still get to see the alarm
_MOST = 16  # a flood of statuses must not become a flood of answers


@dataclass
class Rival:
    status: SpacecraftStatus
    heard_s: float
    # Set once the holder has spoken after it. Until then it may be the successor of a holder that has died.
    clashes: bool = False
    is_answered: bool = False


class Rivals:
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
            self._all = [*self._all, Rival(status, now_s)][-_MOST:]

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
