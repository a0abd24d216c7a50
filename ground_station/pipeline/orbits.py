"""The grid of mission time that the record is made on. An orbit here runs to the end of its frames."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ground_station.estimators.stretches.readings import Readings
from ground_station.pipeline.stages import READERS
from ground_station.pipeline.timeline import DAY_SAMPLES, last_day
from protocol.instrument import GSI_FRACTION, ORBIT_S, SAMPLE_RATE_HZ
from protocol.messages import Kind
from protocol.packets import Packet

ORBIT_SAMPLES = ORBIT_S * SAMPLE_RATE_HZ
_FRAMES_SAMPLES = round(GSI_FRACTION * ORBIT_SAMPLES)


def orbit_of(start_sample: int) -> int:
    """Return the number of the first orbit whose frames end after this stretch starts."""
    return (start_sample - _FRAMES_SAMPLES) // ORBIT_SAMPLES + 1


def orbit_end_sample(orbit: int) -> int:
    return orbit * ORBIT_SAMPLES + _FRAMES_SAMPLES


@dataclass(frozen=True)
class Cadence:
    """The settings that the record depends on."""

    fit_orbits: int = 1
    survey_hours: float = 24.0

    def update_end_sample(self, start_sample: int) -> int:
        """Return the end of the first update that takes this stretch."""
        return orbit_end_sample(-(-orbit_of(start_sample) // self.fit_orbits) * self.fit_orbits)


class Block(NamedTuple):
    """The packets of one kind in one orbit. They are always read together, since rounding follows the batch."""

    kind: Kind
    orbit: int


@dataclass(frozen=True)
class Window:
    """The blocks that make up a sliding day. Those that an earlier job has read come as readings."""

    read: Mapping[Block, Readings]
    unread: Iterable[Packet] = ()

    @classmethod
    def of(cls, days: Mapping[Kind, Readings]) -> "Window":
        """Make a window of days that have been read already."""
        return cls({Block(kind, orbit_of(int(day["start_sample"][-1]))): day for kind, day in days.items() if len(day)})

    def all_read(self) -> "Window":
        """Read the packets, and drop the blocks that have left the day."""
        read = dict(self.read)
        for block, packets in groupby(sorted(self.unread, key=lambda p: (p.kind, p.start_sample)), _block_of):
            # The quick look reports a packet that cannot be read. It must not hold up the record.
            read[block] = READERS[block.kind].read_what_it_can(list(packets), None, lambda _: None)
        read = {block: rows for block, rows in sorted(read.items(), key=lambda pair: pair[0]) if len(rows)}
        first = {block.kind: first_orbit_of_the_day(int(rows["start_sample"][-1])) for block, rows in read.items()}
        return Window({block: rows for block, rows in read.items() if block.orbit >= first[block.kind]})

    def day(self, kind: Kind) -> Readings:
        """Return the readings within a day of the newest of this kind."""
        if not (blocks := [rows for block, rows in self.read.items() if block.kind == kind]):
            return np.zeros(0, READERS[kind].row_type)
        return last_day(np.concatenate(blocks), int(blocks[-1]["start_sample"][-1]))


def first_orbit_of_the_day(newest_sample: int) -> int:
    return orbit_of(newest_sample - DAY_SAMPLES)


def _block_of(packet: Packet) -> Block:
    return Block(packet.kind, orbit_of(packet.start_sample))
