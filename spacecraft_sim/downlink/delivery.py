"""What the ground stations still lack, learnt from their acknowledgements. Times are the spacecraft's uptime."""

from dataclasses import dataclass
from itertools import islice

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.link.index_set import IndexSet
from protocol.messages import Acknowledgement
from protocol.streams import Stream, from_ranges, streams_of

WINDOW = 400  # unacknowledged packets; with one step's worth on top, well under Mosquitto's queue of 1000
_REORDER_S = 0.2  # how far a status may overtake a packet
STATION_TIMEOUT_S = 5.0
# A busy station that is taken for gone is flooded, which makes it slower still. So a slow one is given longer.
_GAPS_OF_PATIENCE = 4
_LONGEST_PATIENCE_S = 30.0
_GAP_FADING = 0.9  # with each acknowledgement, so that one slow spell is soon forgotten


@dataclass(frozen=True)
class _Station:
    acknowledgement: Acknowledgement
    stored: dict[Stream, IndexSet]
    heard_s: float
    longest_gap_s: float  # between its recent acknowledgements

    def is_listening(self, now_s: float) -> bool:
        patience_s = min(max(_GAPS_OF_PATIENCE * self.longest_gap_s, STATION_TIMEOUT_S), _LONGEST_PATIENCE_S)
        return now_s - self.heard_s < patience_s


class Delivery:
    def __init__(self, gyros: list[int]) -> None:
        self.offered = {stream: IndexSet() for stream in streams_of(gyros)}
        self._stations: dict[str, _Station] = {}
        self._flying: dict[Stream, dict[int, float]] = {stream: {} for stream in self.offered}

    @property
    def station_count(self) -> int:
        return len(self._stations)

    @property
    def in_flight(self) -> int:
        return sum(map(len, self._flying.values()))

    @property
    def is_awaited(self) -> bool:
        """Some station that is listening lacks a packet."""
        return any(self._owed(stream) for stream in self.offered)

    @property
    def owes_packets(self) -> bool:
        return any(self._owed(stream) for stream in self.offered if stream.is_packet)

    @property
    def newest_stored_end_sample(self) -> int:
        """The end of the newest stretch that any station holds."""
        return max((round(t * SAMPLE_RATE_HZ) + STRETCH_SAMPLES for t in self._newest_times_s() if t), default=0)

    @property
    def is_ground_behind(self) -> bool:
        return any(station.acknowledgement.behind for station in self._stations.values())

    def hear(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        if not self._is_news(acknowledgement, now_s):
            return
        known = self._stations.get(acknowledgement.station)
        longest_gap_s = max(now_s - known.heard_s, _GAP_FADING * known.longest_gap_s) if known else 0.0
        stored = from_ranges(acknowledgement.stored)
        self._stations[acknowledgement.station] = _Station(acknowledgement, stored, now_s, longest_gap_s)

    def sent(self, stream: Stream, index: int, now_s: float) -> None:
        if self._serving(stream):
            self._flying[stream][index] = now_s

    def overdue(self, now_s: float) -> list[tuple[Stream, int]]:
        """Up to a window of each stream's oldest packets that a station lacks and that are not on their way."""
        self._stations = {name: s for name, s in self._stations.items() if s.is_listening(now_s)}
        overdue = []
        for stream, flying in self._flying.items():
            owed = self._owed(stream)
            # A packet is lost once a later status has got through. A timer would flood a station that is merely slow.
            lost_before_s = (
                min((s.acknowledgement.heard_uptime_s for s in self._serving(stream)), default=now_s) - _REORDER_S
            )
            flying = self._flying[stream] = {
                i: at_s for i, at_s in flying.items() if at_s > lost_before_s and i in owed
            }
            overdue += [(stream, index) for index in islice((i for i in owed if i not in flying), WINDOW)]
        return overdue

    def unacknowledged(self) -> int:
        """With no station for a stream, all of it."""
        return sum(len(self._owed(s) if self._serving(s) else offered) for s, offered in self.offered.items())

    def stored_until_s(self) -> float:
        """The time that every station has reached."""
        return min(self._newest_times_s(), default=0.0)

    def _is_news(self, heard: Acknowledgement, now_s: float) -> bool:
        """One that echoes a later status is new whatever its serial, so a wild serial cannot shut a station out."""
        if not (station := self._stations.get(heard.station)):
            return True
        known = station.acknowledgement
        return heard.serial > known.serial or known.heard_uptime_s < heard.heard_uptime_s <= now_s

    def _newest_times_s(self) -> list[float]:
        return [station.acknowledgement.newest_time_s for station in self._stations.values()]

    def _serving(self, stream: Stream) -> list[_Station]:
        return [station for station in self._stations.values() if stream.gyro in station.acknowledgement.gyros]

    def _owed(self, stream: Stream) -> IndexSet:
        owed = IndexSet()
        for station in self._serving(stream):
            owed |= self.offered[stream] - station.stored.get(stream, IndexSet())
        return owed
