"""The spacecraft's end of the link, with no I/O: acknowledgements in, publications out."""

import logging
import math
import secrets
from contextlib import suppress
from datetime import UTC, datetime

from protocol.craft_name import Claims, Objections
from protocol.errors import GpbError
from protocol.instrument import GSI_FRACTION, GYROS, MAX_SAMPLE, ORBIT_S, SAMPLE_RATE_HZ, utc
from protocol.messages import Acknowledgement, MessageError, SpacecraftStatus
from protocol.streams import count_packets, streams_of, to_ranges
from protocol.topics import Publication, Received, Topics
from spacecraft_sim.clock import STEP_SAMPLES, MissionClock
from spacecraft_sim.downlink.delivery import Delivery
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.sender import Recorder, Sender
from spacecraft_sim.downlink.source import Source
from spacecraft_sim.scenario import Contact
from spacecraft_sim.schedule import guide_star

log = logging.getLogger(__name__)

_STATUS_INTERVAL_S = 0.25  # a loss shows only once a later status is echoed, so this sets how soon it is resent
_POLL_S = 0.02  # trades a packet's delay against the cost of idle steps
_TRUTH_INTERVAL_S = 1.0  # often enough for a display; the truth is costly to compute
REPUBLISH_INTERVAL_S = 10.0  # restores retained values that the broker has lost


