"""The choice of which packets go down now: new, lost or recorded ones. `now_s` is the spacecraft's uptime."""

from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.streams import IndexSet, Stream
from protocol.topics import Publication, Topics
from spacecraft_sim.downlink.delivery import Delivery
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.recorder import Recorder
from spacecraft_sim.downlink.source import Source, in_order

Overdue = list[tuple[Stream, int]]


class Sender:
    def __init__(self, source: Source, radio: Radio, delivery: Delivery) -> None:
        self._source, self._radio, self._delivery, self._topics = source, radio, delivery, Topics(source.craft)
        self.made = dict(delivery.offered)
        self.sent = self.resent = 0

    @property
    def waiting(self) -> dict[Stream, IndexSet]:
        """The packets that have been made and not yet offered to the link."""
        return {stream: made - self._delivery.offered[stream] for stream, made in self.made.items()}

    def make_until(self, sample: int) -> None:
        self.made = {stream: self._source.made(stream, sample) for stream in self.made}

    def resend(self, overdue: Overdue, most: int, sample: int, now_s: float) -> list[Publication]:
        publications = []
        for stream, index in in_order(self._source, overdue)[:most]:
            publications += self._send(stream, index, now_s, sample / SAMPLE_RATE_HZ, is_resend=True)
        return publications

    def send_all_that_waits(self, now_s: float) -> list[Publication]:
        """Offer every new packet to a link that is always there. Those made in an outage are lost."""
        new = [(stream, index) for stream, indices in self.waiting.items() for index in indices]
        self._delivery.offered, publications = dict(self.made), []
        for stream, index in in_order(self._source, new):
            end_s = (self._source.start_sample(stream, index) + STRETCH_SAMPLES) / SAMPLE_RATE_HZ
            if not stream.is_packet or not self._radio.is_out(end_s):
                publications += self._send(stream, index, now_s, end_s, is_resend=False)
        return publications

    def send_in_a_pass(
        self, recorder: Recorder, overdue: Overdue, most: int, sample: int, now_s: float, *, is_last: bool
    ) -> list[Publication]:
        """Send the waiting and overdue packets that the recorder chooses, with at most `most` from before this pass."""
        waiting, offered, publications = self.waiting, self._delivery.offered, []
        for stream, index in overdue:
            waiting[stream].add(index)
        for stream, index in recorder.choose(waiting, sample, most, is_last=is_last):
            is_resend = index in offered[stream]
            offered[stream] |= IndexSet.of([index])
            publications += self._send(stream, index, now_s, sample / SAMPLE_RATE_HZ, is_resend=is_resend)
        return publications

    def lose_the_live_packets(self, recorder: Recorder, sample: int) -> None:
        """Act on an outage in a pass: the live packets are lost, as with no passes, and the playback waits."""
        recorder.leave_the_link_idle_until(sample)
        for stream, lost in recorder.live(self.waiting, sample).items():
            self._delivery.offered[stream] |= lost

    def newest_ephemerides(self) -> list[Publication]:
        return [
            self._publication(stream, offered.stop - 1, is_resend=True)
            for stream, offered in self._delivery.offered.items()
            if not stream.is_packet and offered
        ]

    def _send(self, stream: Stream, index: int, now_s: float, time_s: float, *, is_resend: bool) -> list[Publication]:
        self.sent, self.resent = self.sent + (not is_resend), self.resent + is_resend
        self._delivery.sent(stream, index, now_s)
        publication = self._publication(stream, index, is_resend=is_resend)
        return self._radio.carry(publication, stream, index, self.resent if is_resend else 0, time_s)

    def _publication(self, stream: Stream, index: int, *, is_resend: bool) -> Publication:
        # QoS 0: the acknowledgements protect the data, and QoS 1 would not.
        retain = not stream.is_packet and (not is_resend or index == self._delivery.offered[stream].stop - 1)
        return Publication(self._topics.downlink(*stream), self._source.payload(stream, index), retain)
