"""The spacecraft's clock and downlink, with no I/O: acknowledgements in, publications out."""

import logging
import math
import secrets
from datetime import UTC, datetime

from protocol.errors import GpbError
from protocol.instrument import GSI_FRACTION, GYROS, MAX_SAMPLE, ORBIT_S, SAMPLE_RATE_HZ, utc
from protocol.messages import Acknowledgement, Branching, MessageError, SpacecraftStatus
from protocol.streams import count_packets, from_ranges, streams_of, to_ranges
from protocol.topics import Publication, Received, Topics
from spacecraft_sim.downlink.clash import Clash, name_taken
from spacecraft_sim.downlink.delivery import WINDOW, Delivery
from spacecraft_sim.downlink.pace import Pace
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.recorder import Recorder
from spacecraft_sim.downlink.refusals import Refusals
from spacecraft_sim.downlink.sender import Overdue, Sender
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.onboard.schedule import guide_star
from spacecraft_sim.scenario import Contact

log = logging.getLogger(__name__)

_STEP_SAMPLES = 300 * SAMPLE_RATE_HZ  # at most 150 packets, and half of what the ground allows past a status
_RESENDS_PER_STEP = 128  # keeps a step short, so that statuses and acknowledgements flow during a backlog
_STATUS_INTERVAL_S = 0.25  # a loss shows only once a later status is echoed, so this sets how soon it is resent
_POLL_S = 0.02  # trades a packet's delay against the cost of idle steps
_TRUTH_INTERVAL_S = 1.0  # often enough for a display; the truth is costly to compute
_REPUBLISH_INTERVAL_S = 10.0  # restores retained values that the broker has lost


