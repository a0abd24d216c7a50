"""Finding the good packets in bytes that may hold other things too, as a capture of a radio link does."""

import re
from collections.abc import Iterator
from mmap import mmap
from typing import NamedTuple

from protocol.instrument import GYROS
from protocol.packets.codec import decode
from protocol.packets.layout import PACKET_KINDS, PRIMARY_BYTES
from protocol.packets.stretches import Packet, PacketError

_SECONDARY_HEADER_FLAG = 0x800  # the only bit that is set before the APID
_IDLE_APID = 0x7FF  # CCSDS 133.0-B-2, 4.1.3.3.4.4
_SYNC_MARKER = bytes.fromhex("1acffc1d")  # CCSDS 131.0-B
# A primary header with one of our APIDs, any sequence count, and the length that goes with that APID. So a damaged
# length is never followed, and no place in the data costs more than one packet's CRC.
_OUR_HEADER = re.compile(
    b"|".join(
        re.escape((_SECONDARY_HEADER_FLAG + kind.apid + gyro).to_bytes(2))
        + b".."
        + re.escape((kind.packet_bytes - PRIMARY_BYTES - 1).to_bytes(2))
        for kind in PACKET_KINDS
        if kind.apid
        for gyro in GYROS
    ),
    re.DOTALL,
)


class Skipped(NamedTuple):
    """Bytes that are no packet of ours."""

    what: str
    start: int
    stop: int


def scan(data: bytes | mmap) -> Iterator[Packet | Skipped]:
    """Yield each packet that passes every check, and what lies between them."""
    done = searched = 0
    while header := _OUR_HEADER.search(data, searched):
        start, stop = header.start(), _stated_end(data, header.start())
        try:
            packet = decode(data[start:stop])
        except PacketError:
            searched = start + 1
            continue
        yield from _between(data, done, start)
        yield packet
        done = searched = stop
    yield from _between(data, done, len(data))


def _stated_end(data: bytes | mmap, start: int) -> int:
    body = start + PRIMARY_BYTES
    return body + int.from_bytes(data[body - 2 : body]) + 1  # a header ends with the length less one


def _between(data: bytes | mmap, start: int, stop: int) -> Iterator[Skipped]:
    while start < stop:
        is_idle = int.from_bytes(data[start : start + 2]) & ~_SECONDARY_HEADER_FLAG == _IDLE_APID
        if data[start : start + len(_SYNC_MARKER)] == _SYNC_MARKER:
            what, end = "sync markers", start + len(_SYNC_MARKER)
        elif is_idle and _stated_end(data, start) <= stop:
            what, end = "idle packets", _stated_end(data, start)
        else:
            what, end = "damaged, cut or unknown data", stop
        yield Skipped(what, start, end)
        start = end
