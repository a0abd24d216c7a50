"""Checking one message on its own."""

from dataclasses import dataclass

from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.packets.codec import decode_item
from protocol.packets.layout import Item
from protocol.streams import Stream
from protocol.topics import Topics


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


def read_arrival(topics: Topics, stream: Stream | None, topic: str, payload: bytes, now_s: float) -> Arrival:
    """Decode and check one downlink message. Raise `GpbError` with the reason to set it aside."""
    if stream is None:
        raise GpbError("unknown topic")
    item = decode_item(stream.kind, payload)
    if (item.gyro, item.kind) != stream:
        raise GpbError(f"wrong topic: it belongs on {topics.downlink(item.gyro, item.kind)}")
    if item.index * STRETCH_SAMPLES > item.start_sample:
        raise GpbError(f"index {item.index} is impossible this early in the mission")
    if item.start_sample + STRETCH_SAMPLES > MAX_SAMPLE:
        raise GpbError("it ends more than a century into the mission")
    return Arrival(topic, payload, stream, item, item.start_sample, now_s)
