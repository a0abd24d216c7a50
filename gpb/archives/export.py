"""Getting data back out of an archive: as a recording, as CSV, or onto a broker again."""

import csv
from bisect import bisect_right
from pathlib import Path

from gpb.runtime.files import replacing
from ground_station.archive.database import Archive, RunKey
from protocol.errors import GpbError
from protocol.instrument import GYROS, STRETCH_SAMPLES
from protocol.link.index_set import IndexSet
from protocol.messages import Ephemeris, Estimate, Truth
from protocol.packets import Frame, Snapshot, decode
from protocol.recording import Recording, check_size
from protocol.streams import Stream, streams_of


def choose_run(archive: Archive, craft: str | None, run: str | None) -> RunKey:
    """The latest run that matches."""
    runs = archive.runs()
    matching = [key for key in runs if craft in (None, key.craft) and run in (None, key.run)]
    held = ", ".join(f"{key.craft} {key.run}" for key in runs) or "nothing"
    if not matching:
        raise GpbError(f"archive {archive.path} has no such run; it holds {held}")
    if len({key.craft for key in matching}) > 1:
        raise GpbError(f"archive {archive.path} holds several spacecraft, so choose with --craft: {held}")
    return matching[-1]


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
            writer.writerow(estimate.model_dump() | {"craft": "'" * estimate.craft.startswith("-") + estimate.craft})
            count += 1
        if not count:
            raise GpbError(f"archive {archive.path} has no estimates of gyroscope {gyro} in run {key.run}")
    return count


class ArchivedSource:
    """An archive's packets, as a transmitter's source."""

    def __init__(self, archive: Archive, key: RunKey) -> None:
        self._archive, self._key = archive, key
        self.craft, self.run = key
        self._starts = {stream: dict(archive.starts(key, stream)) for stream in streams_of(GYROS)}
        self._in_order = {stream: list(starts) for stream, starts in self._starts.items()}
        self._held = {stream: IndexSet((i, i + 1) for i in starts) for stream, starts in self._starts.items()}
        samples = [s for stream, starts in self._starts.items() if stream.kind != "ephemeris" for s in starts.values()]
        if not samples:
            raise GpbError(f"archive {archive.path} has no packets in run {key.run}")
        self.gyros = sorted({stream.gyro for stream, starts in self._starts.items() if starts})
        self.first_sample = min(samples)
        self.end_sample = max(max(starts.values(), default=0) for starts in self._starts.values()) + STRETCH_SAMPLES

    def made(self, stream: Stream, sample: int) -> IndexSet:
        in_order, latest_start = (
            self._in_order[stream],
            sample - (1 if stream.kind == "ephemeris" else STRETCH_SAMPLES),
        )
        count = bisect_right(in_order, latest_start, key=self._starts[stream].__getitem__)
        return self._held[stream] - IndexSet([(in_order[count], 1 << 32)] if count < len(in_order) else [])

    def start_sample(self, stream: Stream, index: int) -> int:
        return self._starts[stream][index]

    def payload(self, stream: Stream, index: int) -> bytes:
        return self._archive.payload(self._key, stream, index)

    def bursts_s(self, time_s: float) -> list[tuple[float, float]]:
        return []

    def truths(self, time_s: float) -> list[Truth]:
        return []
