"""The onboard recorder: which of the packets that wait may go down now, within a pass and the link's rate."""

import math
from collections.abc import Mapping
from itertools import islice

from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import ContactPlan, RecorderStatus
from protocol.packets.layout import STREAM_KINDS
from protocol.streams import IndexSet, Stream, count_packets, to_ranges
from spacecraft_sim.downlink.source import Source, in_order
from spacecraft_sim.scenario import Contact

Packets = Mapping[Stream, IndexSet]


class Recorder:
    def __init__(self, contact: Contact, source: Source) -> None:
        first_s, every_s, duration_s = 3600 * contact.first_hours, 3600 * contact.every_hours, 60 * contact.minutes
        self.plan = ContactPlan(first_s=first_s, every_s=every_s, duration_s=duration_s)
        self._source, self._rate_bits_per_s = source, contact.rate_bits_per_s or math.inf
        self._pass = range(0)
        self._busy_until_s = 0.0  # the mission time that the link needs for all that it has been given
        self._begun_s: dict[tuple[Stream, int], float] = {}  # the link time that earlier passes gave to a packet
        self._played_back = 0

    def leave_the_link_idle_until(self, sample: int) -> None:
        """Give up the link's unused time before this sample, as in an outage or after a restart."""
        self._busy_until_s = max(self._busy_until_s, sample / SAMPLE_RATE_HZ)

    def live(self, waiting: Packets, sample: int) -> dict[Stream, IndexSet]:
        """Return those of the waiting packets that were made in the pass that is under way."""
        before = max(self.plan.pass_at(sample).start - 1, 0)
        return {s: indices - self._source.made(s, before) for s, indices in waiting.items() if s.is_packet}

    def choose(self, waiting: Packets, sample: int, most_recorded: int, *, is_last: bool) -> list[tuple[Stream, int]]:
        """Return what to send now, in order: the ephemerides, the live packets, and then the oldest of the rest.

        What is left at the end of a pass goes to the playback, down to a part of a packet, which a later pass finishes.
        The last pass of a run has no limit on its rate, since the clock has stopped.
        """
        if (now := self.plan.pass_at(sample)) != self._pass:
            self._pass, self._played_back = now, 0
            self.leave_the_link_idle_until(now.start)
        live = self.live(waiting, sample)
        ephemerides = self._in_order({s: indices for s, indices in waiting.items() if not s.is_packet})
        live_first = self._in_order(live)
        recorded = self._in_order({s: waiting[s] - live[s] for s in live}, most_recorded)
        now_s = math.inf if is_last else sample / SAMPLE_RATE_HZ
        chosen = self._fitting(live_first, now_s)
        is_ending = sample == now.stop - 1 and not is_last
        if len(chosen) == len(live_first) or is_ending:
            played_back = self._fitting(recorded, now_s if is_last else min(now_s, self._playback_deadline_s(sample)))
            self._played_back += len(played_back)
            chosen += played_back
            if is_ending and len(played_back) < len(recorded):
                begun = recorded[len(played_back)]
                self._begun_s[begun] = self._begun_s.get(begun, 0.0) + max(now_s - self._busy_until_s, 0.0)
                self.leave_the_link_idle_until(sample)
        return ephemerides + chosen

    def status(self, made: Packets, downlinked: Packets, sample: int) -> RecorderStatus:
        waiting = {stream: indices - downlinked[stream] for stream, indices in made.items()}
        oldest = self._in_order(waiting, 1)
        return RecorderStatus(
            plan=self.plan,
            downlinked=to_ranges(downlinked),
            waiting=count_packets(waiting),
            oldest_s=self._source.start_sample(*oldest[0]) / SAMPLE_RATE_HZ if oldest else None,
            played_back=self._played_back if self.plan.pass_at(sample) == self._pass else 0,
        )

    def _playback_deadline_s(self, sample: int) -> float:
        """Return the time by which the playback must end, to leave room for the rest of the pass's live packets."""
        last, source = self._pass.stop - 1, self._source
        streams = [Stream(gyro, kind.name) for gyro in source.gyros for kind in STREAM_KINDS.values() if kind.is_packet]
        needed_s = sum(len(source.made(s, last) - source.made(s, sample)) * self._link_time_s(s) for s in streams)
        return last / SAMPLE_RATE_HZ - needed_s

    def _fitting(self, packets: list[tuple[Stream, int]], until_s: float) -> list[tuple[Stream, int]]:
        """Return as many of the first packets as the link can have carried by this time, and reserve their time."""
        for count, packet in enumerate(packets):
            done_s = self._busy_until_s + self._link_time_s(packet[0]) - self._begun_s.get(packet, 0.0)
            if done_s > until_s:
                return packets[:count]
            self._busy_until_s = done_s
            self._begun_s.pop(packet, None)
        return packets

    def _link_time_s(self, stream: Stream) -> float:
        return 8 * STREAM_KINDS[stream.kind].packet_bytes / self._rate_bits_per_s

    def _in_order(self, packets: Packets, most: int | None = None) -> list[tuple[Stream, int]]:
        listed = [(stream, index) for stream, indices in packets.items() for index in islice(indices, most)]
        return in_order(self._source, listed)[:most]
