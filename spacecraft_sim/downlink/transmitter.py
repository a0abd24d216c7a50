"""The spacecraft's clock and downlink, with no I/O: acknowledgements in, publications out."""

import logging
import math
import secrets

from protocol.instrument import GYROS, MAX_SAMPLE, ORBIT_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, utc
from protocol.link.index_set import IndexSet
from protocol.link.received import Received
from protocol.messages import Acknowledgement, MessageError, SpacecraftStatus
from protocol.streams import Stream, from_ranges, streams_of, to_ranges
from protocol.topics import Publication, Topics
from spacecraft_sim.downlink.delivery import WINDOW, Delivery
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.onboard.schedule import GSI_FRACTION, guide_star

log = logging.getLogger(__name__)

_STEP_SAMPLES = 300 * SAMPLE_RATE_HZ  # at most 150 packets, and half of what the ground allows past a status
_RESENDS_PER_STEP = 128
_STATUS_INTERVAL_S = 0.25
_TICK_S = 0.02
_TRUTH_INTERVAL_S = 1.0
_REPUBLISH_INTERVAL_S = 10.0


class Transmitter:
    """`speed` is in multiples of real time, or None for as fast as the ground keeps up. `now_s` is uptime."""

    def __init__(
        self, source: Source, radio: Radio, *, speed: float | None, start_sample: int = 0, end_sample: int | None = None
    ) -> None:
        self.source, self._radio, self._speed = source, radio, speed
        self.topics = Topics(source.craft)
        self.clock_sample = start_sample
        self.end_sample = MAX_SAMPLE if end_sample is None else end_sample
        self.resumes = True  # false to send everything, even what the ground already has
        self.may_go_on = False  # true if the owner moves `end_sample` on, as a test does
        self._boot = secrets.token_hex(8)
        self._delivery = Delivery(source.gyros)
        self._origin: tuple[float, int] | None = None  # a wall time, and the clock then
        self._announced: tuple[float, int, bool] | None = None  # wall time, clock and `finished` of the last status
        self._truth_s = self._republished_s = -math.inf
        self._sent = self._resent = 0
        self._now_s = 0.0
        self._warned: set[str] = set()

    @property
    def finished(self) -> bool:
        return self.clock_sample >= self.end_sample

    @property
    def idle_s(self) -> float:
        """How long to wait after a step with nothing to do. At full speed only an acknowledgement brings work."""
        return _STATUS_INTERVAL_S if self._speed is None or self.finished else _TICK_S

    @property
    def in_outage(self) -> bool:
        """An outage ends with the run, or its packets could never be delivered."""
        return self._radio.is_out(self.clock_sample / SAMPLE_RATE_HZ) and (self.may_go_on or not self.finished)

    @property
    def delivered(self) -> bool:
        return self.finished and self._delivery.unacknowledged() == 0

    @property
    def is_awaited(self) -> bool:
        return self._delivery.is_awaited

    @property
    def has_ground(self) -> bool:
        return self._delivery.station_count > 0

    def hear(self, message: Received, now_s: float) -> None:
        try:
            acknowledgement = Acknowledgement.from_bytes(message.payload)
        except MessageError as error:
            log.debug("ignored an uplink message: %s", error)
            return
        if not message.retained and (acknowledgement.run, acknowledgement.boot) == (self.source.run, self._boot):
            self._delivery.hear(acknowledgement, now_s)
            if not self.resumes:
                self._warn_if_held(acknowledgement)

    def greeting(self) -> list[Publication]:
        """For a new connection: the broker may have lost what was retained, or hold another run's."""
        self._truth_s = self._republished_s = -math.inf
        return [self.status()]

    def foreign_topics(self) -> list[str]:
        """Retained topics that this run never writes, where another run's values would linger."""
        topics = [self.topics.truth(gyro) for gyro in GYROS if gyro not in self.source.gyros]
        retained = [stream for stream in streams_of(GYROS) if not stream.is_packet]
        silent = [s for s in retained if s.gyro not in self.source.gyros or not self.source.made(s, 1)]
        return topics + [self.topics.downlink(*stream) for stream in silent]

    def step(self, now_s: float) -> list[Publication] | None:
        """The next few things to send; None when there is nothing to do yet."""
        self._now_s = now_s
        self._carry_on(now_s)
        overdue = self._delivery.overdue(now_s)
        out = self.in_outage
        publications = [] if out else self._resend(overdue, now_s)

        # At a set speed the live stream goes on beside a backlog. At full speed the backlog comes first.
        ground_is_busy = bool(overdue) or self._delivery.is_ground_behind
        held = not out and (self._delivery.in_flight >= WINDOW or (self._speed is None and ground_is_busy))
        before = self.clock_sample
        if not held:
            self.clock_sample = min(self._due_sample(now_s), before + _STEP_SAMPLES, self.end_sample)
        # The status goes first, since the ground sets aside what is far ahead of the announced time.
        publications += self._announce(now_s, finished=self.finished and before == self.clock_sample)
        if self.clock_sample > before:
            publications += self._send_new(now_s)
        if self.finished:
            publications += self._radio.flush()
        publications += self._retained(now_s, force=self.finished and before < self.clock_sample)
        return publications if publications or self.clock_sample - before == _STEP_SAMPLES else None

    def status(self, *, online: bool = True, finished: bool | None = None) -> Publication:
        payload = self._status(online, self.finished if finished is None else finished).to_bytes()
        return Publication(self.topics.spacecraft_status, payload, retain=True, qos=0 if online else 1)

    def last_will(self) -> Publication:
        """Written now and sent at an unknown time, so it does not say that the run has ended."""
        will = self._status(online=False, finished=False).model_copy(update={"last_will": True, "ground_stations": 0})
        return Publication(self.topics.spacecraft_status, will.to_bytes(), retain=True, qos=1)

    def _status(self, online: bool, finished: bool) -> SpacecraftStatus:
        time_s = self.clock_sample / SAMPLE_RATE_HZ
        return SpacecraftStatus(
            craft=self.source.craft,
            online=online,
            run=self.source.run,
            boot=self._boot,
            mission_time_s=time_s,
            uptime_s=self._now_s,
            time_utc=utc(time_s),
            speed=self._speed,
            gyros=self.source.gyros,
            guide_star=guide_star(time_s),
            orbit_period_s=ORBIT_S,
            gsi_fraction=GSI_FRACTION,
            bursts_s=self.source.bursts_s(time_s),
            finished=finished,
            made=to_ranges(self._delivery.offered),
            sent=self._sent,
            resent=self._resent,
            unacknowledged=self._delivery.unacknowledged(),
            ground_stations=self._delivery.station_count,
        )

    def _warn_if_held(self, acknowledgement: Acknowledgement) -> None:
        """A station takes a packet that it has as a duplicate, which would make a replay look dead."""
        stored, offered = from_ranges(acknowledgement.stored), self._delivery.offered
        ahead = any(stream.is_packet and stored.get(stream, IndexSet()) - offered[stream] for stream in offered)
        if ahead and acknowledgement.station not in self._warned:
            self._warned.add(acknowledgement.station)
            log.warning(
                "a ground station already holds this run up to %.2f h, and publishes no estimates for packets that it"
                " has; to see them again, give it a new --archive",
                acknowledgement.newest_time_s / 3600,
            )

    def _carry_on(self, now_s: float) -> None:
        """After a restart, skip to where the ground has got. Anything that it lacks before that is resent."""
        stored = min(round(self._delivery.stored_until_s() * SAMPLE_RATE_HZ), self.end_sample - 1)
        if stored > self.clock_sample and self.resumes:
            log.info("the ground has this run up to %.2f h; carrying on from there", stored / SAMPLE_RATE_HZ / 3600)
            self.clock_sample, self._origin = stored, None
            self._delivery.offered = {stream: self.source.made(stream, stored) for stream in self._delivery.offered}
            self._announced = None
        self._origin = self._origin or (now_s, self.clock_sample)

    def _due_sample(self, now_s: float) -> int:
        if self._speed is None or self._origin is None:
            return self.end_sample
        return self._origin[1] + int(min((now_s - self._origin[0]) * self._speed * SAMPLE_RATE_HZ, MAX_SAMPLE))

    def _resend(self, overdue: list[tuple[Stream, int]], now_s: float) -> list[Publication]:
        # At a set speed, half of the window is kept for the live stream.
        room = (WINDOW if self._speed is None else WINDOW // 2) - self._delivery.in_flight
        publications = []
        if room > 0:
            for stream, index in self._in_order(overdue)[: min(room, _RESENDS_PER_STEP)]:
                self._resent += 1
                publications += self._send(stream, index, now_s, attempt=self._resent)
        return publications

    def _send_new(self, now_s: float) -> list[Publication]:
        offered = self._delivery.offered
        made = {stream: self.source.made(stream, self.clock_sample) for stream in offered}
        new = [(stream, index) for stream in offered for index in made[stream] - offered[stream]]
        self._delivery.offered = made
        publications = []
        for stream, index in self._in_order(new):
            end_s = (self.source.start_sample(stream, index) + STRETCH_SAMPLES) / SAMPLE_RATE_HZ
            if not stream.is_packet or not self._radio.is_out(end_s):
                self._sent += 1
                publications += self._send(stream, index, now_s, attempt=0)
        return publications

    def _in_order(self, packets: list[tuple[Stream, int]]) -> list[tuple[Stream, int]]:
        return sorted(packets, key=lambda packet: self.source.start_sample(*packet))

    def _send(self, stream: Stream, index: int, now_s: float, attempt: int) -> list[Publication]:
        self._delivery.sent(stream, index, now_s)
        return self._radio.carry(self._publication(stream, index, resend=attempt > 0), stream, index, attempt)

    def _publication(self, stream: Stream, index: int, *, resend: bool) -> Publication:
        # QoS 0: the acknowledgements protect the data, and QoS 1 would not.
        retain = not stream.is_packet and (not resend or index == self._delivery.offered[stream].stop - 1)
        return Publication(self.topics.downlink(*stream), self.source.payload(stream, index), retain)

    def _announce(self, now_s: float, *, finished: bool) -> list[Publication]:
        if self._announced:
            at_s, sample, was_finished = self._announced
            recent = now_s - at_s < _STATUS_INTERVAL_S and self.clock_sample - sample < _STEP_SAMPLES
            if recent and finished == was_finished:
                return []
        self._announced = (now_s, self.clock_sample, finished)
        return [self.status(finished=finished)]

    def _retained(self, now_s: float, *, force: bool) -> list[Publication]:
        publications = []
        if force or now_s - self._truth_s >= _TRUTH_INTERVAL_S:
            self._truth_s = now_s
            truths = self.source.truths(self.clock_sample / SAMPLE_RATE_HZ)
            publications += [Publication(self.topics.truth(t.gyro), t.to_bytes(), retain=True) for t in truths]
        if now_s - self._republished_s >= _REPUBLISH_INTERVAL_S:
            self._republished_s = now_s
            publications += [
                self._publication(stream, offered.stop - 1, resend=True)
                for stream, offered in self._delivery.offered.items()
                if not stream.is_packet and offered
            ]
        return publications
