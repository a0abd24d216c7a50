"""What the ground stations still lack, learnt from their acknowledgements. Times are the spacecraft's uptime."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import Acknowledgement
from protocol.streams import IndexSet, Stream, from_ranges, streams_of

log = logging.getLogger(__name__)

WINDOW = 400  # unacknowledged packets; with one step's worth on top, well under Mosquitto's queue of 1000
_REORDER_S = 0.2  # how far a status may overtake a packet
_STATION_TIMEOUT_S = 5.0  # the least silence after which a station stops holding the spacecraft back
# A busy station that is taken for gone is flooded, which makes it slower still. So a slow one is given longer.
_GAPS_OF_PATIENCE = 4
_LONGEST_PATIENCE_S = 30.0  # bounds how long a dead station can hold the spacecraft back
_GAP_FADING = 0.9  # with each acknowledgement, so that one slow spell is soon forgotten
_MOST_REMEMBERED = 64  # silent stations; more would add nothing to the error at the end


class Shortfall(NamedTuple):
    """What one station has not acknowledged."""

    station: str
    packets: int
    ephemerides: int
    fault: str | None  # None if it is listening and storing

    def __str__(self) -> str:
        counts = [f"{self.packets} packet{'s' * (self.packets != 1)}"]
        if self.ephemerides:
            counts.append(f"{self.ephemerides} {'ephemeris' if self.ephemerides == 1 else 'ephemerides'}")
        fault = f"{self.fault}, and " if self.fault else ""
        return f"ground station {self.station!r} {fault}has not acknowledged {' and '.join(counts)}"


@dataclass(frozen=True)
class _Station:
    acknowledgement: Acknowledgement
    stored: dict[Stream, IndexSet] = field(default_factory=dict)
    unchecked: dict[Stream, IndexSet] = field(default_factory=dict)
    heard_s: float = 0.0
    longest_gap_s: float = 0.0  # between its recent acknowledgements

    def serves(self, stream: Stream) -> bool:
        return stream.gyro in self.acknowledgement.gyros

    def is_listening(self, now_s: float, connected_s: float) -> bool:
        patience_s = min(max(_GAPS_OF_PATIENCE * self.longest_gap_s, _STATION_TIMEOUT_S), _LONGEST_PATIENCE_S)
        return now_s - max(self.heard_s, connected_s) < patience_s

    def is_older_than(self, heard: Acknowledgement, now_s: float) -> bool:
        """One that echoes a later status is newer whatever its serial, so an outlier cannot shut a station out."""
        known = self.acknowledgement
        return heard.serial > known.serial or known.heard_uptime_s < heard.heard_uptime_s <= now_s


class Delivery:
    """The packets offered to the link, those in flight, and those that each station has acknowledged."""

    def __init__(self, gyros: list[int]) -> None:
        self.offered = {stream: IndexSet() for stream in streams_of(gyros)}
        self._stations: dict[str, _Station] = {}  # those that are listening
        self._connected_s = 0.0
        self._absent: dict[str, _Station] = {}  # those that fell silent, or have only ever refused us
        self._in_flight: dict[Stream, dict[int, float]] = {stream: {} for stream in self.offered}

    @property
    def station_count(self) -> int:
        return len(self._stations)

    @property
    def in_flight(self) -> int:
        return sum(map(len, self._in_flight.values()))

    @property
    def has_packets_in_flight(self) -> bool:
        return any(flying for stream, flying in self._in_flight.items() if stream.is_packet)

    @property
    def is_awaited(self) -> bool:
        """Whether some station that is listening lacks a packet."""
        return any(self._owed(stream) for stream in self.offered)

    @property
    def is_stored(self) -> bool:
        """Whether each stream is whole at some station, even one that is not listening now."""
        return all(
            any(s.serves(stream) and not self._lacked(s, stream) for s in self._heard) for stream in self.offered
        )

    @property
    def unserved_gyros(self) -> list[int]:
        return sorted({stream.gyro for stream in self.offered if not any(s.serves(stream) for s in self._heard)})

    @property
    def newest_stored_end_sample(self) -> int:
        """The end of the newest stretch that any station holds."""
        return max((round(t * SAMPLE_RATE_HZ) + STRETCH_SAMPLES for t in self._newest_times_s() if t), default=0)

    @property
    def is_ground_behind(self) -> bool:
        return any(station.acknowledgement.behind for station in self._stations.values())

    def hear(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        known = self._stations.get(acknowledgement.station)
        if known and not known.is_older_than(acknowledgement, now_s):
            return
        longest_gap_s = max(now_s - known.heard_s, _GAP_FADING * known.longest_gap_s) if known else 0.0
        if acknowledgement.cannot_store and not (known and known.acknowledgement.cannot_store):
            log.warning("ground station %r cannot write its archive; waiting for it", acknowledgement.station)
        stored, unchecked = from_ranges(acknowledgement.stored), from_ranges(acknowledgement.unchecked)
        self._stations[acknowledgement.station] = _Station(acknowledgement, stored, unchecked, now_s, longest_gap_s)
        self._absent.pop(acknowledgement.station, None)

    def hear_refusal(self, acknowledgement: Acknowledgement) -> None:
        """Remember a station that takes nothing from us, for now."""
        if acknowledgement.station not in self._stations and acknowledgement.station not in self._absent:
            self._note_absence(_Station(acknowledgement))

    def start_again(self) -> None:
        """Forget what was made and acknowledged, but not that the stations exist."""
        self._absent = {s.acknowledgement.station: _Station(s.acknowledgement) for s in self._heard}
        self._stations = {}
        self.offered = {stream: IndexSet() for stream in self.offered}
        self._in_flight = {stream: {} for stream in self.offered}

    def count_stored_as_offered(self, made: Mapping[Stream, IndexSet]) -> None:
        """Take what a station holds as sent, since an earlier start of the spacecraft must have sent it."""
        for station in self._stations.values():
            for stream, held in [*station.stored.items(), *station.unchecked.items()]:
                if stream in self.offered:
                    self.offered[stream] |= held & made[stream]

    def reconnected(self, now_s: float) -> None:
        """Restart every station's timeout, since none could be heard while the connection was down."""
        self._connected_s = now_s

    def sent(self, stream: Stream, index: int, now_s: float) -> None:
        if self._serving(stream):
            self._in_flight[stream][index] = now_s

    def overdue(self, now_s: float) -> list[tuple[Stream, int]]:
        """Return up to `WINDOW` of each stream's oldest packets that a station lacks and that are not in flight.

        It first sets aside the stations that have fallen silent, and takes lost and stored packets out of flight.
        """
        for name in [name for name, s in self._stations.items() if not s.is_listening(now_s, self._connected_s)]:
            self._note_absence(self._stations.pop(name))
        overdue = []
        for stream, flying in self._in_flight.items():
            owed = self._owed(stream)
            # A packet is lost once a later status has got through. A timer would flood a station that is merely slow.
            echoed_s = min((s.acknowledgement.heard_uptime_s for s in self._serving(stream)), default=now_s)
            flying = {i: at_s for i, at_s in flying.items() if at_s > echoed_s - _REORDER_S and i in owed}
            self._in_flight[stream] = flying
            wanted = self._owed(stream, with_unchecked=False)
            overdue += [(stream, index) for index in islice((i for i in wanted if i not in flying), WINDOW)]
        return overdue

    def unacknowledged(self) -> int:
        """Count the offered packets that a listening station lacks. A stream with no such station counts whole."""
        return sum(len(self._owed(s) if self._serving(s) else offered) for s, offered in self.offered.items())

    def shortfalls(self) -> list[Shortfall]:
        """List every station that was ever heard and has not acknowledged all that was made."""
        shortfalls = []
        for station in self._heard:
            counts = {stream: len(self._lacked(station, stream)) for stream in self.offered if station.serves(stream)}
            packets = sum(count for stream, count in counts.items() if stream.is_packet)
            if total := sum(counts.values()):
                name = station.acknowledgement.station
                shortfalls.append(Shortfall(name, packets, total - packets, self._fault_of(station.acknowledgement)))
        return shortfalls

    def stored_until_s(self) -> float:
        """Return the mission time that every listening station has reached."""
        return min(self._newest_times_s(), default=0.0)

    @property
    def _heard(self) -> list[_Station]:
        return [*self._stations.values(), *self._absent.values()]

    def _note_absence(self, station: _Station) -> None:
        if len(self._absent) < _MOST_REMEMBERED:
            self._absent[station.acknowledgement.station] = station

    def _fault_of(self, last: Acknowledgement) -> str | None:
        if last.cannot_store:
            return "could not write its archive"
        if last.other_spacecraft or last.other_branch:
            return "did not take this spacecraft's packets"
        return "fell silent" if last.station in self._absent else None

    def _newest_times_s(self) -> list[float]:
        return [station.acknowledgement.newest_time_s for station in self._stations.values()]

    def _serving(self, stream: Stream) -> list[_Station]:
        return [station for station in self._stations.values() if station.serves(stream)]

    def _lacked(self, station: _Station, stream: Stream) -> IndexSet:
        return self.offered[stream] - station.stored.get(stream, IndexSet())

    def _owed(self, stream: Stream, *, with_unchecked: bool = True) -> IndexSet:
        """Return the offered packets of this stream that some listening station lacks."""
        owed = IndexSet()
        for station in self._serving(stream):
            lacked = self._lacked(station, stream)
            owed |= lacked if with_unchecked or stream not in station.unchecked else lacked - station.unchecked[stream]
        return owed
