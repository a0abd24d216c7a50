"""One craft's ground station, apart from the network: messages in, publications out."""

import hashlib
import logging
import math
import socket
import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence

from ground_station.analysis.alarms import Alarms
from ground_station.analysis.channel import Channel
from ground_station.analysis.fitting import FitJob, Solutions
from ground_station.archive.database import Archive, RunKey
from ground_station.archive.pruning import Limits
from ground_station.archive.writer import Storage
from ground_station.ingest.gate import SILENT_AFTER_S, Arrival, Gate, Item, read_arrival
from protocol.errors import GpbError
from protocol.instrument import GYROS, SAMPLE_RATE_HZ
from protocol.link.index_set import IndexSet
from protocol.link.received import Received
from protocol.messages import MAX_JSON_BYTES, Acknowledgement, GroundStatus, SpacecraftStatus
from protocol.streams import Stream, from_ranges, streams_of, to_ranges
from protocol.topics import Publication, Topics, check_name

log = logging.getLogger(__name__)

MAX_INBOX = 4096  # beyond this a message is dropped, and the spacecraft sends it again
_MESSAGES_PER_STEP = 512
_QUIET_S = 15.0  # longer than the interval between frames in real time
_STALE_MISSION_S = 7200
_INTERVALS_S = {"acknowledge": 0.5, "status": 1.0, "history": 1.0, "republish": 10.0}


