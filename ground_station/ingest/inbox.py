"""Messages from the broker, waiting to be checked, and the check of each on its own."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from ground_station.archive.writer import Writer
from protocol.errors import GpbError
from protocol.instrument import GYROS, MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import MAX_JSON_BYTES, SpacecraftStatus
from protocol.packets.codec import decode_item
from protocol.packets.layout import Item
from protocol.streams import Stream, streams_of
from protocol.topics import Received, Topics

MAX_WAITING = 4096  # bounds the memory; beyond this a packet is dropped, and the spacecraft sends it again


@dataclass(frozen=True, slots=True)
class Arrival:
    topic: str
    payload: bytes
    stream: Stream
    item: Item
    start_sample: int
    at_s: float

    @property
    def time_s(self) -> float:
        return self.start_sample / SAMPLE_RATE_HZ


class Inbox:
    def __init__(self, topics: Topics, gyros: Sequence[int], writer: Writer) -> None:
        self._topics, self._gyros, self._writer = topics, gyros, writer
        self._streams = {topics.downlink(*stream): stream for stream in streams_of(gyros)}
        self._waiting: deque[Received] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def filters(self) -> list[str]:
        """The topic filters to subscribe to. They omit the truth, and use wildcards so a mistyped topic is noticed."""
        parts = ["#"] if len(self._gyros) == len(GYROS) else [f"gyro{gyro}/#" for gyro in self._gyros]
        retained = [topic for topic, stream in self._streams.items() if not stream.is_packet]
        return [self._topics.spacecraft_status, *retained, *(self._topics.under(f"downlink/{p}") for p in parts)]

    def put(self, message: Received) -> None:
        stream = self._streams.get(message.topic)
        clears_retained = stream and not stream.is_packet and not message.payload
        if clears_retained:
            return
        if len(message.payload) > MAX_JSON_BYTES:
            self._writer.set_aside(message.topic, message.payload, f"too large: {len(message.payload)} bytes")
        elif len(self._waiting) < MAX_WAITING:
            self._waiting.append(message)
        elif message.topic == self._topics.spacecraft_status:
            # Nothing would bring a last status again. It takes the place of a packet, or else of the oldest status.
            del self._waiting[next((at for at, old in enumerate(self._waiting) if old.topic != message.topic), 0)]
            self._waiting.append(message)

    def take(self, now_s: float) -> Arrival | SpacecraftStatus | None:
        """Remove and decode the oldest message. Return None if it was malformed and has been set aside."""
        topic, payload, _ = self._waiting.popleft()
        try:
            if topic == self._topics.spacecraft_status:
                return SpacecraftStatus.from_bytes(payload)
            return self._arrival(topic, payload, now_s)
        except GpbError as error:
            self._writer.set_aside(topic, payload, str(error))
            return None

    def _arrival(self, topic: str, payload: bytes, now_s: float) -> Arrival:
        """Decode and check one downlink message. Raise `GpbError` with the reason to set it aside."""
        if not (stream := self._streams.get(topic)):
            raise GpbError("unknown topic")
        item = decode_item(stream.kind, payload)
        if (item.gyro, item.kind) != stream:
            raise GpbError(f"wrong topic: it belongs on {self._topics.downlink(item.gyro, item.kind)}")
        if item.index * STRETCH_SAMPLES > item.start_sample:
            raise GpbError(f"index {item.index} is impossible this early in the mission")
        if item.start_sample + STRETCH_SAMPLES > MAX_SAMPLE:
            raise GpbError("it ends more than a century into the mission")
        return Arrival(topic, payload, stream, item, item.start_sample, now_s)