class Transmitter:
    """A state machine that steps the mission clock and says what to publish. `now_s` is the uptime."""

    is_replay = False

    def __init__(self, source: Source, radio: Radio, clock: MissionClock, contact: Contact | None = None) -> None:
        self.source, self.radio, self.clock, self.topics = source, radio, clock, Topics(source.craft)
        self.delivery = Delivery(source.gyros)
        parts = (source, radio, clock, self.delivery)
        self.sender = Recorder(*parts, contact) if contact else Sender(*parts)
        self.uplink_topics = [self.topics.acknowledgement]
        self._objections, self._refusals = Objections(), Claims()  # to our name, and to our history of commands
        self._fatal: GpbError | None = None
        self._boot = secrets.token_hex(8)
        self._started_utc = datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
        self._has_reconnected = False
        self._announced: tuple[float, int, object] | None = None  # wall time, clock and state of the last status
        self._truth_s = self._republished_s = -math.inf
        self._truth_sample: int | None = None
        self._now_s = 0.0

    @property
    def idle_s(self) -> float:
        """The wait after a step with nothing to do. At full speed only an acknowledgement brings work."""
        if self.clock.speed is None or self.clock.finished:
            return _STATUS_INTERVAL_S
        return max(self.clock.tick_s / 2, _POLL_S)

    @property
    def recorded(self) -> int:
        """The number of packets that wait for a pass."""
        return count_packets(self.sender.waiting)

    @property
    def delivered(self) -> bool:
        return self.clock.finished and not self.recorded and self.delivery.is_stored and not self.delivery.is_awaited

    @property
    def is_awaited(self) -> bool:
        """Whether a station lacks a packet, or there is a dispute whose outcome a run must stay for."""
        return self.delivery.is_awaited or bool(self._refusals.live(self._now_s)) or self.is_contested(self._now_s)

    @property
    def has_ground(self) -> bool:
        return self.delivery.station_count > 0

    def is_contested(self, now_s: float) -> bool:
        """Say whether the craft name may be another spacecraft's."""
        return bool(self._objections.live(now_s))

    def name_taken(self) -> GpbError:
        remedy = "give this one another name with --craft NAME"
        remedy = "replay beside it with --as-craft NAME" if self.is_replay else remedy
        return GpbError(f"another spacecraft is live on this broker as {self.source.craft!r}; stop it, or {remedy}")

    def hear(self, message: Received, now_s: float) -> None:
        """Take in a message on one of `uplink_topics`. An acknowledgement must be live, and echo this boot."""
        try:
            acknowledgement = Acknowledgement.from_bytes(message.payload)
        except MessageError as error:
            log.debug("ignored an uplink message: %s", error)
            return
        if message.retained or (acknowledgement.run, acknowledgement.boot) != (self.source.run, self._boot):
            return
        self._objections.hear_station(acknowledgement, now_s)
        self._refusals.note(acknowledgement.station, now_s, stands=acknowledgement.other_branch)
        if acknowledgement.other_spacecraft or acknowledgement.other_branch:
            self.delivery.hear_refusal(acknowledgement)
        else:
            self._acknowledge(acknowledgement, now_s)
        if acknowledgement.other_branch:
            self._hear_of_another_branch(acknowledgement.branch)

    def hear_status(self, message: Received, now_s: float) -> bool:
        """Take in a message on our own status topic, and say whether another spacecraft has just gone offline."""
        with suppress(MessageError):
            other = SpacecraftStatus.from_bytes(message.payload)
            if not message.retained and other.boot != self._boot and other.started_utc != self._started_utc:
                self._objections.hear_spacecraft(
                    other, now_s, started_utc=self._started_utc, has_ground=self.has_ground
                )
                return not other.online
        return False

    def report_at_once(self, *, truth: bool = True) -> None:
        """Make the next step send a status, and with `truth` the truth too."""
        self._announced, self._truth_s = None, -math.inf if truth else self._truth_s

    def start_again_at(self, sample: int) -> None:
        """Restart at this sample under a new boot id, since what has been sent so far may be of another branch."""
        self._boot = secrets.token_hex(8)
        self.delivery.start_again()
        self.radio.flush()
        self._skip_to(sample)

    def greeting(self) -> list[Publication]:
        """Return the status for a new connection, and make the other retained values due.

        The broker may have lost what was retained, or hold another run's.
        """
        self._truth_s = self._republished_s = -math.inf
        self._has_reconnected = True
        return [self.status()]

    def foreign_topics(self) -> list[str]:
        """Return the retained topics that this run never writes, where another run's values would linger."""
        source = self.source
        topics = [self.topics.truth(gyro) for gyro in GYROS if gyro not in source.gyros]
        retained = [stream for stream in streams_of(GYROS) if not stream.is_packet]
        silent = [s for s in retained if s.gyro not in source.gyros or not source.made(s, self.clock.sample + 1)]
        return topics + [self.topics.downlink(*stream) for stream in silent]

    def step(self, now_s: float) -> list[Publication] | None:
        """Move the clock on, and return what to publish, or None if there is nothing to do yet.

        Raise `GpbError` if going on would mix two histories of commands, or two spacecraft of one name.
        """
        if self._fatal or self._objections.are_firm:
            raise self._fatal or self.name_taken()
        clock, sender, self._now_s = self.clock, self.sender, now_s
        if self._has_reconnected:
            self._has_reconnected = False
            self.delivery.reconnected(now_s)
        if self.is_contested(now_s):  # even a command may be meant for the other spacecraft
            return self._stand_still() or None
        self._carry_on()
        answers, until_sample = self._take_commands(now_s)
        if not self.source.catch_up(clock.sample):
            return answers + self._stand_still()

        overdue, before, was_at_rest = self.delivery.overdue(now_s), clock.sample, sender.is_at_rest
        clock.step(now_s, min(until_sample, sender.furthest_sample(overdue)))
        has_moved = clock.sample > before
        # The status must go before the new packets, since the ground sets aside what is far ahead of it.
        publications = answers + self._announce(finished=clock.finished and not has_moved)
        if has_moved:
            sender.make()
        publications += sender.step(overdue, now_s) + self._retained(force=clock.finished and has_moved)
        may_go_further = has_moved or (sender.is_at_rest and not was_at_rest)
        return publications if publications or (may_go_further and clock.due_sample(now_s) > clock.sample) else None

    def status(self, *, online: bool = True, finished: bool | None = None) -> Publication:
        payload = self._status(online, self.clock.finished if finished is None else finished).to_bytes()
        retain = not self.is_contested(self._now_s)  # the retained status is the other spacecraft's
        return Publication(self.topics.spacecraft_status, payload, retain=retain, qos=0 if online else 1)

    def last_will(self) -> Publication:
        """Return the last will. It is sent at an unknown time, so it has no counts and never says `finished`."""
        unknown = dict.fromkeys(("sent", "resent", "unacknowledged", "ground_stations", "recorder"))
        will = self._status(online=False, finished=False).model_copy(update={"last_will": True, **unknown})
        return Publication(self.topics.spacecraft_status, will.to_bytes(), retain=True, qos=1)

    def _take_commands(self, now_s: float) -> tuple[list[Publication], int]:
        """Return the answers to commands, and the sample at which the next is due. A bare transmitter takes none."""
        return [], MAX_SAMPLE

    def _acknowledge(self, acknowledgement: Acknowledgement, now_s: float) -> None:
        self.delivery.hear(acknowledgement, now_s)

    def _hear_of_another_branch(self, branch: str | None) -> None:
        if self._refusals.are_firm:
            self._fatal = GpbError(f"a ground station holds run {self.source.run} with other commands in it")

    def _carry_on(self) -> None:
        """Skip to where the ground has got, as after a restart. Anything that it lacks before that is resent."""
        stored = min(round(self.delivery.stored_until_s() * SAMPLE_RATE_HZ), self.clock.end_sample - 1)
        if stored > self.clock.sample and not self.is_replay:
            log.info("the ground has this run up to %.2f h; carrying on from there", stored / SAMPLE_RATE_HZ / 3600)
            self._skip_to(stored)

    def _skip_to(self, sample: int) -> None:
        self.clock.restart_at(sample)
        self.sender.skip()
        self._announced = None

    def _stand_still(self) -> list[Publication]:
        self.clock.restart_at(self.clock.sample)
        return self._announce(finished=self.clock.finished)

    def _status(self, online: bool, finished: bool) -> SpacecraftStatus:
        clock, sender, branching = self.clock, self.sender, self.source.branching
        next_sample = sender.next_contact_sample
        return SpacecraftStatus(
            craft=self.source.craft,
            online=online,
            run=self.source.run,
            boot=self._boot,
            started_utc=self._started_utc,
            mission_time_s=clock.time_s,
            uptime_s=self._now_s,
            time_utc=utc(clock.time_s),
            speed=clock.speed,
            gyros=self.source.gyros,
            guide_star=guide_star(clock.time_s),
            orbit_period_s=ORBIT_S,
            gsi_fraction=GSI_FRACTION,
            bursts_s=self.source.bursts_s(clock.time_s),
            finished=finished,
            replay=self.is_replay,
            paused=clock.paused or (finished and clock.is_open_ended),
            branch=branching.branch if branching else None,
            branched_s=branching.since_s if branching else None,
            in_contact=sender.in_contact,
            next_contact_s=None if next_sample is None else next_sample / SAMPLE_RATE_HZ,
            recorder=sender.status(),
            made=to_ranges(sender.made),
            sent=sender.sent,
            resent=sender.resent,
            unacknowledged=self.delivery.unacknowledged(),
            ground_stations=self.delivery.station_count,
        )

    def _announce(self, *, finished: bool) -> list[Publication]:
        """Return a status if the state has changed, or if the last is old by either clock."""
        state = (finished, self.source.branching, self.sender.in_contact, self.sender.next_contact_sample)
        if self._announced:
            at_s, sample, last_state = self._announced
            recent = self._now_s - at_s < _STATUS_INTERVAL_S and self.clock.sample - sample < STEP_SAMPLES
            if recent and state == last_state:
                return []
        self._announced = (self._now_s, self.clock.sample, state)
        return [self.status(finished=finished)]

    def _retained(self, *, force: bool) -> list[Publication]:
        """Return the truth and the newest ephemerides, if they are due."""
        publications, now_s = [], self._now_s
        # The truth is costly, and has nothing new to say while the clock stands still.
        is_unchanged = self._truth_sample == self.clock.sample
        if force or now_s - self._truth_s >= (REPUBLISH_INTERVAL_S if is_unchanged else _TRUTH_INTERVAL_S):
            self._truth_s, self._truth_sample = now_s, self.clock.sample
            truths = self.source.truths(self.clock.time_s)
            publications += [Publication(self.topics.truth(t.gyro), t.to_bytes(), retain=True) for t in truths]
        if now_s - self._republished_s >= REPUBLISH_INTERVAL_S and self.sender.in_contact:
            self._republished_s = now_s
            publications += self.sender.newest_ephemerides()
        return publications
