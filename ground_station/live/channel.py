"""One gyroscope's quick look in one run, fed from the archive: the live packets, and then the rest, oldest first.

A packet's estimates depend on those just before it. After a restart these are read again, and their estimates dropped.
"""

import math

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.live.turn import Findings, Holdings
from ground_station.pipeline.live_spin import MOST_KEPT, FitsToFollow, LastFit
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.quick_look import QuickLook
from ground_station.pipeline.stages import stretch_stages
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import Polhode, Spin
from protocol.packets import Packet
from protocol.streams import IndexSet, Stream

_OWN_ALARMS = ("clipping", "calibration", "phase_jump")
# Packets of one stream: enough to share the pipeline's fixed costs, and only a few seconds' work if none has a tone.
_BATCH = 128
_MOST_WAITING = 4 * _BATCH  # new packets of one stream; more are a backlog, and the newest go first
_MOST_RECALLED = 4000  # about a day of frames


class Channel:
    def __init__(self, archive: Archive, key: RunKey, gyro: int, holdings: Holdings) -> None:
        self._archive, self._key, self.gyro, self.holdings = archive, key, gyro, holdings
        self.look = QuickLook(MessageFactory(*key, gyro))
        self.look.alarms.resume(event for event in archive.last_events(key, gyro) if event.alarm in _OWN_ALARMS)
        # Only a packet whose estimate is in the archive counts, so that a kill before its commit loses no estimate.
        self.analysed: dict[Stream, IndexSet] = {}
        for stream in (Stream(gyro, kind) for kind in self.look.timelines):
            lacking = archive.lacking_estimates(key, stream, stretch_stages(stream.kind)[0].name)
            self.analysed[stream] = holdings.stored[stream] - lacking
        self._unread = dict(self.analysed)  # analysed before the restart, and not read since
        self._followed: LastFit | None = None
        self._to_begin = [self._recall_packets, self._recall_estimates]

    @property
    def has_backlog(self) -> bool:
        return bool(self._to_begin) or any(map(self._waiting, self.analysed))

    @property
    def has_work(self) -> bool:
        return self.has_backlog or self._next_for_the_spin() != (None, self.look.spin.held_from_s)

    def process_a_batch(self, findings: Findings) -> None:
        fit, held_from_s = self._next_for_the_spin()
        if self._to_begin:
            self._to_begin.pop(0)(findings)
        elif held_from_s != self.look.spin.held_from_s:
            findings.spins += self._live(self.look.hold_spins_from(held_from_s))
        elif fit and (self.look.newest_sample >= fit.end_sample or not self.has_backlog):
            # The filter only runs forward.
            self._followed = fit
            findings.spins += self._live(self.look.follow(fit.timing))
        else:
            recalled, new = self._next_batch()
            self.look.add(recalled, judge=False)
            estimates, spins = self.look.add(new, judge=False)
            findings.packets += new
            findings.estimates += estimates
            findings.spins += self._live(spins)
        findings.damage += self._archive.take_damage()

    def end_the_turn(self, findings: Findings) -> None:
        """Apply the limit checks up to the mission time before which every packet has been analysed."""
        for stream, index in (damage.packet for damage in findings.damage if damage.packet):
            if stream in self.analysed:  # it is still to be analysed, when it has come again
                self.analysed[stream] -= IndexSet.of([index])
        until_s = -math.inf if self._to_begin else self.holdings.listed_until_s
        for stream in self.analysed:
            if lacking := self._lacking(stream):
                before = self._archive.start_before(self._key, stream, next(iter(lacking)))
                until_s = min(until_s, -math.inf if before is None else middle_time_s(before))
        self.look.alarms.judge_until(until_s)

    def _waiting(self, stream: Stream) -> IndexSet:
        return self.holdings.stored[stream] - self.analysed[stream]

    def _lacking(self, stream: Stream) -> IndexSet:
        return self._waiting(stream) | self.holdings.awaited.get(stream, IndexSet())

    def _next_batch(self) -> tuple[list[Packet], list[Packet]]:
        """Take the packets that the next ones depend on, and those. The streams keep step in mission time."""
        backlog = {stream: self._waiting(stream) for stream in self.analysed}
        fresh = {s: indices - IndexSet([(0, self.analysed[s].stop)]) for s, indices in backlog.items()}
        if self.holdings.live_from_s is not None and any(len(new) > _MOST_WAITING for new in fresh.values()):
            fresh = {stream: new - IndexSet([(0, new.stop - _BATCH)]) for stream, new in fresh.items()}
        waiting = fresh if any(fresh.values()) else backlog
        chosen = {stream: indices.lowest(_BATCH) for stream, indices in waiting.items() if indices}
        held = {stream: self._read(stream, indices) for stream, indices in chosen.items()}
        cut_short = [packets[-1] for stream, packets in held.items() if packets and len(waiting[stream]) > _BATCH]
        until_sample, recalled = min((packet.start_sample for packet in cut_short), default=math.inf), []
        for stream, packets in held.items():
            # What has been pruned meanwhile has no row, and is passed over.
            taken = chosen[stream] - IndexSet.of(p.index for p in packets if p.start_sample > until_sample)
            context = self.look.timelines[stream.kind].context + 2  # a packet's own, and its partner's
            for first, stop in taken.ranges():
                recalled += self._recalled(stream, first - context, stop + 1)
            self.analysed[stream] |= taken
        new = [packet for packets in held.values() for packet in packets if packet.start_sample <= until_sample]
        return recalled, new

    def _next_for_the_spin(self) -> tuple[LastFit | None, float]:
        """Return the next fit to follow, and the time from which stretches must wait for that or a later one."""
        fits, awaited_sample = self.holdings.last_fits.get(self.gyro, FitsToFollow())
        reached_s = max(self.look.spin.newest_s, middle_time_s(self._followed.end_sample if self._followed else 0))
        if not self.has_backlog and not self.look.spin.held:  # no stretch is left for any fit but the last
            reached_s = math.inf
        passed = sum(middle_time_s(fit.end_sample) <= reached_s for fit in fits)
        fit = next((fit for fit in fits[max(passed - 1, 0) :] if fit is not self._followed), None)
        if awaited_sample is None:
            return fit, math.inf
        return fit, middle_time_s(min(awaited_sample, fit.end_sample if fit else math.inf))

    def _live(self, spins: list[Spin]) -> list[Spin]:
        """Keep the spins that are recent enough for the live topic. A backlog's spins are in the record."""
        return [spin for spin in spins if spin.time_s >= (self.holdings.live_from_s or 0)]

    def _recall_packets(self, findings: Findings) -> None:
        """Read what the live spin needs after a restart, and the stretches whose alarms were waiting for a packet."""
        packets = []
        for stream, analysed in self.analysed.items():
            first = min(analysed.stop - MOST_KEPT, next(iter(self._lacking(stream)), analysed.stop))
            packets += self._recalled(stream, max(first, analysed.stop - _MOST_RECALLED), analysed.stop)
        self.look.add(packets, judge=False)
        # The newest of everything goes out again, since the broker may have lost what was retained.
        findings.packets += {packet.kind: packet for packet in packets}.values()
        # As they were stored, since those that are made again can differ in their last bits.
        stored = (self._archive.latest_estimate(self._key, self.gyro, stage) for stage in self.look.latest)
        findings.estimates += filter(None, stored)

    def _recall_estimates(self, findings: Findings) -> None:
        """Read the last day's estimates, for the history topic."""
        if self.look.newest_sample >= 0:
            from_s = self.look.newest_sample / SAMPLE_RATE_HZ - DAY_S
            findings.recalled += self._archive.estimates(self._key, self.gyro, from_s, math.inf)

    def _recalled(self, stream: Stream, first: int, stop: int) -> list[Packet]:
        unread = self._unread[stream]
        self._unread[stream] = unread - IndexSet([(first, stop)])
        return self._read(stream, unread - self._unread[stream])

    def _read(self, stream: Stream, indices: IndexSet) -> list[Packet]:
        items = (row.item for row in self._archive.packets(self._key, stream, indices))
        return [item for item in items if not isinstance(item, Polhode)]
