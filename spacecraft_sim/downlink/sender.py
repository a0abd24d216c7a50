"""Which packets go down now, and how far the clock may run ahead of them. `now_s` is the spacecraft's uptime."""

from collections.abc import Iterable, Mapping

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import RecorderStatus
from protocol.streams import IndexSet, Stream
from protocol.topics import Publication, Topics
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.downlink.delivery import WINDOW, Delivery
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import Source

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
