"""The spins past the end of the record, worked out from the archive as the station's quick look does."""

import math

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import ORBIT_SAMPLES
from ground_station.pipeline.quick_look import QuickLook
from ground_station.pipeline.timeline import DAY_SAMPLES
from ground_station.scheduling.saved_record import SavedRecord
from ground_station.threads import one_thread
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import Polhode, Spin
from protocol.streams import streams_of


@one_thread()
def unrecorded_spins(archive: Archive, key: RunKey, gyro: int, to_s: float = math.inf) -> list[Spin]:
    """Return a spin for each packet after the record's last, for up to a day before the newest packet."""
    streams = [stream for stream in streams_of([gyro]) if stream.is_packet]
    timing = SavedRecord(archive, key, gyro).newest.solutions.timing  # first, so that it is not ahead of the spins
    newest_sample = max(archive.newest_sample(key, stream) or 0 for stream in streams)
    recorded = next(archive.spins(key, gyro, order="DESC"), None)
    after_s = max(recorded.time_s if recorded else 0.0, middle_time_s(newest_sample - DAY_SAMPLES))
    if after_s >= min(middle_time_s(newest_sample), to_s):
        return []
    # The noise and the filter need a run-up.
    samples = range(round(after_s * SAMPLE_RATE_HZ) - ORBIT_SAMPLES, MAX_SAMPLE)
    items = (row.item for stream in streams for row in archive.in_order(key, stream, samples))
    packets, look = [item for item in items if not isinstance(item, Polhode)], QuickLook(MessageFactory(*key, gyro))
    look.add([packet for packet in packets if middle_time_s(packet.start_sample) <= after_s])
    look.follow(timing)
    _, spins = look.add([packet for packet in packets if middle_time_s(packet.start_sample) > after_s])
    if failure := look.failures.get("spin"):
        raise GpbError(f"the live spin of gyroscope {gyro} failed: {failure.cause}")
    return spins
