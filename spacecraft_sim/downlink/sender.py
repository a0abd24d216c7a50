"""Which packets go down now, and how far the clock may run ahead of them. `now_s` is the spacecraft's uptime."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import ContactPlan, RecorderStatus
from protocol.packets.layout import STREAM_KINDS
from protocol.streams import IndexSet, Stream, count_packets, to_ranges
from protocol.topics import Publication, Topics
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.downlink.delivery import WINDOW, Delivery
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.scenario import Contact

_RESENDS_PER_STEP = 128  # keeps a step short, so that statuses and acknowledgements flow during a backlog

Packet = tuple[Stream, int]
Packets = Mapping[Stream, IndexSet]


class Sender:
    """The sender in one endless pass. `Recorder` adds what passes that end need."""

    def __init__(self, source: Source, radio: Radio, clock: MissionClock, delivery: Delivery) -> None:
        self._source, self._radio, self._clock, self._delivery = source, radio, clock, delivery
        self._topics, self.made = Topics(source.craft), dict(delivery.offered)
        self.sent = self.resent = 0
        self.is_at_rest = False  # its last step could send no packet, and awaited none; an ephemeris does not count
        self._was_in_outage = False

    @property
    def in_contact(self) -> bool:
        return True

    @property
    def next_contact_sample(self) -> int | None:
        return None

    @property
    def in_outage(self) -> bool:
        """Whether the link is in an outage. One ends with the run, or its packets could never be delivered."""
        return self._radio.is_out(self._clock.time_s) and not self._clock.has_ended

    @property
    def waiting(self) -> dict[Stream, IndexSet]:
        """The packets that have been made and not yet offered to the link."""
        return {stream: made - self._delivery.offered[stream] for stream, made in self.made.items()}

    def status(self) -> RecorderStatus | None:
        return None

    def furthest_sample(self, overdue: list[Packet]) -> int:
        """Return the sample that the clock may reach in this step."""
        # At a set speed the live stream goes on beside a backlog. At full speed the backlog comes first.
        waits_for_the_ground = self._clock.speed is None and (overdue or self._delivery.is_ground_behind)
        is_held = not self.in_outage and (self._delivery.in_flight >= WINDOW or waits_for_the_ground)
        return self._clock.sample if is_held else MAX_SAMPLE

    def make(self) -> None:
        """Bring `made` up to the clock."""
        self.made = {stream: self._source.made(stream, self._clock.sample) for stream in self.made}

    def skip(self) -> None:
        """Follow a jump of the clock, over packets that an earlier start has sent."""
        self.make()
        self._delivery.offered = dict(self.made)

    def step(self, overdue: list[Packet], now_s: float) -> list[Publication]:
        """Return what the link carries now."""
        self.is_at_rest = True
        publications = self._send_what_is_due(overdue, now_s)
        self.is_at_rest &= not self._delivery.has_packets_in_flight
        return publications + (self._radio.flush() if self._clock.finished or self._clock.paused else [])

    def newest_ephemerides(self) -> list[Publication]:
        return [
            self._publication(stream, offered.stop - 1, is_resend=True)
            for stream, offered in self._delivery.offered.items()
            if not stream.is_packet and offered
        ]

    @property
    def _resend_room(self) -> int:
        """The packets that this step may resend or play back. At a set speed, live ones keep half of the window."""
        room = (WINDOW if self._clock.speed is None else WINDOW // 2) - self._delivery.in_flight
        return max(min(room, _RESENDS_PER_STEP), 0)

    def _send_what_is_due(self, overdue: list[Packet], now_s: float) -> list[Publication]:
        """Resend what is overdue, and offer every new packet. Those made in an outage are lost."""
        # After an outage the live packets come first, so that the ground dates its end by them.
        room = 0 if self._was_in_outage or self.in_outage else self._resend_room
        self._was_in_outage, publications = self.in_outage, []
        for stream, index in self._in_order(overdue)[:room]:
            publications += self._send(stream, index, now_s, self._clock.time_s, is_resend=True)
        new = self._in_order((stream, index) for stream, indices in self.waiting.items() for index in indices)
        self._delivery.offered = dict(self.made)
        for stream, index in new:
            end_s = (self._source.start_sample(stream, index) + STRETCH_SAMPLES) / SAMPLE_RATE_HZ
            if not stream.is_packet or not self._radio.is_out(end_s):
                publications += self._send(stream, index, now_s, end_s, is_resend=False)
        return publications

    def _in_order(self, packets: Iterable[Packet]) -> list[Packet]:
        return sorted(packets, key=lambda packet: self._source.start_sample(*packet))

    def _send(self, stream: Stream, index: int, now_s: float, time_s: float, *, is_resend: bool) -> list[Publication]:
        self.sent, self.resent = self.sent + (not is_resend), self.resent + is_resend
        self.is_at_rest &= not stream.is_packet
        self._delivery.sent(stream, index, now_s)
        publication = self._publication(stream, index, is_resend=is_resend)
        return self._radio.carry(publication, stream, index, self.resent if is_resend else 0, time_s)

    def _publication(self, stream: Stream, index: int, *, is_resend: bool) -> Publication:
        # QoS 0: the acknowledgements protect the data, and QoS 1 would not.
        retain = not stream.is_packet and (not is_resend or index == self._delivery.offered[stream].stop - 1)
        return Publication(self._topics.downlink(*stream), self._source.payload(stream, index), retain)


class Recorder(Sender):
    """The onboard recorder: it sends within a pass and the link's rate. A run ends with a pass, whatever the plan."""

    def __init__(self, source: Source, radio: Radio, clock: MissionClock, delivery: Delivery, contact: Contact) -> None:
        super().__init__(source, radio, clock, delivery)
        first_s, every_s, duration_s = 3600 * contact.first_hours, 3600 * contact.every_hours, 60 * contact.minutes
        self._plan = ContactPlan(first_s=first_s, every_s=every_s, duration_s=duration_s)
        self._rate_bits_per_s, self._pass, self._played_back = contact.rate_bits_per_s or math.inf, range(0), 0
        self._busy_until_s = clock.time_s  # the mission time that the link needs for all that it has been given
        self._begun_s: dict[Packet, float] = {}  # the link time that earlier passes gave to a packet

    @property
    def in_contact(self) -> bool:
        return self._plan.holds(self._clock.sample) or self._clock.has_ended

    @property
    def next_contact_sample(self) -> int | None:
        plan, clock = self._plan, self._clock
        coming = plan.pass_at(plan.pass_at(clock.sample).stop if self.in_contact else clock.sample)
        return None if clock.has_ended else min(coming.start, clock.final_sample)

    def status(self) -> RecorderStatus:
        waiting = self.waiting
        oldest = self._oldest(waiting, 1)
        return RecorderStatus(
            plan=self._plan,
            downlinked=to_ranges(self._delivery.offered),
            waiting=count_packets(waiting),
            oldest_s=self._source.start_sample(*oldest[0]) / SAMPLE_RATE_HZ if oldest else None,
            played_back=self._played_back if self._plan.pass_at(self._clock.sample) == self._pass else 0,
        )

    def furthest_sample(self, overdue: list[Packet]) -> int:
        """Hold the clock at the link's last instant until all that fits is down, so that speed cuts no pass short."""
        is_busy = self._delivery.in_flight >= WINDOW or (self._is_about_to_change and not self.is_at_rest)
        waits_for_the_ground = self._clock.speed is None and self._delivery.is_ground_behind
        is_held = (is_busy and self.in_contact and not self.in_outage) or waits_for_the_ground
        return self._clock.sample if is_held else self._next_change(self._clock.sample + 1) - 1

    def skip(self) -> None:
        self.make()
        self._leave_the_link_idle_until(self._clock.sample)
        self.is_at_rest = False

    @property
    def _is_about_to_change(self) -> bool:
        return self._next_change(self._clock.sample) == self._clock.sample + 1

    def _next_change(self, sample: int) -> int:
        """Return the first sample after this one at which a pass ends, or an outage begins or ends."""
        return min(self._plan.pass_at(sample).stop, self._radio.next_outage_edge(sample))

    def _send_what_is_due(self, overdue: list[Packet], now_s: float) -> list[Publication]:
        self._delivery.count_stored_as_offered(self.made)
        if not self.in_contact:
            return []
        waiting, offered, publications = self.waiting, self._delivery.offered, []
        if self.in_outage:  # the live packets are lost, as with no passes, and the playback waits
            self._leave_the_link_idle_until(self._clock.sample)
            for stream, lost in self._live(waiting).items():
                offered[stream] |= lost
            return []
        for stream, index in overdue:
            waiting[stream].add(index)
        for stream, index in self._choose(waiting):
            is_resend = index in offered[stream]
            offered[stream] |= IndexSet.of([index])
            publications += self._send(stream, index, now_s, self._clock.time_s, is_resend=is_resend)
        return publications + (self._radio.flush() if self._is_about_to_change else [])

    def _leave_the_link_idle_until(self, sample: int) -> None:
        """Give up the link's unused time before this sample, as in an outage or after a restart."""
        self._busy_until_s = max(self._busy_until_s, sample / SAMPLE_RATE_HZ)

    def _live(self, waiting: Packets) -> dict[Stream, IndexSet]:
        """Return those of the waiting packets that were made in the pass that is under way."""
        before = max(self._plan.pass_at(self._clock.sample).start - 1, 0)
        return {s: indices - self._source.made(s, before) for s, indices in waiting.items() if s.is_packet}

    def _choose(self, waiting: Packets) -> list[Packet]:
        """Return what to send now, in order: the ephemerides, the live packets, and then the oldest of the rest.

        What is left at the end of a pass goes to the playback, down to a part of a packet, which a later pass finishes.
        The last pass of a run has no limit on its rate, since the clock has stopped.
        """
        sample, is_last = self._clock.sample, self._clock.has_ended
        if (now := self._plan.pass_at(sample)) != self._pass:
            self._pass, self._played_back = now, 0
            self._leave_the_link_idle_until(now.start)
        live = self._live(waiting)
        ephemerides = self._oldest({s: indices for s, indices in waiting.items() if not s.is_packet})
        live_first = self._oldest(live)
        recorded = self._oldest({s: waiting[s] - live[s] for s in live}, self._resend_room)
        now_s = math.inf if is_last else self._clock.time_s
        chosen = self._fitting(live_first, now_s)
        is_ending = sample == now.stop - 1 and not is_last
        if len(chosen) == len(live_first) or is_ending:
            played_back = self._fitting(recorded, now_s if is_last else min(now_s, self._playback_deadline_s()))
            self._played_back += len(played_back)
            chosen += played_back
            if is_ending and len(played_back) < len(recorded):
                begun = recorded[len(played_back)]
                self._begun_s[begun] = self._begun_s.get(begun, 0.0) + max(now_s - self._busy_until_s, 0.0)
                self._leave_the_link_idle_until(sample)
        return ephemerides + chosen

    def _playback_deadline_s(self) -> float:
        """Return the time by which the playback must end, to leave room for the rest of the pass's live packets."""
        last = self._pass.stop - 1
        to_come = {s: self._source.made(s, last) - made for s, made in self.made.items() if s.is_packet}
        return last / SAMPLE_RATE_HZ - sum(len(indices) * self._link_time_s(s) for s, indices in to_come.items())

    def _fitting(self, packets: list[Packet], until_s: float) -> list[Packet]:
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

    def _oldest(self, packets: Packets, most: int | None = None) -> list[Packet]:
        return self._in_order((s, index) for s, indices in packets.items() for index in islice(indices, most))[:most]
