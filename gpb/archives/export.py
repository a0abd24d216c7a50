"""`gpb export`: an archive's contents as files."""

import csv
from pathlib import Path

from gpb.runtime.files import replacing
from ground_station.archive.database import Archive, RunKey
from protocol.errors import GpbError
from protocol.messages import Ephemeris, Estimate
from protocol.packets import Frame, Snapshot, decode
from protocol.recording import Recording, check_size
from protocol.streams import Stream, streams_of


def to_recording(archive: Archive, key: RunKey, gyro: int) -> Recording:
    def payloads(stream: Stream) -> list[bytes]:
        return [payload for _, payload in archive.newest_first(key, stream)][::-1]

    frames_stream, snapshots_stream, ephemeris_stream = streams_of([gyro])
    with archive.transaction(write=False):
        check_size(len(archive.starts(key, frames_stream)), len(archive.starts(key, snapshots_stream)))
        packets = [decode(payload) for payload in payloads(frames_stream) + payloads(snapshots_stream)]
        ephemerides = [Ephemeris.from_bytes(payload) for payload in payloads(ephemeris_stream)]
    if not packets:
        raise GpbError(f"archive {archive.path} has no packets of gyroscope {gyro} in run {key.run}")
    frames = [packet for packet in packets if isinstance(packet, Frame)]
    return Recording(
        craft=key.craft,
        run=key.run,
        gyro=gyro,
        window=frames[0].window if frames else "hann",
        frames=frames,
        snapshots=[packet for packet in packets if isinstance(packet, Snapshot)],
        ephemerides=ephemerides,
    )


def write_estimates_csv(archive: Archive, key: RunKey, gyro: int, path: Path) -> int:
    """Returns the number of rows."""
    count = 0
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(
            file, [name for name in Estimate.model_fields if name != "version"], extrasaction="ignore"
        )
        writer.writeheader()
        for estimate in archive.estimates(key, gyro):
            # A spreadsheet would read a name that starts with a minus sign as a formula.
            craft = f"'{estimate.craft}" if estimate.craft.startswith("-") else estimate.craft
            writer.writerow(estimate.model_dump() | {"craft": craft})
            count += 1
        if not count:
            raise GpbError(f"archive {archive.path} has no estimates of gyroscope {gyro} in run {key.run}")
    return count
