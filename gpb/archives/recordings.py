"""An archive's packets, or those of a `.bin` export, as recordings that `gpb analyze` can run on."""

import math
import mmap
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpb.archives.export import Selection, recording_of, with_packets
from gpb.history.runs import choose_run, warn_of_damage, warn_of_pruning
from ground_station.archive.database import Archive
from protocol.errors import GpbError
from protocol.instrument import GYROS
from protocol.packets import Frame, Packet, Snapshot
from protocol.packets.scan import Skipped, scan
from protocol.recording import MAX_UNPACKED_BYTES, Recording
from protocol.topics import DEFAULT_CRAFT

Loaders = dict[int | None, Callable[[], Recording]]  # by gyroscope, so that only one is in memory at a time


class Choice(NamedTuple):
    """The packets of a file that the user has chosen. The default is all gyroscopes, and the latest run."""

    gyros: tuple[int, ...] = ()
    craft: str | None = None
    run: str | None = None
    range_s: tuple[float, float] = (0.0, math.inf)


def in_an_archive(path: Path, choice: Choice) -> Loaders:
    """Return a loader for each chosen gyroscope that has packets in an archive."""
    with Archive(path) as archive:
        asked = Selection(choose_run(archive, choice.craft, choice.run), choice.gyros, *choice.range_s)
        selection = with_packets(archive, asked)
        warn_of_pruning(archive, asked.key, asked.gyros or GYROS, asked.from_s)
    return {gyro: partial(_load, path, selection, gyro) for gyro in selection.gyros}


def _load(path: Path, selection: Selection, gyro: int) -> Recording:
    with Archive(path) as archive, archive.transaction(write=False):
        described, frames, snapshots = recording_of(archive, selection, gyro)
        recording = replace(described, frames=list(frames), snapshots=list(snapshots))
        warn_of_damage(archive)
    return recording


def in_a_packet_file(path: Path, choice: Choice) -> Loaders:
    """Return a loader for each chosen gyroscope in a file of raw packets."""
    if (size := path.stat().st_size) > MAX_UNPACKED_BYTES:
        raise GpbError(f"{path}: it holds {size / 2**30:.1f} GiB, and the limit is 1 GiB; export a part of the run")
    runs: dict[str, dict[int, list[Packet]]] = defaultdict(lambda: defaultdict(list))
    for packet in _packets_in(path):
        runs[packet.run][packet.gyro].append(packet)
    if (run := choice.run or next(reversed(runs))) not in runs:
        raise GpbError(f"{path} has no run {run}; it holds {', '.join(runs)}")
    if absent := sorted(set(choice.gyros) - set(runs[run])):
        raise GpbError(f"{path} has no packets of gyroscope {absent[0]} in run {run}")
    others = f"; of its {len(runs)} runs this is {run}" if len(runs) > 1 else ""
    print(f"note: raw packets come with no ephemeris, so nelder_mead measures the polhode{others}", file=sys.stderr)
    craft = choice.craft or DEFAULT_CRAFT
    return {gyro: partial(_recording, craft, runs[run][gyro]) for gyro in choice.gyros or sorted(runs[run])}


def _packets_in(path: Path) -> Iterator[Packet]:
    """Yield the good packets, and then say what else the file holds. Raise `GpbError` if it has none."""
    places, sizes, firsts = Counter[str](), Counter[str](), dict[str, int]()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for found in scan(data):
            if isinstance(found, Skipped):
                places[found.what] += 1
                sizes[found.what] += found.stop - found.start
                firsts.setdefault(found.what, found.start)
            else:
                yield found
        if sizes.total() >= len(data):
            raise GpbError(f"{path}: it holds no whole, undamaged frame or snapshot packet")
    for what, first in firsts.items():
        where = f"in {places[what]} places, first at" if places[what] > 1 else "at"
        print(f"note: skipped {sizes[what]} bytes of {what} {where} byte {first}", file=sys.stderr)


def _recording(craft: str, packets: Iterable[Packet]) -> Recording:
    """Make a recording of one gyroscope's packets, dropping the repeats that come of joining overlapping exports."""
    once = sorted({(one.kind, one.index): one for one in packets}.values(), key=lambda one: one.start_sample)
    frames = [one for one in once if isinstance(one, Frame)]
    return Recording(
        craft=craft,
        run=once[0].run,
        gyro=once[0].gyro,
        window=frames[0].window if frames else "hann",
        frames=frames,
        snapshots=[one for one in once if isinstance(one, Snapshot)],
        ephemerides=[],
    )
