"""One gyroscope's record as the archive holds it, and the jobs that are made from there."""

from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import TypeVar

from ground_station.archive.database import Archive
from ground_station.archive.record import Chain
from ground_station.archive.rows import RunKey
from ground_station.estimators.plain import Plain
from ground_station.pipeline.anomalies import RegistryState
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import Block, Window, first_orbit_of_the_day, orbit_end_sample, orbit_of
from ground_station.pipeline.stages import READERS, fit_stages
from ground_station.pipeline.surveying import SurveyJob
from ground_station.pipeline.update import SurveyState, Update, UpdateState
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages import Kind, Polhode
from protocol.packets import Packet
from protocol.streams import IndexSet, Stream, streams_of

S = TypeVar("S", bound=Plain)


class Damaged(Exception):
    """A row that a job needs is damaged. The archive has noted it, so it will be set aside."""


class SavedRecord:
    def __init__(self, archive: Archive, key: RunKey, gyro: int) -> None:
        self._archive, self._key, self._gyro = archive, key, gyro
        self.factory = MessageFactory(*key, gyro)
        self.window = Window({})  # what the last update has read, which spares the next one the work
        self.load()

    def load(self) -> None:
        """Look at the archive again, after an entry has been written. A state that cannot be used is passed over."""
        self.states, self.newest = self._newest("update", UpdateState)
        self.last_survey = self._newest("survey", SurveyState)[1]
        self.has_results_to_undo = bool(self.states) or self._archive.has_revisions(self._key, self._gyro)
        self.taken = {
            stream: IndexSet(self.newest.taken.get(stream.kind, ())) | self._archive.pruned(self._key, stream)
            for stream in streams_of([self._gyro])
        }

    def last_states(self) -> list[UpdateState]:
        """Return the newest state, after the one before it if that is saved."""
        read = partial(self._archive.state, self._key, self._gyro, "update", parse=UpdateState.from_bytes)
        return [*filter(None, map(read, self.states[-2:-1])), self.newest]

    def first_unfitted_sample(self, stored: Mapping[Stream, IndexSet]) -> int | None:
        """Find the earliest packet that the newest state has not taken. An ephemeris counts only if it came late."""
        starts = []
        for stream, taken in self.taken.items():
            start = self._archive.first_start(self._key, stream, stored[stream] - taken)
            if start is not None and not stream.is_packet and not taken:
                start = 0  # the first ephemeris holds from the beginning
            if start is not None and (stream.is_packet or start < self.newest.end_sample):
                starts.append(start)
        return min(starts, default=None)

    def first_packet_sample(self, from_sample: int) -> int | None:
        samples = range(from_sample, MAX_SAMPLE + 1)
        firsts = (next(self._archive.in_order(self._key, Stream(self._gyro, kind), samples), None) for kind in READERS)
        return min((row.item.start_sample for row in firsts if row), default=None)

    def update(self, base_sample: int, end_sample: int) -> Update:
        """Make the update from the state at `base_sample` to `end_sample`. Raise `Damaged` if a row is damaged."""
        state = self._state(base_sample) if base_sample else self._first_state()
        window, taken = self._window(end_sample)
        stream = Stream(self._gyro, "ephemeris")
        starts = self._archive.starts(self._key, stream)
        starts = [pair for pair in starts if pair[1] < end_sample] or starts[:1]
        since_sample = round(state.ephemeris.time_s * SAMPLE_RATE_HZ) if state.ephemeris else 0
        rows = self._archive.packets(self._key, stream, IndexSet.of(i for i, start in starts if start >= since_sample))
        self._require_no_damage()
        taken["ephemeris"] = IndexSet.of(index for index, _ in starts)
        ranges = {kind: _joined(IndexSet(state.taken.get(kind, ())), day).ranges() for kind, day in taken.items()}
        ephemerides = [row.item for row in rows if isinstance(row.item, Polhode)]
        return Update(self.factory, state, end_sample, window, ephemerides, ranges)

    def survey(self, state_sample: int) -> SurveyJob:
        """Make the survey of the update that ends at `state_sample`. Raise `Damaged` if a row is damaged."""
        return SurveyJob(self.factory, self._state(state_sample), self.last_survey, self._window(state_sample)[0])

    def _newest(self, chain: Chain, state_type: type[S]) -> tuple[tuple[int, ...], S]:
        ends = self._archive.state_ends(self._key, self._gyro, chain)
        while ends:
            if state := self._archive.state(self._key, self._gyro, chain, ends[-1], state_type.from_bytes):
                return tuple(ends), state
            ends.pop()
        return (), state_type()

    def _state(self, end_sample: int) -> UpdateState:
        if end_sample == self.newest.end_sample:
            return self.newest
        if not (state := self._archive.state(self._key, self._gyro, "update", end_sample, UpdateState.from_bytes)):
            raise Damaged
        return state

    def _first_state(self) -> UpdateState:
        """Take over the results that are there with no state: those of archive format 1 or 2, or of a pruned time."""
        last = (self._archive.latest_estimate(self._key, self._gyro, stage.name) for stage in fit_stages())
        fits = {fit.stage: fit for fit in last if fit}
        anomalies = list(self._archive.anomalies(self._key, self._gyro))
        return UpdateState(
            fits=fits,
            registry=RegistryState.inheriting(anomalies, fits.get("coherent")),
            inherited_until_s={stage: fit.time_s for stage, fit in fits.items()},
        )

    def _window(self, end_sample: int) -> tuple[Window, dict[Kind, IndexSet]]:
        """Gather the day that ends here, and the indices in it."""
        read, unread, indices = {}, list[Packet](), dict[Kind, IndexSet]()
        for kind in READERS:
            stream = Stream(self._gyro, kind)
            newest_sample = self._archive.newest_sample(self._key, stream, end_sample) or 0
            first_sample = orbit_end_sample(first_orbit_of_the_day(newest_sample) - 1)
            starts = self._archive.starts(self._key, stream, range(first_sample, end_sample))
            indices[kind] = IndexSet.of(index for index, _ in starts)
            for orbit, of_an_orbit in groupby(starts, lambda pair: orbit_of(pair[1])):
                block, (numbers, samples) = Block(kind, orbit), zip(*of_an_orbit, strict=True)
                if block in self.window.read and tuple(self.window.read[block]["start_sample"].tolist()) == samples:
                    read[block] = self.window.read[block]
                else:
                    rows = self._archive.packets(self._key, stream, IndexSet.of(numbers))
                    unread += [row.item for row in rows if not isinstance(row.item, Polhode)]
        self._require_no_damage()
        return Window(read, unread), indices

    def _require_no_damage(self) -> None:
        if self._archive.has_met_damage(self._key.craft):
            raise Damaged


def _joined(before: IndexSet, in_the_day: IndexSet) -> IndexSet:
    """Return the indices taken before the day, and those in it.

    A packet of the day that has been set aside since is left out, so it counts as late if it comes back.
    """
    return before - IndexSet([(next(iter(in_the_day), before.stop), before.stop)]) | in_the_day
