"""The time of publication on each result. A result that goes out again keeps its first, even after a restart."""

import zlib
from typing import TypeVar

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey, Stamp
from ground_station.archive.writer import Writer
from protocol.messages import FromGround, wall_clock_utc

M = TypeVar("M", bound=FromGround)


class Stamps:
    """The stamp of the newest message under each name, which is a topic or an anomaly. No older one is sent again."""

    def __init__(self, archive: Archive, writer: Writer, key: RunKey) -> None:
        self._writer, self._key, self._newest = writer, key, archive.stamps(key)

    def stamped(self, name: str, message: M) -> M:
        return message.model_copy(update={"published_utc": self.published_utc(name, message.to_bytes())})

    def published_utc(self, name: str, content: bytes) -> str:
        """Return when this content first went out under this name, which is now if it is new."""
        crc = zlib.crc32(content)
        if name not in self._newest or self._newest[name].content_crc != crc:
            self._newest[name] = self._writer.unsaved.stamps[self._key, name] = Stamp(crc, wall_clock_utc())
        return self._newest[name].published_utc
