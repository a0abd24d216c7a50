"""Rows on their way in and out, and the checks that keep a damaged row from costing any other."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from ground_station.archive.record import Entry
from protocol.errors import GpbError
from protocol.messages import Branching, Estimate, Event, History, Message, SpacecraftStatus
from protocol.packets.codec import decode_item
from protocol.packets.layout import Item
from protocol.streams import Stream

M = TypeVar("M", bound=Message)


class RunKey(NamedTuple):
    craft: str
    run: str


class PacketRow(NamedTuple):
    item: Item
    payload: bytes


class Stamp(NamedTuple):
    """When a message was first published, with a CRC to recognise its content by."""

    content_crc: int
    published_utc: str


class Damage(NamedTuple):
    """A row that does not hold what was stored in it."""

    key: RunKey
    table: str
    row_id: int
    content: bytes
    name: str  # for users: "frame 17 of gyroscope 2"
    cause: str
    packet: tuple[Stream, int] | None = None

    def __str__(self) -> str:
        return f"{self.name} in run {self.key.run} is damaged: {self.cause}"


@dataclass
class Batch:
    """What one transaction stores. A message goes with its JSON, which has been made for the broker already."""

    opened: list[RunKey] = field(default_factory=list)
    branches: list[tuple[RunKey, Branching]] = field(default_factory=list)
    heard: set[RunKey] = field(default_factory=set)  # runs whose spacecraft has spoken
    endings: dict[RunKey, SpacecraftStatus | None] = field(default_factory=dict)  # None removes the run's
    damaged: list[Damage] = field(default_factory=list)
    packets: list[tuple[str, Item, bytes]] = field(default_factory=list)  # craft first
    estimates: list[tuple[Estimate, bytes]] = field(default_factory=list)
    histories: list[tuple[History, bytes]] = field(default_factory=list)
    events: list[tuple[Event, bytes]] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    stamps: dict[tuple[RunKey, str], Stamp] = field(default_factory=dict)
    set_aside: list[tuple[str, str, bytes]] = field(default_factory=list)  # topic, reason, payload

    def __bool__(self) -> bool:
        return any(vars(self).values())


def read_packet(key: RunKey, stream: Stream, index: int, start_sample: int, payload: bytes, crc: int | None) -> Item:
    """Decode a stored packet and check it against its row. Raise `GpbError` with what is wrong."""
    item = decode_item(stream.kind, payload)
    check_crc(payload, crc)
    if (item.run, item.gyro, item.kind, item.index, item.start_sample) != (key.run, *stream, index, start_sample):
        raise GpbError("it is filed under another number, time or run than its own")
    return item


def read_message(model: type[M], text: bytes, crc: int | None, **expected: object) -> M:
    """Parse a stored message and check it against its row. Raise `GpbError` with what is wrong."""
    check_crc(text, crc)
    message = model.from_bytes(text)
    for name, value in expected.items():
        if getattr(message, name) != value:
            raise GpbError(f"its {name} is not the one that it is filed under")
    if isinstance(message, History):
        for track in message.stages.values():
            if len({len(column) for _, column in track}) > 1:
                raise GpbError("its columns differ in length")
    return message


def check_crc(content: bytes, crc: int | None) -> None:
    if crc is not None and zlib.crc32(content) != crc:
        raise GpbError("wrong CRC")
