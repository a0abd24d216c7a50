"""How much of the run a station has: what is stored, beside what is known to have been made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.ingest.freshness import Change, Staleness
from ground_station.ingest.holder import Presence
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import SpacecraftStatus
from protocol.streams import IndexSet, Stream

# The wait for packets when no spacecraft is talking. It is longer than the interval between frames in real time.
PATIENCE_S = 15.0


class Basis(NamedTuple):
    """What the quick look and the record rely on. When it changes, they start again from the archive."""

    key: RunKey
    removed_rows: int  # work that counted on a damaged row would pass over it when it comes again


@dataclass(frozen=True)
class Intake:
    """Where ingest stands after a step. Each packet that is known to have been made is stored, recorded or missing."""

    basis: Basis | None  # None until there is a run
    spacecraft: SpacecraftStatus | None  # the last status of the one that it follows
    presence: Presence
    rival: SpacecraftStatus | None  # another that has used the craft name
    stored: Mapping[Stream, IndexSet]
    recorded: Mapping[Stream, IndexSet]  # on board, waiting for a pass
    missing: Mapping[Stream, IndexSet]
    knows_what_was_made: bool  # so there is no packet besides those
    listed_until_s: float  # a talking spacecraft may have made others that start after this
    unread: int  # messages that wait in the inbox
    unchecked: int  # stored before this start or the spacecraft's, and still to be read back
    newest_s: float | None  # the mission time of the newest packet
    new_data_s: float | None  # the wall clock when a new packet was last stored
    has_waited: bool  # it has listened for as long as a live spacecraft may stay silent
    staleness: Staleness | None
    staleness_changes: tuple[Change, ...]  # in this step, which may hold the whole of a gap
    counts: Mapping[str, int]  # by the names in the status
    # For each gyroscope, the sample before which every packet is stored or has been given up.
    stored_until_sample: Mapping[int, int] = field(default_factory=dict)
    has_stopped: bool = False  # no more packets are expected, so an orbit that has only begun is fitted too

    @property
    def is_all_stored(self) -> bool:
        return not any(self.missing.values()) and not any(self.recorded.values())

    @property
    def clock_is_stopped(self) -> bool:
        """Whether the run has ended or is paused. A spacecraft that is refused does not speak for it."""
        spacecraft = self.spacecraft if self.presence is not Presence.REFUSED else None
        return spacecraft is not None and (spacecraft.finished or spacecraft.paused)


class Watermark:
    """How far in mission time each gyroscope's packets are all stored. An update is due once this passes its end."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._given_up: Mapping[Stream, IndexSet] = {}
        self._lacking_since_s = math.inf
        self._samples: dict[int, int] = {}

    def mark(self, intake: Intake, now_s: float) -> Intake:
        """Return the intake with its `stored_until_sample` and `has_stopped`."""
        awaited = self._awaited(intake, now_s)
        new_data_s = -math.inf if intake.new_data_s is None else intake.new_data_s
        is_silent = intake.presence is not Presence.TALKING and intake.has_waited and now_s - new_data_s > PATIENCE_S
        has_stopped = (intake.clock_is_stopped or is_silent) and not any(awaited.values())
        samples = {stream.gyro: _listed_until_sample(intake, has_stopped) for stream in awaited}
        for stream, indices in awaited.items():
            if indices:
                samples[stream.gyro] = min(samples[stream.gyro], self._earliest(intake, stream, next(iter(indices))))
        # A packet in flight may begin a new burst, and so seems to be as early as the end of the last.
        self._samples = {gyro: max(self._samples.get(gyro, 0), sample) for gyro, sample in samples.items()}
        return replace(intake, stored_until_sample=self._samples, has_stopped=has_stopped)

    def _awaited(self, intake: Intake, now_s: float) -> dict[Stream, IndexSet]:
        """Return the packets that are not stored, less those given up because no spacecraft could be asked."""
        lacking = {stream: missing | intake.recorded[stream] for stream, missing in intake.missing.items()}
        can_ask = intake.presence is Presence.TALKING
        if can_ask and self._given_up:
            self._given_up, self._samples = {}, {}
        elif not can_ask and now_s - self._lacking_since_s > PATIENCE_S:
            self._given_up = lacking
        awaited = {stream: indices - self._given_up.get(stream, IndexSet()) for stream, indices in lacking.items()}
        is_waiting_in_vain = any(awaited.values()) and not can_ask
        self._lacking_since_s = min(self._lacking_since_s, now_s) if is_waiting_in_vain else math.inf
        return awaited

    def _earliest(self, intake: Intake, stream: Stream, index: int) -> int:
        """Return the earliest sample at which this packet, which is not stored, can start."""
        assert intake.basis
        before = self._archive.start_before(intake.basis.key, stream, index)
        earliest, spacecraft = 0 if before is None else before + 1, intake.spacecraft
        if spacecraft and spacecraft.recorded_since_s < math.inf and index in intake.recorded[stream]:
            return max(earliest, round(spacecraft.recorded_since_s * SAMPLE_RATE_HZ))
        return earliest


def _listed_until_sample(intake: Intake, has_stopped: bool) -> int:
    """Return the sample after which packets may start that the station does not know of yet."""
    spacecraft, newest_s = intake.spacecraft, intake.newest_s or 0.0
    if has_stopped:
        return round(max(spacecraft.mission_time_s if spacecraft else 0.0, newest_s) * SAMPLE_RATE_HZ)
    if intake.presence is Presence.TALKING:
        return round(intake.listed_until_s * SAMPLE_RATE_HZ) - STRETCH_SAMPLES
    return round(newest_s * SAMPLE_RATE_HZ) if intake.has_waited else 0
