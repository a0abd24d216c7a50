"""What a station still has to write, and what it does when the archive will not take it."""

import logging
import math
import time

from ground_station.archive.connection import ArchiveError, ArchiveLost
from ground_station.archive.database import MAX_SET_ASIDE, Archive
from ground_station.archive.pruning import Limits, prune
from ground_station.archive.rows import Batch, Damage
from protocol.packets.layout import MAX_PACKET_BYTES

log = logging.getLogger(__name__)

_RETRY_S = 1.0  # prompt once there is room, without rewriting a failing batch at every step
_COMPLAINT_INTERVAL_S = 5.0  # a flood of bad messages must not become a flood of log lines
_MAX_TOPIC = 200  # characters kept of a bad message's topic, which can be of any length up to 64 KiB


class Writer:
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.unsaved = Batch()
        self.failure: str | None = None
        self.set_aside_count = self.damaged_count = 0
        self._retry_at_s = self._complained_s = -math.inf

    def set_aside(self, topic: str, payload: bytes, reason: str) -> None:
        self.set_aside_count += 1
        if len(self.unsaved.set_aside) < MAX_SET_ASIDE:
            self.unsaved.set_aside.append((topic[:_MAX_TOPIC], reason, payload[:MAX_PACKET_BYTES]))
        self._complain(f"set aside a message on {topic[:_MAX_TOPIC]!r}: {reason} ({self.set_aside_count} so far)")

    def set_aside_damaged(self, damage: Damage) -> None:
        if damage not in self.unsaved.damaged:
            self.damaged_count += 1
            self.unsaved.damaged.append(damage)
            self.unsaved.set_aside.append((f"archive: {damage.table}", str(damage), damage.content))
            log.warning("archive %s: %s; it is set aside", self.archive.path, damage)

    def save(self, now_s: float) -> None:
        """Store the unsaved batch, or keep it whole to try again. Raise `ArchiveLost` if the file has gone."""
        if not self.unsaved or now_s < self._retry_at_s:
            return
        try:
            self.archive.store(self.unsaved)
        except ArchiveLost:
            raise
        except ArchiveError as error:
            self.failure = f"{error}; nothing is acknowledged as stored until it can be written"
            self._retry_at_s = now_s + _RETRY_S
        else:
            self.unsaved, self.failure = Batch(), None

    def prune(self, limits: Limits) -> None:
        try:
            prune(self.archive, limits)
        except ArchiveError as error:
            self._complain(f"could not prune: {error}")

    def _complain(self, text: str) -> None:
        if time.monotonic() - self._complained_s >= _COMPLAINT_INTERVAL_S:
            self._complained_s = time.monotonic()
            log.warning("%s", text)
