"""The spacecraft's clock and downlink, with no I/O: acknowledgements in, publications out."""

import logging
import math
import secrets
from datetime import UTC, datetime

from protocol.errors import GpbError
from protocol.instrument import GSI_FRACTION, GYROS, MAX_SAMPLE, ORBIT_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, utc
from protocol.link.received import Received
from protocol.messages import Acknowledgement, Branching, MessageError, SpacecraftStatus
from protocol.streams import Stream, from_ranges, streams_of, to_ranges
from protocol.topics import Publication, Topics
from spacecraft_sim.downlink.clash import Clash, name_taken
from spacecraft_sim.downlink.delivery import WINDOW, Delivery
from spacecraft_sim.downlink.pace import Pace
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.refusals import Refusals
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.onboard.schedule import guide_star

log = logging.getLogger(__name__)

_STEP_SAMPLES = 300 * SAMPLE_RATE_HZ  # at most 150 packets, and half of what the ground allows past a status
_RESENDS_PER_STEP = 128
_STATUS_INTERVAL_S = 0.25
_POLL_S = 0.02
_TRUTH_INTERVAL_S = 1.0
_REPUBLISH_INTERVAL_S = 10.0


class Transmitter:
    """`speed` is in multiples of real time, or None for as fast as the ground keeps up. `now_s` is uptime."""

    def __init__(
        self, source: Source, radio: Radio, *, speed: float | None, start_sample: int = 0, end_sample: int | None = None
    ) -> None:
        self.source, self.radio, self.pace = source, radio, Pace(speed)
        self.topics = Topics(source.craft)
        self.clock_sample = start_sample
        self.end_sample = MAX_SAMPLE if end_sample is None else min(end_sample, MAX_SAMPLE)
        self.is_replay = False  # if so it sends everything, even what the ground already has
        self.may_go_on = False  # true if the owner moves `end_sample` on, as a test does
        self.halt_sample: int | None = None  # the clock goes no further until the owner moves this
        self.branching: Branching | None = None
        self.refusals = Refusals()
        self._fatal: GpbError | None = None
        self._boot = secrets.token_hex(8)
        self._started_utc = datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
        self.delivery, self.clash = Delivery(source.gyros), Clash(self._started_utc)
        self._has_reconnected = False
        self._announced: tuple[float, int, object] | None = None  # wall time, clock and state of the last status
        self._truth_s = self._republished_s = -math.inf
        self._truth_sample: int | None = None
        self._sent = self._resent = 0
        self._now_s = 0.0
        self._warned: set[str] = set()

    @property
    def finished(self) -> bool:
        return self.clock_sample >= self.end_sample

    @property
    def idle_s(self) -> float:
        """How long to wait after a step with nothing to do. At full speed only an acknowledgement brings work."""
        if self.pace.speed is None or self.finished:
            return _STATUS_INTERVAL_S
        return max(self.pace.tick_s / 2, _POLL_S)

    @property
    def in_outage(self) -> bool:
        """An outage ends with the run, or its packets could never be delivered."""
        return self.radio.is_out(self.clock_sample / SAMPLE_RATE_HZ) and (self.may_go_on or not self.finished)

    @property
    def delivered(self) -> bool:
        return self.finished and self.delivery.is_stored and not self.delivery.is_awaited

    @property
    def is_awaited(self) -> bool:
        return self.delivery.is_awaited or self.refusals.is_pending(self._now_s) or self.clash.is_suspected(self._now_s)

    @property
    def has_ground(self) -> bool:
        return self.delivery.station_count > 0

    @property
    def has_delivered_its_packets(self) -> bool:
        """To every station that is listening. One that ignores the ephemeris is not waited for."""
        return not self.delivery.owes_packets

    @property
    def made_until_sample(self) -> int:
        """No packet that ends after this has been made, by this process or an earlier one that we know of."""
        return max(self.clock_sample, min(self.delivery.newest_stored_end_sample, self.end_sample))

    def hear(self, message: Received, now_s: float) -> None:
        if acknowledgement := self.read(message, now_s):
            if self.refusals.is_firm(acknowledgement, now_s):
                self._fatal = GpbError(f"a ground station holds run {self.source.run} with other commands in it")
            if not acknowledgement.other_branch:
                self.acknowledge(acknowledgement, now_s)

    def read(self, message: Received, now_s: float) -> Acknowledgement | None:
        """Return a fresh answer to this start, unless it only says that another spacecraft has the name."""
        try:
            acknowledgement = Acknowledgement.from_bytes(message.payload)
        except MessageError as error:
            log.debug("ignored an uplink message: %s", error)
            return None
        is_ours = (acknowledgement.run, acknowledgement.boot) == (self.source.run, self._boot)
        if not is_ours or message.retained:
            return None
        self.clash.hear_station(acknowledgement, now_s)
        if acknowledgement.other_spacecraft or acknowledgement.other_branch:
            self.delivery.hear_refusal(acknowledgement)
        return None if acknowledgement.other_spacecraft else acknowledgement

    def hear_status(self, message: Received, now_s: float) -> bool:
        """Take in what comes on our own status topic. Returns whether another spacecraft has just left it."""
        try:
            status = SpacecraftStatus.from_bytes(message.payload)
        except MessageError:
            return False
        if message.retained or status.boot == self._boot or status.started_utc == self._started_utc:
            return False
        self.clash.hear_spacecraft(status, now_s, has_ground=self.has_ground)
        return not status.online

    def acknowledge(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        self.delivery.hear(acknowledgement, now_s)
        if self.is_replay:
            self._warn_if_held(acknowledgement)

    def report_at_once(self) -> None:
        self._announced, self._truth_s = None, -math.inf

    def start_again_at(self, sample: int) -> None:
        """As a new start, since what this one has sent so far may be of another branch."""
        self._boot = secrets.token_hex(8)
        self.delivery.start_again()
        self.radio.flush()
        self._skip_to(sample)

    def carry_on(self) -> None:
        """After a restart, skip to where the ground has got. Anything that it lacks before that is resent."""
        stored = min(round(self.delivery.stored_until_s() * SAMPLE_RATE_HZ), self.end_sample - 1)
        if stored > self.clock_sample and not self.is_replay:
            log.info("the ground has this run up to %.2f h; carrying on from there", stored / SAMPLE_RATE_HZ / 3600)
            self._skip_to(stored)

    def greeting(self) -> list[Publication]:
        """For a new connection: the broker may have lost what was retained, or hold another run's."""
        self._truth_s = self._republished_s = -math.inf
        self._has_reconnected = True
        return [self.status()]

    def foreign_topics(self) -> list[str]:
        """Retained topics that this run never writes, where another run's values would linger."""
        topics = [self.topics.truth(gyro) for gyro in GYROS if gyro not in self.source.gyros]
        retained = [stream for stream in streams_of(GYROS) if not stream.is_packet]
        silent = [
            s for s in retained if s.gyro not in self.source.gyros or not self.source.made(s, self.clock_sample + 1)
        ]
        return topics + [self.topics.downlink(*stream) for stream in silent]

    def step(self, now_s: float) -> list[Publication] | None:
        """The next few things to send; None when there is nothing to do yet."""
        if self._fatal:
            raise self._fatal
        self._now_s = now_s
        if self._has_reconnected:
            self._has_reconnected = False
            self.delivery.reconnected(now_s)
        if self.clash.is_certain:
            raise name_taken(self.source.craft, is_replay=self.is_replay)
        if self.clash.is_suspected(now_s):
            self.pace.start_over()
            return self._announce(now_s, finished=self.finished) or None
        self.carry_on()
        overdue = self.delivery.overdue(now_s)
        out = self.in_outage
        publications = [] if out else self._resend(overdue, now_s)

        # At a set speed the live stream goes on beside a backlog. At full speed the backlog comes first.
        ground_is_busy = bool(overdue) or self.delivery.is_ground_behind
        held = not out and (self.delivery.in_flight >= WINDOW or (self.pace.speed is None and ground_is_busy))
        before = self.clock_sample
        if not held:
            self.clock_sample = self._next_sample(now_s)
        # The status goes first, since the ground sets aside what is far ahead of the announced time.
        publications += self._announce(now_s, finished=self.finished and before == self.clock_sample)
        if self.clock_sample > before:
            publications += self._send_new(now_s)
        if self.finished or self.pace.paused:
            publications += self.radio.flush()
        publications += self._retained(now_s, force=self.finished and before < self.clock_sample, held=held)
        has_more = self.clock_sample > before and self.clock_sample in (before + _STEP_SAMPLES, self.halt_sample)
        return publications if publications or has_more else None

    def status(self, *, online: bool = True, finished: bool | None = None) -> Publication:
        payload = self._status(online, self.finished if finished is None else finished).to_bytes()
        retain = not self.clash.is_suspected(self._now_s)  # the retained status is the other spacecraft's
        return Publication(self.topics.spacecraft_status, payload, retain=retain, qos=0 if online else 1)

    def last_will(self) -> Publication:
        """Written now and sent at an unknown time, so it has no counts and does not say that the run has ended."""
        unknown = dict.fromkeys(("sent", "resent", "unacknowledged", "ground_stations"))
        will = self._status(online=False, finished=False).model_copy(update={"last_will": True, **unknown})
        return Publication(self.topics.spacecraft_status, will.to_bytes(), retain=True, qos=1)

    def _status(self, online: bool, finished: bool) -> SpacecraftStatus:
        time_s = self.clock_sample / SAMPLE_RATE_HZ
        return SpacecraftStatus(
            craft=self.source.craft,
            online=online,
            run=self.source.run,
            boot=self._boot,
            started_utc=self._started_utc,
            mission_time_s=time_s,
            uptime_s=self._now_s,
            time_utc=utc(time_s),
            speed=self.pace.speed,
            gyros=self.source.gyros,
            guide_star=guide_star(time_s),
            orbit_period_s=ORBIT_S,
            gsi_fraction=GSI_FRACTION,
            bursts_s=self.source.bursts_s(time_s),
            finished=finished,
            replay=self.is_replay,
            paused=self.pace.paused or (finished and self.may_go_on),
            branch=self.branching.branch if self.branching else None,
            branched_s=self.branching.since_s if self.branching else None,
            made=to_ranges(self.delivery.offered),
            sent=self._sent,
            resent=self._resent,
            unacknowledged=self.delivery.unacknowledged(),
            ground_stations=self.delivery.station_count,
        )

    def _warn_if_held(self, acknowledgement: Acknowledgement) -> None:
        """A station takes a packet that it has as a duplicate, which would make a replay look dead."""
        held = [*from_ranges(acknowledgement.stored).items(), *from_ranges(acknowledgement.unchecked).items()]
        offered = self.delivery.offered
        ahead = any(stream.is_packet and stream in offered and indices - offered[stream] for stream, indices in held)
        if ahead and acknowledgement.station not in self._warned:
            self._warned.add(acknowledgement.station)
            log.warning(
                "a ground station already holds this run up to %.2f h, and publishes no estimates for packets that it"
                " has; to see them again, give it a new --archive",
                acknowledgement.newest_time_s / 3600,
            )

    def _skip_to(self, sample: int) -> None:
        self.clock_sample, self._announced = sample, None
        self.delivery.offered = {stream: self.source.made(stream, sample) for stream in self.delivery.offered}
        self.pace.start_over()

    def _next_sample(self, now_s: float) -> int:
        if self.finished:
            self.pace.start_over()
        limits = [self.pace.due_sample(now_s, self.clock_sample), self.clock_sample + _STEP_SAMPLES, self.end_sample]
        return max(min(limits if self.halt_sample is None else [*limits, self.halt_sample]), self.clock_sample)

    def _resend(self, overdue: list[tuple[Stream, int]], now_s: float) -> list[Publication]:
        # At a set speed, half of the window is kept for the live stream.
        room = (WINDOW if self.pace.speed is None else WINDOW // 2) - self.delivery.in_flight
        publications = []
        if room > 0:
            for stream, index in self._in_order(overdue)[: min(room, _RESENDS_PER_STEP)]:
                self._resent += 1
                publications += self._send(stream, index, now_s, self._resent, self.clock_sample / SAMPLE_RATE_HZ)
        return publications

    def _send_new(self, now_s: float) -> list[Publication]:
        offered = self.delivery.offered
        made = {stream: self.source.made(stream, self.clock_sample) for stream in offered}
        new = [(stream, index) for stream in offered for index in made[stream] - offered[stream]]
        self.delivery.offered = made
        publications = []
        for stream, index in self._in_order(new):
            end_s = (self.source.start_sample(stream, index) + STRETCH_SAMPLES) / SAMPLE_RATE_HZ
            if not stream.is_packet or not self.radio.is_out(end_s):
                self._sent += 1
                publications += self._send(stream, index, now_s, 0, end_s)
        return publications

    def _in_order(self, packets: list[tuple[Stream, int]]) -> list[tuple[Stream, int]]:
        return sorted(packets, key=lambda packet: self.source.start_sample(*packet))

    def _send(self, stream: Stream, index: int, now_s: float, attempt: int, time_s: float) -> list[Publication]:
        self.delivery.sent(stream, index, now_s)
        return self.radio.carry(self._publication(stream, index, resend=attempt > 0), stream, index, attempt, time_s)

    def _publication(self, stream: Stream, index: int, *, resend: bool) -> Publication:
        # QoS 0: the acknowledgements protect the data, and QoS 1 would not.
        retain = not stream.is_packet and (not resend or index == self.delivery.offered[stream].stop - 1)
        return Publication(self.topics.downlink(*stream), self.source.payload(stream, index), retain)

    def _announce(self, now_s: float, *, finished: bool) -> list[Publication]:
        state = (finished, self.branching)
        if self._announced:
            at_s, sample, last_state = self._announced
            recent = now_s - at_s < _STATUS_INTERVAL_S and self.clock_sample - sample < _STEP_SAMPLES
            if recent and state == last_state:
                return []
        self._announced = (now_s, self.clock_sample, state)
        return [self.status(finished=finished)]

    def _retained(self, now_s: float, *, force: bool, held: bool) -> list[Publication]:
        publications = []
        # The truth is costly, and has nothing new to say while the clock waits for the ground.
        is_unchanged = held and self._truth_sample == self.clock_sample
        if force or now_s - self._truth_s >= (_REPUBLISH_INTERVAL_S if is_unchanged else _TRUTH_INTERVAL_S):
            self._truth_s, self._truth_sample = now_s, self.clock_sample
            truths = self.source.truths(self.clock_sample / SAMPLE_RATE_HZ)
            publications += [Publication(self.topics.truth(t.gyro), t.to_bytes(), retain=True) for t in truths]
        if now_s - self._republished_s >= _REPUBLISH_INTERVAL_S:
            self._republished_s = now_s
            publications += [
                self._publication(stream, offered.stop - 1, resend=True)
                for stream, offered in self.delivery.offered.items()
                if not stream.is_packet and offered
            ]
        return publications
