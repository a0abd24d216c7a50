"""How far in mission time each gyroscope's packets are all stored. An update is due once this has passed its end."""

import math
from collections.abc import Mapping

from ground_station.archive.database import Archive
from ground_station.ingest.completeness import Completeness
from ground_station.ingest.store import Store
from ground_station.ingest.trust import State, Trust
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.link.index_set import IndexSet
from protocol.streams import Stream, streams_of

# The wait for packets when no spacecraft is talking. It is longer than the interval between frames in real time.
PATIENCE_S = 15.0


class Watermark:
    def __init__(self, archive: Archive, store: Store, trust: Trust, completeness: Completeness) -> None:
        self._archive, self._store, self._trust, self._completeness = archive, store, trust, completeness
        self._given_up: Mapping[Stream, IndexSet] = {}
        self._awaited: Mapping[Stream, IndexSet] = {}
        self._lacking_since_s = math.inf
        self._samples: dict[int, int] = {}
        self.has_stopped = False  # no more packets are expected, so an orbit that has only begun is fitted too

    def tick(self, now_s: float) -> None:
        missing, has_spacecraft = self._completeness.lacking, self._trust.state is State.TALKING
        if has_spacecraft and self._given_up:
            self._given_up, self._samples = {}, {}
        elif not has_spacecraft and now_s - self._lacking_since_s > PATIENCE_S:
            self._given_up = missing
        self._awaited = {s: lacking - self._given_up.get(s, IndexSet()) for s, lacking in missing.items()}
        is_waiting = any(self._awaited.values())
        self._lacking_since_s = min(self._lacking_since_s, now_s) if is_waiting and not has_spacecraft else math.inf
        new_data_s = -math.inf if self._store.new_data_s is None else self._store.new_data_s
        is_silent = not has_spacecraft and self._completeness.has_waited and now_s - new_data_s > PATIENCE_S
        self.has_stopped = self._completeness.is_complete or (is_silent and not is_waiting)

    def sample(self, gyro: int) -> int:
        """Return the sample before which every packet of this gyroscope is stored, or has been given up."""
        assert self._store.ledger
        sample, spacecraft, recorded = self._listed_until_sample, self._trust.spacecraft, self._completeness.recorded
        for stream in streams_of([gyro]):
            if lacking := self._awaited.get(stream):
                before = self._archive.start_before(self._store.ledger.key, stream, first := next(iter(lacking)))
                earliest = 0 if before is None else before + 1
                if spacecraft and spacecraft.recorded_since_s < math.inf and first in recorded.get(stream, ()):
                    earliest = max(earliest, round(spacecraft.recorded_since_s * SAMPLE_RATE_HZ))
                sample = min(sample, earliest)
        # A packet in flight may begin a new burst, and so seems to be as early as the end of the last.
        self._samples[gyro] = max(self._samples.get(gyro, 0), sample)
        return self._samples[gyro]

    @property
    def _listed_until_sample(self) -> int:
        """The sample after which packets may start that the station does not know of yet."""
        spacecraft, newest_s = self._trust.spacecraft, self._store.newest_s or 0.0
        if self.has_stopped:
            return round(max(spacecraft.mission_time_s if spacecraft else 0.0, newest_s) * SAMPLE_RATE_HZ)
        if self._trust.state is State.TALKING:
            return round(self._trust.listed_until_s * SAMPLE_RATE_HZ) - STRETCH_SAMPLES
        return round(newest_s * SAMPLE_RATE_HZ) if self._completeness.has_waited else 0