class Station:
    def __init__(
        self, archive: Archive, craft: str, gyros: Sequence[int] = GYROS, name: str = "", limits: Limits | None = None
    ) -> None:
        self._archive, self._storage = archive, Storage(archive, limits or Limits())
        self.topics, self.gyros = Topics(craft), sorted(set(gyros))
        if not name and len(self.gyros) < len(GYROS):
            name = "gyro" + "".join(map(str, self.gyros))
        self._status_topic = self.topics.ground_status(name and check_name(name, "station name"))
        # The same after a restart, so that the spacecraft does not wait for the station that was.
        whereabouts = repr((socket.gethostname(), archive.path.absolute(), self.gyros, name))
        self._id = hashlib.sha256(whereabouts.encode()).hexdigest()[:12]
        self._streams = {self.topics.downlink(*stream): stream for stream in streams_of(self.gyros)}

        self._inbox: deque[Received] = deque()
        self._gate = Gate()
        self._alarms = Alarms(craft, None, None)
        self._channels: dict[int, Channel] = {}
        self._counts: Counter[str] = Counter()
        self._last_s: dict[str, float] = defaultdict(lambda: -math.inf)
        self._new_data_s: float | None = None
        self._said_ending: tuple[float | None, bool] | None = None
        self._serial = 0
        self._outbox: list[Publication] = []
        self._gate.run = next((key.run for key in reversed(archive.runs()) if key.craft == craft), None)
        self._follow_run()

    @property
    def filters(self) -> list[str]:
        """Never the truth."""
        parts = ["#"] if len(self.gyros) == len(GYROS) else [f"gyro{gyro}/#" for gyro in self.gyros]
        ephemerides = [self.topics.downlink(gyro, "ephemeris") for gyro in self.gyros]
        return [self.topics.spacecraft_status, *ephemerides, *(self.topics.under(f"downlink/{part}") for part in parts)]

    @property
    def run(self) -> str | None:
        return self._alarms.run

    @property
    def busy(self) -> bool:
        return bool(self._inbox) and not self._storage.failure

    @property
    def at_full_speed(self) -> bool:
        return self._gate.spacecraft is not None and self._gate.spacecraft.speed is None

    @property
    def has_full_step(self) -> bool:
        return len(self._inbox) >= _MESSAGES_PER_STEP

    def receive(self, message: Received) -> None:
        if len(self._inbox) < MAX_INBOX:
            if len(message.payload) > MAX_JSON_BYTES:
                self._storage.set_aside(message.topic, message.payload, f"too large: {len(message.payload)} bytes")
            elif message.payload or message.topic not in self._streams or "/downlink/" in message.topic:
                self._inbox.append(message)  # an empty ephemeris only clears a retained one

    def retains(self, topic: str) -> bool:
        return any(p.topic == topic for channel in self._channels.values() for p in channel.retained())

    def reconnected(self) -> None:
        self._last_s.clear()

    def step(self, now_s: float) -> list[Publication]:
        """Take in what has come, store it, and only then acknowledge it."""
        heard = not self._storage.failure and self._take_in(now_s)
        self._storage.save(now_s)
        self._alarms.set("archive", self._storage.failure, self._newest_s)
        if not self._storage.unsaved and (heard or self._is_time("acknowledge", now_s)):
            self._outbox = self._acknowledgement() + self._outbox
        self._housekeeping(now_s)
        publications, self._outbox = self._outbox, []
        return publications

    def next_fit(self, now_s: float, *, resting: bool) -> tuple[Channel, FitJob] | None:
        """The fit that has waited longest. Once the data stop it starts afresh, and so matches `gpb analyze`."""
        quiet = self._complete or now_s - (self._new_data_s or -math.inf) > _QUIET_S
        waiting = [channel for channel in self._channels.values() if channel.wants_fit(quiet=quiet)]
        if not waiting or (resting and not quiet):
            return None
        channel = min(waiting, key=lambda channel: channel.fitted_at_s)
        return channel, channel.begin_fit(now_s, afresh=quiet)

    def end_fit(self, channel: Channel, job: FitJob, solutions: Solutions) -> None:
        if channel is self._channels.get(channel.gyro):  # otherwise the run has changed meanwhile
            self._outbox += channel.end_fit(job, solutions, self._storage.unsaved)

    def status(self, now_s: float, *, online: bool = True) -> Publication:
        spacecraft, missing, newest_s = self._gate.spacecraft, self._missing(), self._newest_s
        received = sum(len(indices) for stream, indices in self._stored.items() if stream.kind != "ephemeris")
        status = GroundStatus(
            craft=self.topics.craft,
            online=online,
            station=self._id,
            gyros=self.gyros,
            run=self.run,
            mission_time_s=newest_s,
            guide_star=spacecraft.guide_star if spacecraft else None,
            lag_s=max(spacecraft.mission_time_s - (newest_s or 0), 0) * bool(missing) if spacecraft else None,
            data_age_s=None if self._new_data_s is None else round(now_s - self._new_data_s, 3),
            settled=self._settled,
            alarms=[alarm for alarms in self._all_alarms for alarm in alarms.active()],
            received=received - sum(row[3] != "ephemeris" for row in self._storage.unsaved.packets),
            missing=missing,
            corrupt=self._storage.set_aside_count,
            **self._counts,
        )
        return Publication(self._status_topic, status.to_bytes(), retain=True, qos=0 if online else 1)

    @property
    def _stored(self) -> dict[Stream, IndexSet]:
        return {stream: indices for channel in self._channels.values() for stream, indices in channel.stored.items()}

    @property
    def _all_alarms(self) -> list[Alarms]:
        return [self._alarms, *(channel.pipeline.alarms for channel in self._channels.values())]

    @property
    def _newest_s(self) -> float | None:
        newest = max((channel.pipeline.newest_sample for channel in self._channels.values()), default=-1)
        return None if newest < 0 else newest / SAMPLE_RATE_HZ

    @property
    def _complete(self) -> bool:
        return bool(self._gate.spacecraft and self._gate.spacecraft.finished) and not self._missing(ephemerides=True)

    @property
    def _settled(self) -> bool:
        return (
            not self._storage.unsaved.packets
            and all(c.settled for c in self._channels.values())
            and not self._missing(ephemerides=True)
        )

    def _missing(self, *, ephemerides: bool = False) -> int:
        made = from_ranges(self._gate.spacecraft.made) if self._gate.spacecraft else None
        return sum(
            len((IndexSet([(0, indices.stop)]) if made is None else made.get(stream, IndexSet())) - indices)
            for stream, indices in self._stored.items()
            if ephemerides or stream.kind != "ephemeris"
        )

    def _is_time(self, task: str, now_s: float) -> bool:
        due = now_s - self._last_s[task] >= _INTERVALS_S[task]
        if due:
            self._last_s[task] = now_s
        return due

    def _take_in(self, now_s: float) -> bool:
        """Whether the spacecraft should hear from us at once."""
        arrivals: list[Arrival] = []
        before = self._gate.spacecraft
        for _ in range(min(len(self._inbox), _MESSAGES_PER_STEP)):
            topic, payload, _ = message = self._inbox.popleft()
            try:
                if topic != self.topics.spacecraft_status:
                    arrivals.append(read_arrival(self.topics, self._streams.get(topic), topic, payload, now_s))
                    continue
                status = SpacecraftStatus.from_bytes(payload)
            except GpbError as error:
                self._storage.set_aside(topic, payload, str(error))
                continue
            if arrivals and status.run != self.run:  # the old run's last packets go in first
                self._inbox.appendleft(message)
                break
            self._gate.hear(status, now_s)
            self._follow_run()
        believed, refused = self._gate.sort(arrivals, now_s)
        self._follow_run()
        for arrival, reason in refused:
            if arrival.stream.kind != "ephemeris" or arrival.item.run == self.run:  # or it is an old run's retained one
                self._storage.set_aside(arrival.topic, arrival.payload, reason)
        self._admit(believed, now_s)
        return bool(believed) or self._gate.spacecraft is not before

    def _admit(self, arrivals: list[Arrival], now_s: float) -> None:
        new: dict[int, list[Item]] = defaultdict(list)
        for arrival in arrivals:
            (gyro, kind), item = arrival.stream, arrival.item
            stored, counted = self._channels[gyro].stored[arrival.stream], kind != "ephemeris"
            if item.index in stored:
                self._counts["duplicated"] += counted
                continue
            self._counts["recovered"] += counted and item.index < stored.stop
            stored.add(item.index)
            new[gyro].append(item)
            self._storage.unsaved.packets.append(
                (self.topics.craft, item.run, gyro, kind, item.index, arrival.start_sample, arrival.payload)
            )
        for gyro, items in new.items():
            self._new_data_s = now_s
            self._outbox += self._channels[gyro].add(items, self._storage.unsaved)

    def _follow_run(self) -> None:
        if self._gate.run is None or self._gate.run == self.run:
            return
        key = RunKey(self.topics.craft, self._gate.run)
        # The old run's values go, so that a late subscriber never sees two runs side by side.
        self._outbox += [p._replace(payload=b"") for channel in self._channels.values() for p in channel.retained()]
        self._channels = {gyro: Channel(self._archive, key, gyro) for gyro in self.gyros}
        self._alarms.run, self._gate.newest_s = key.run, max(self._gate.newest_s, self._newest_s or 0)
        self._storage.unsaved.opened.append(key)
        self._last_s.clear()
        log.info(
            "%s: following run %s, of which the archive has %d packets", *key, sum(map(len, self._stored.values()))
        )

    def _acknowledgement(self) -> list[Publication]:
        if not (spacecraft := self._gate.spacecraft) or not spacecraft.online:
            return []
        self._serial = max(self._serial + 1, time.time_ns() // 1000)  # from the clock, so it rises across restarts
        acknowledgement = Acknowledgement(
            craft=self.topics.craft,
            run=spacecraft.run,
            boot=spacecraft.boot,
            station=self._id,
            serial=self._serial,
            heard_uptime_s=spacecraft.uptime_s,
            gyros=self.gyros,
            stored=to_ranges(self._stored),
            newest_time_s=self._newest_s or 0,
        )
        return [Publication(self.topics.acknowledgement, acknowledgement.to_bytes())]

    def _housekeeping(self, now_s: float) -> None:
        # At the end of a run, and at each pause of a test's clock, somebody is waiting for the status.
        ending = (self._new_data_s, self._settled) if self._complete and not self._storage.unsaved.packets else None
        at_end, self._said_ending = ending not in (None, self._said_ending), ending
        republish, report = self._is_time("republish", now_s), self._is_time("status", now_s)
        if self._is_time("history", now_s) or at_end:
            for channel in self._channels.values():
                self._outbox += channel.history(self._storage.unsaved if republish or at_end else None)
        if republish:
            self._outbox += [p for channel in self._channels.values() for p in channel.retained()]
        if report:
            self._alarms.set("stale_data", self._staleness(now_s), self._newest_s)
            self._storage.prune()
        for event in (event for alarms in self._all_alarms for event in alarms.take_events()):
            level = logging.WARNING if event.state == "raised" else logging.INFO
            log.log(
                level,
                "%s %s%s: %s",
                event.alarm,
                event.state,
                f" on gyroscope {event.gyro}" * bool(event.gyro),
                event.detail,
            )
            self._outbox.append(Publication(self.topics.event, event.to_bytes(), qos=1))
        if report or at_end:
            self._outbox.append(self.status(now_s))

    def _staleness(self, now_s: float) -> str | None:
        spacecraft = self._gate.spacecraft
        if self._new_data_s is None or self._complete:
            return None
        if now_s - self._new_data_s > SILENT_AFTER_S:
            if not self._gate.online(now_s):
                return "no new packets, and the spacecraft is silent"
            if self._missing():
                return "the spacecraft is making packets, and none arrives"
        if spacecraft and spacecraft.mission_time_s - (self._newest_s or 0) > _STALE_MISSION_S:
            return "the newest packet is more than two mission hours old"
        return None