class Transmitter:
    """A state machine that moves the mission clock and says what to publish at each step.

    `speed` is in multiples of real time, or None for as fast as the ground keeps up. `now_s` is the uptime.
    """

    def __init__(
        self, source: Source, radio: Radio, *, speed: float | None, start_sample: int = 0, end_sample: int | None = None
    ) -> None:
        self.source, self.radio, self.pace = source, radio, Pace(speed)
        self.topics = Topics(source.craft)
        self.clock_sample = start_sample
        self.end_sample = MAX_SAMPLE if end_sample is None else min(end_sample, MAX_SAMPLE)
        self.is_replay = False  # if so it sends everything, even what the ground already has
        self.is_open_ended = False  # true if the owner moves `end_sample` on, as a test does
        self.halt_sample: int | None = None  # the clock goes no further until the owner moves this
        self.branching: Branching | None = None
        self.refusals = Refusals()
        self.is_at_rest = False  # its last step could send no packet, and awaited none; an ephemeris does not count
        self._fatal: GpbError | None = None
        self._boot = secrets.token_hex(8)
        self._started_utc = datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
        self.delivery, self.clash = Delivery(source.gyros), Clash(self._started_utc)
        self._sender = Sender(source, radio, self.delivery)
        self._recorder: Recorder | None = None
        self._has_reconnected = False
        self._announced: tuple[float, int, object] | None = None  # wall time, clock and state of the last status
        self._truth_s = self._republished_s = -math.inf
        self._truth_sample: int | None = None
        self._now_s = 0.0
        self._warned: set[str] = set()

    @property
    def finished(self) -> bool:
        return self.clock_sample >= self.end_sample

    @property
    def idle_s(self) -> float:
        """The wait after a step with nothing to do. At full speed only an acknowledgement brings work."""
        if self.pace.speed is None or self.finished:
            return _STATUS_INTERVAL_S
        return max(self.pace.tick_s / 2, _POLL_S)

    @property
    def in_outage(self) -> bool:
        """Whether the link is in an outage. One ends with the run, or its packets could never be delivered."""
        return self.radio.is_out(self.clock_sample / SAMPLE_RATE_HZ) and (self.is_open_ended or not self.finished)

    @property
    def in_contact(self) -> bool:
        return not self._recorder or self._recorder.plan.holds(self.clock_sample) or self._has_ended

    @property
    def next_contact_sample(self) -> int | None:
        """The start of the next pass. A run ends with one, whatever the plan says."""
        if not self._recorder or self._has_ended:
            return None
        plan = self._recorder.plan
        coming = plan.pass_at(plan.pass_at(self.clock_sample).stop if self.in_contact else self.clock_sample)
        return min(coming.start, MAX_SAMPLE if self.is_open_ended else self.end_sample)

    @property
    def recorded(self) -> int:
        """The number of packets that wait for a pass."""
        return count_packets(self._sender.waiting)

    @property
    def delivered(self) -> bool:
        return self.finished and not self.recorded and self.delivery.is_stored and not self.delivery.is_awaited

    @property
    def is_awaited(self) -> bool:
        return self.delivery.is_awaited or self.refusals.is_pending(self._now_s) or self.clash.is_suspected(self._now_s)

    @property
    def has_ground(self) -> bool:
        return self.delivery.station_count > 0

    @property
    def made_until_sample(self) -> int:
        """The sample by which every packet made so far ends, counting a station's from an earlier process."""
        return max(self.clock_sample, min(self.delivery.newest_stored_end_sample, self.end_sample))

    def use_passes(self, contact: Contact) -> None:
        self._recorder = Recorder(contact, self.source)
        self._recorder.leave_the_link_idle_until(self.clock_sample)

    def hear(self, message: Received, now_s: float) -> None:
        if acknowledgement := self.read(message, now_s):
            if self.refusals.is_firm(acknowledgement, now_s):
                self._fatal = GpbError(f"a ground station holds run {self.source.run} with other commands in it")
            if not acknowledgement.other_branch:
                self.acknowledge(acknowledgement, now_s)

    def read(self, message: Received, now_s: float) -> Acknowledgement | None:
        """Return the acknowledgement in a message, if it is live, echoes this boot and names no other spacecraft."""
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
        """Take in a message on our own status topic, and say whether another spacecraft has just gone offline."""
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

    def report_at_once(self, *, truth: bool = True) -> None:
        """Make the next step send a status, and with `truth` the truth too."""
        self._announced, self._truth_s = None, -math.inf if truth else self._truth_s

    def start_again_at(self, sample: int) -> None:
        """Restart at this sample under a new boot id, since what has been sent so far may be of another branch."""
        self._boot = secrets.token_hex(8)
        self.delivery.start_again()
        self.radio.flush()
        self._skip_to(sample)

    def carry_on(self) -> None:
        """Skip to where the ground has got, as after a restart. Anything that it lacks before that is resent."""
        stored = min(round(self.delivery.stored_until_s() * SAMPLE_RATE_HZ), self.end_sample - 1)
        if stored > self.clock_sample and not self.is_replay:
            log.info("the ground has this run up to %.2f h; carrying on from there", stored / SAMPLE_RATE_HZ / 3600)
            self._skip_to(stored)

    def greeting(self) -> list[Publication]:
        """Return the status for a new connection, and make the other retained values due.

        The broker may have lost what was retained, or hold another run's.
        """
        self._truth_s = self._republished_s = -math.inf
        self._has_reconnected = True
        return [self.status()]

    def foreign_topics(self) -> list[str]:
        """Return the retained topics that this run never writes, where another run's values would linger."""
        topics = [self.topics.truth(gyro) for gyro in GYROS if gyro not in self.source.gyros]
        retained = [stream for stream in streams_of(GYROS) if not stream.is_packet]
        silent = [
            s for s in retained if s.gyro not in self.source.gyros or not self.source.made(s, self.clock_sample + 1)
        ]
        return topics + [self.topics.downlink(*stream) for stream in silent]

    def step(self, now_s: float) -> list[Publication] | None:
        """Move the clock on, and return what to publish, or None if there is nothing to do yet."""
        if self._fatal:
            raise self._fatal
        self._now_s = now_s
        if self._has_reconnected:
            self._has_reconnected = False
            self.delivery.reconnected(now_s)
        if self.clash.is_certain:
            raise name_taken(self.source.craft, is_replay=self.is_replay)
        if self.clash.is_suspected(now_s):
            return self.stand_by(now_s) or None
        self.carry_on()
        overdue, before, count = self.delivery.overdue(now_s), self.clock_sample, self.delivery.packets_sent
        if self._recorder:
            publications = self._step_with_passes(self._recorder, overdue, now_s)
        else:
            publications = self._step_in_constant_contact(overdue, now_s)
        if self.finished or self.pace.paused:
            publications += self.radio.flush()
        has_moved, self.is_at_rest = self.clock_sample > before, self._has_been_at_rest_since(count)
        publications += self._retained(now_s, force=self.finished and has_moved)
        is_stopped_short = has_moved and self.pace.due_sample(now_s, self.clock_sample) > self.clock_sample
        return publications if publications or is_stopped_short else None

    def stand_by(self, now_s: float) -> list[Publication]:
        """Take a step in which the clock stands still, and nothing is sent but a status that is due."""
        self._now_s = now_s
        self.pace.start_over()
        return self._announce(now_s, finished=self.finished)

    def status(self, *, online: bool = True, finished: bool | None = None) -> Publication:
        payload = self._status(online, self.finished if finished is None else finished).to_bytes()
        retain = not self.clash.is_suspected(self._now_s)  # the retained status is the other spacecraft's
        return Publication(self.topics.spacecraft_status, payload, retain=retain, qos=0 if online else 1)

    def last_will(self) -> Publication:
        """Return the last will. It is sent at an unknown time, so it has no counts and never says `finished`."""
        unknown = dict.fromkeys(("sent", "resent", "unacknowledged", "ground_stations", "recorder"))
        will = self._status(online=False, finished=False).model_copy(update={"last_will": True, **unknown})
        return Publication(self.topics.spacecraft_status, will.to_bytes(), retain=True, qos=1)

    @property
    def _has_ended(self) -> bool:
        return self.finished and not self.is_open_ended

    @property
    def _resend_room(self) -> int:
        """The packets that this step may resend or play back. At a set speed, live ones keep half of the window."""
        room = (WINDOW if self.pace.speed is None else WINDOW // 2) - self.delivery.in_flight
        return max(min(room, _RESENDS_PER_STEP), 0)

    def _step_in_constant_contact(self, overdue: Overdue, now_s: float) -> list[Publication]:
        out = self.in_outage
        publications = [] if out else self._sender.resend(overdue, self._resend_room, self.clock_sample, now_s)
        # At a set speed the live stream goes on beside a backlog. At full speed the backlog comes first.
        ground_is_busy = bool(overdue) or self.delivery.is_ground_behind
        held = not out and (self.delivery.in_flight >= WINDOW or (self.pace.speed is None and ground_is_busy))
        publications += self._move_the_clock(now_s, self.clock_sample if held else MAX_SAMPLE)
        return publications + self._sender.send_all_that_waits(now_s)

    def _step_with_passes(self, recorder: Recorder, overdue: Overdue, now_s: float) -> list[Publication]:
        """Move the clock on, and send what a pass has room for.

        The clock waits at the link's last instant until all that fits is down, so that a fast clock cuts no pass short.
        """
        self.delivery.count_stored_as_offered(self._sender.made)
        is_up, rest = self.in_contact and not self.in_outage, []
        if is_up and self._link_changes(recorder, self.clock_sample) == self.clock_sample + 1:
            count = self.delivery.packets_sent
            rest = [*self._send_in_a_pass(recorder, overdue, now_s), *self.radio.flush()]
            if not self._has_been_at_rest_since(count):
                return [*rest, *self._announce(now_s, finished=False)]
            overdue = []
        held = (is_up and self.delivery.in_flight >= WINDOW) or (not self.pace.speed and self.delivery.is_ground_behind)
        last_sample = self.clock_sample if held else self._link_changes(recorder, self.clock_sample + 1) - 1
        publications = rest + self._move_the_clock(now_s, last_sample)
        self.delivery.count_stored_as_offered(self._sender.made)
        return publications + (self._send_in_a_pass(recorder, overdue, now_s) if self.in_contact else [])

    def _has_been_at_rest_since(self, packets_sent: int) -> bool:
        """Say whether no packet has been sent since the count was `packets_sent`, and none is in flight."""
        return self.delivery.packets_sent == packets_sent and not self.delivery.has_packets_in_flight

    def _link_changes(self, recorder: Recorder, sample: int) -> int:
        """Return the first sample after this one at which a pass ends, or an outage begins or ends."""
        return min(recorder.plan.pass_at(sample).stop, self.radio.next_outage_edge(sample))

    def _send_in_a_pass(self, recorder: Recorder, overdue: Overdue, now_s: float) -> list[Publication]:
        sender, sample = self._sender, self.clock_sample
        if self.in_outage:
            sender.lose_the_live_packets(recorder, sample)
            return []
        return sender.send_in_a_pass(recorder, overdue, self._resend_room, sample, now_s, is_last=self._has_ended)

    def _move_the_clock(self, now_s: float, last_sample: int) -> list[Publication]:
        """Move the clock on, at most to `last_sample`, and return a status if one is due.

        The status must go before the new packets, since the ground sets aside what is far ahead of it.
        """
        before = self.clock_sample
        if last_sample > before:
            self.clock_sample = min(self._next_sample(now_s), last_sample)
        status = self._announce(now_s, finished=self.finished and before == self.clock_sample)
        if self.clock_sample > before:
            self._sender.make_until(self.clock_sample)
        return status

    def _status(self, online: bool, finished: bool) -> SpacecraftStatus:
        time_s, next_sample = self.clock_sample / SAMPLE_RATE_HZ, self.next_contact_sample
        recorder = self._recorder and self._recorder.status(self._sender.made, self.delivery.offered, self.clock_sample)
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
            paused=self.pace.paused or (finished and self.is_open_ended),
            branch=self.branching.branch if self.branching else None,
            branched_s=self.branching.since_s if self.branching else None,
            in_contact=self.in_contact,
            next_contact_s=None if next_sample is None else next_sample / SAMPLE_RATE_HZ,
            recorder=recorder,
            made=to_ranges(self._sender.made),
            sent=self._sender.sent,
            resent=self._sender.resent,
            unacknowledged=self.delivery.unacknowledged(),
            ground_stations=self.delivery.station_count,
        )

    def _warn_if_held(self, acknowledgement: Acknowledgement) -> None:
        """Warn once if a station already holds this replay's packets. It publishes no estimates for them."""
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
        self._sender.make_until(self.clock_sample)
        if self._recorder:
            self._recorder.leave_the_link_idle_until(sample)
        else:
            self.delivery.offered = dict(self._sender.made)
        self.pace.start_over()

    def _next_sample(self, now_s: float) -> int:
        if self.finished:
            self.pace.start_over()
        limits = [self.pace.due_sample(now_s, self.clock_sample), self.clock_sample + _STEP_SAMPLES, self.end_sample]
        return max(min(limits if self.halt_sample is None else [*limits, self.halt_sample]), self.clock_sample)

    def _announce(self, now_s: float, *, finished: bool) -> list[Publication]:
        """Return a status if the state has changed, or if the last is old by either clock."""
        state = (finished, self.branching, self.in_contact, self.next_contact_sample)
        if self._announced:
            at_s, sample, last_state = self._announced
            recent = now_s - at_s < _STATUS_INTERVAL_S and self.clock_sample - sample < _STEP_SAMPLES
            if recent and state == last_state:
                return []
        self._announced = (now_s, self.clock_sample, state)
        return [self.status(finished=finished)]

    def _retained(self, now_s: float, *, force: bool) -> list[Publication]:
        """Return the truth and the newest ephemerides, if they are due."""
        publications = []
        # The truth is costly, and has nothing new to say while the clock stands still.
        is_unchanged = self._truth_sample == self.clock_sample
        if force or now_s - self._truth_s >= (_REPUBLISH_INTERVAL_S if is_unchanged else _TRUTH_INTERVAL_S):
            self._truth_s, self._truth_sample = now_s, self.clock_sample
            truths = self.source.truths(self.clock_sample / SAMPLE_RATE_HZ)
            publications += [Publication(self.topics.truth(t.gyro), t.to_bytes(), retain=True) for t in truths]
        if now_s - self._republished_s >= _REPUBLISH_INTERVAL_S and self.in_contact:
            self._republished_s = now_s
            publications += self._sender.newest_ephemerides()
        return publications
