"""Packets as JSON, for dashboards."""

from protocol.instrument import COUNTS_PER_VOLT, SAMPLE_RATE_HZ, middle_time_s, utc
from protocol.messages import FrameMessage, SnapshotMessage
from protocol.packets import Frame, Packet

_HEADER_FIELDS = ("run", "gyro", "index", "start_sample", "roll_rad", "roll_rate_hz", "clipped_samples")


def decoded_json(craft: str, packet: Packet, marks: dict[str, object]) -> bytes:
    time_s = middle_time_s(packet.start_sample)
    fields = {
        **marks,
        "craft": craft,
        "time_s": time_s,
        "time_utc": utc(time_s),
        "sample_rate_hz": SAMPLE_RATE_HZ,
        **{name: getattr(packet, name) for name in _HEADER_FIELDS},
    }
    if isinstance(packet, Frame):
        fields |= {"window": packet.window, "bins": packet.bins.tolist()}
        fields |= {"real": packet.values.real.tolist(), "imag": packet.values.imag.tolist()}
        return FrameMessage.model_validate(fields).to_bytes()
    fields |= {"counts_per_volt": COUNTS_PER_VOLT, "counts": packet.counts.tolist()}
    return SnapshotMessage.model_validate(fields).to_bytes()
