"""One gyroscope's quick look in one run, fed from the archive."""

import math

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from ground_station.live.backlog import Backlog
from ground_station.live.turn import Findings, Holdings
from ground_station.pipeline.live_spin import LastFit
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.quick_look import QuickLook
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import Spin

_OWN_ALARMS = ("clipping", "calibration", "phase_jump")


class Channel:
    def __init__(self, archive: Archive, key: RunKey, gyro: int, holdings: Holdings) -> None:
        self._archive, self._key, self.gyro, self._holdings = archive, key, gyro, holdings
        self.look = QuickLook(MessageFactory(*key, gyro))
        self.look.alarms.resume(event for event in archive.last_events(key, gyro) if event.alarm in _OWN_ALARMS)
        context = {kind: timeline.context + 2 for kind, timeline in self.look.timelines.items()}
        self.backlog = Backlog(archive, key, gyro, holdings, context)
        self._followed: LastFit | None = None
        self._to_begin = [self._recall_packets, self._recall_estimates]

    @property
    def has_backlog(self) -> bool:
        return bool(self._to_begin) or any(self.backlog.to_analyse.values())

    @property
    def has_work(self) -> bool:
        return self.has_backlog or self._followed is not self._holdings.last_fits.get(self.gyro)

    def learn(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self.backlog.learn(holdings)

    def process_a_batch(self, findings: Findings) -> None:
        if self._can_follow(last_fit := self._holdings.last_fits.get(self.gyro)):
            self._followed = last_fit
            findings.spins += self._live(self.look.follow(last_fit.timing if last_fit else None))
        elif self._to_begin:
            self._to_begin.pop(0)(findings)
        else:
            recalled, new = self.backlog.next_batch()
            self.look.add(recalled, judge=False)
            estimates, spins = self.look.add(new, judge=False)
            findings.packets += new
            findings.estimates += estimates
            findings.spins += self._live(spins)
        for damage in self._archive.take_damage():
            self.backlog.forget(damage)
            findings.damage.append(damage)

    def judge(self) -> None:
        if not self._to_begin:
            self.look.alarms.judge_until(self.backlog.whole_until_s())

    def _can_follow(self, last_fit: LastFit | None) -> bool:
        """Say whether this fit is new and the quick look has caught up with it. The spin filter only runs forward."""
        end_s = last_fit.timing.end_s if last_fit and last_fit.timing else -math.inf
        has_reached_it = middle_time_s(self.look.newest_sample) >= end_s or not self.has_backlog
        return last_fit is not self._followed and has_reached_it

    def _live(self, spins: list[Spin]) -> list[Spin]:
        """Keep the spins that are recent enough for the live topic. A backlog's spins are in the record."""
        return [spin for spin in spins if spin.time_s >= (self._holdings.live_from_s or 0)]

    def _recall_packets(self, findings: Findings) -> None:
        """Send the newest of everything again, since the broker may have lost what was retained."""
        packets = self.backlog.recall()
        self.look.add(packets, judge=False)
        findings.packets += {packet.kind: packet for packet in packets}.values()
        # As they were stored, since those that are made again can differ in their last bits.
        stored = (self._archive.latest_estimate(self._key, self.gyro, stage) for stage in self.look.latest)
        findings.estimates += filter(None, stored)

    def _recall_estimates(self, findings: Findings) -> None:
        """Read the last day's estimates, for the history topic."""
        if self.look.newest_sample >= 0:
            from_s = self.look.newest_sample / SAMPLE_RATE_HZ - DAY_S
            findings.recalled += self._archive.estimates(self._key, self.gyro, from_s, math.inf)
