"""One craft's ground station, apart from the network: messages in, publications out.

`step` does ingest and publishing, and is always quick. The quick look's turns and the record's updates are handed out
as jobs, which a service runs in another thread or process, and a test can simply call.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from ground_station.archive.database import Archive
from ground_station.archive.errors import ArchiveLost
from ground_station.archive.pruning import Limits
from ground_station.archive.record import Chain
from ground_station.archive.writer import Writer
from ground_station.ingest.ledger import Ledger
from ground_station.ingest.receiver import MESSAGES_PER_STEP, Receiver
from ground_station.ingest.trust import State
from ground_station.ingest.watermark import Watermark
from ground_station.live.analyst import Analyst
from ground_station.live.findings import Findings, Holdings, Progress
from ground_station.pipeline.failures import ANALYSIS
from ground_station.pipeline.orbits import Cadence
from ground_station.pipeline.stages import stage_kinds
from ground_station.publish.health import Health
from ground_station.publish.record import Record
from ground_station.publish.results import Results
from ground_station.publish.status import StatusBuilder
from ground_station.publish.summary import Summary
from ground_station.scheduling.recorder import Job
from protocol.instrument import DAY_S, GYROS
from protocol.link.presence import STALE_AFTER_MISSION_S
from protocol.link.received import Received
from protocol.messages import Estimate, Event, SpacecraftStatus, Spin, wall_clock_utc
from protocol.topics import Publication, Topics, check_name

log = logging.getLogger(__name__)

_USUAL_CADENCE = Cadence()
# Shorter intervals keep subscribers more current, and cost traffic. Republishing restores what a broker has lost.
_INTERVALS_S = {"status": 1.0, "history": 1.0, "republish": 10.0}


class Station:
    def __init__(
        self,
        archive: Archive,
        craft: str,
        gyros: Sequence[int] = GYROS,
        name: str = "",
        limits: Limits | None = None,
        cadence: Cadence | None = _USUAL_CADENCE,
        http_port: int | None = None,
    ) -> None:
        """A station with no `cadence` keeps no record: it only stores the packets and takes a quick look."""
        self.topics, self.gyros = Topics(craft), sorted(set(gyros))
        if not name and len(self.gyros) < len(GYROS):
            name = "gyro" + "".join(map(str, self.gyros))
        self._status_topic = self.topics.ground_status(name and check_name(name, "station name"))
        self._name, self._cadence = name, cadence
        self._archive, self._writer, self._limits = archive, Writer(archive), limits or Limits()
        self._receiver = Receiver(archive, self._writer, self.topics, self.gyros, name)
        self._store, self._trust = self._receiver.store, self._receiver.trust
        self._completeness = self._receiver.completeness
        self._reader = archive.reader()
        self.analyst: Analyst | None = None
        self._followed: Ledger | None = None
        self._damaged = 0
        self._results: Results | None = None
        self._health = Health(craft, self.gyros, self._receiver)
        self._status_builder = StatusBuilder(craft, self.gyros, self._receiver, self._writer, self._health, Progress())
        self._status_builder.http_port = http_port
        self._handed_out: Holdings | None = None
        self._turn_began_s = math.inf
        self.fatal: ArchiveLost | None = None  # once set, the service sends the last step's publications and stops
        self._last_s: dict[str, float] = defaultdict(lambda: -math.inf)
        self._said_ending: tuple[float, float | None, bool, bool] | None = None
        self._outbox: list[Publication] = []
        self._follow_run()

    @property
    def filters(self) -> list[str]:
        return self._receiver.inbox.filters

    @property
    def run(self) -> str | None:
        return self._results.key.run if self._results else None

    @property
    def spacecraft(self) -> SpacecraftStatus | None:
        """The last status of the spacecraft that it follows."""
        return self._trust.spacecraft

    @property
    def busy(self) -> bool:
        return bool(self._receiver.inbox) or self._store.is_checking

    @property
    def has_full_step(self) -> bool:
        return len(self._receiver.inbox) >= MESSAGES_PER_STEP

    def receive(self, message: Received) -> None:
        self._receiver.inbox.put(message)

    def retains(self, topic: str) -> bool:
        return self._results is not None and topic in self._results.retained

    def reconnected(self) -> None:
        self._receiver.freshness.reconnected()
        self._last_s.clear()

    def step(self, now_s: float) -> list[Publication]:
        """Commit the new packets and the results since the last step, and return what is to be published."""
        if record := self._status_builder.record:
            record.before_a_commit()
        try:
            acknowledgement = self._receiver.step(now_s, behind=self._is_far_behind)
        except ArchiveLost as error:
            self.fatal, self._writer.failure = error, str(error)
            self._health.set_archive_fault(str(error))
            return [*map(self._announce, self._health.take_events()), self.status(now_s)]
        self._follow_run()
        if (record := self._status_builder.record) and not self._writer.failure:
            self._outbox += record.after_a_commit(now_s)
            self._outbox += map(self._announce, record.take_events())
        self._housekeeping(now_s)
        if any(publication.qos for publication in self._outbox):
            self._save_what_goes_out(now_s)
        publications, self._outbox = acknowledgement + self._outbox, []
        return publications

    def wait_for_the_broker(self) -> None:
        """Raise the alarm while there is no connection. Its event goes out when there is one again."""
        self._health.note_no_broker()
        self._outbox += map(self._announce, self._health.take_events())

    def set_http_failure(self, failure: str | None) -> None:
        self._status_builder.http_failure = failure

    def analysis_job(self, now_s: float) -> Callable[[], Findings] | None:
        """Return the quick look's next turn, if it has anything to do."""
        if not self.analyst or not self._is_a_turn_due(now_s):
            return None
        self._handed_out, self._turn_began_s = self._holdings(now_s), now_s
        return partial(self.analyst.work, self._handed_out, now_s)

    def is_idle(self, now_s: float, *, fits: bool) -> bool:
        """Say whether all that has come is dealt with by the first three stages and, with `fits`, by the record."""
        record, progress = self._status_builder.record, self._status_builder.progress
        is_analysing = self._turn_began_s < math.inf or (self.analyst is not None and self._is_a_turn_due(now_s))
        is_fitting = record is not None and (not record.is_up_to_date or progress.followed != record.last_fits)
        return not (self.busy or self._outbox or is_analysing or (fits and is_fitting))

    def report_at_once(self) -> None:
        """Make the next step send the histories and the status."""
        self._last_s.pop("history", None)
        self._last_s.pop("status", None)

    def record_job(self, chain: Chain, now_s: float) -> Job | None:
        """Return an update or a survey that is due. Its outcome goes to its recorder's `accept`."""
        record = self._status_builder.record
        return record.next_job(chain, now_s) if record and not self._writer.failure else None

    def accept(self, findings: Findings) -> None:
        self._turn_began_s = math.inf
        if self._results and findings.analyst is self.analyst:
            self._store.hear_of_damage(findings.damage)
            self._outbox += self._results.take(findings)
            self._outbox += map(self._announce, findings.events)
            self._status_builder.progress = findings.progress

    def status(self, now_s: float, *, online: bool = True) -> Publication:
        payload = self._status_builder.status(now_s, online=online).to_bytes()
        return Publication(self._status_topic, payload, retain=True, qos=0 if online else 1)

    def summary(self, now_s: float) -> Summary:
        newest, record = self._results.newest.values() if self._results else (), self._status_builder.record
        return Summary(
            status=self._status_builder.status(now_s, online=True),
            spins=[message for message in newest if isinstance(message, Spin)],
            estimates=[message for message in newest if isinstance(message, Estimate)],
            anomaly_counts=record.anomaly_counts if record else dict.fromkeys(self.gyros, 0),
            fit_backlog_s=record.backlog_s if record else 0,
        )

    def last_will(self) -> Publication:
        return Publication(self._status_topic, self._status_builder.last_will().to_bytes(), retain=True, qos=1)

    @property
    def _is_far_behind(self) -> bool:
        """Whether the analysis is over a mission day behind the packets. One that is stuck is not waited for."""
        record = self._status_builder.record
        oldest_s = min(self._status_builder.progress.newest_s, record.oldest_job_s) if record else math.inf
        is_stuck = any(failure.stage == ANALYSIS for failure in self._health.failures)
        return (self._store.newest_s or 0) - oldest_s > DAY_S and not is_stuck

    @property
    def _live_from_s(self) -> float | None:
        spacecraft = self._trust.spacecraft
        if not spacecraft or spacecraft.speed is None or spacecraft.finished or spacecraft.paused:
            return None
        return spacecraft.last_contact_s - STALE_AFTER_MISSION_S if self._trust.state is State.TALKING else None

    def _holdings(self, now_s: float) -> Holdings:
        last_fits = self._status_builder.record.last_fits if self._status_builder.record else {}
        return Holdings(self._store.stored, *self._completeness.still_to_come(now_s), last_fits, self._live_from_s)

    def _is_a_turn_due(self, now_s: float) -> bool:
        return self._status_builder.progress.behind or self._holdings(now_s) != self._handed_out

    def _follow_run(self) -> None:
        ledger = self._store.ledger
        if ledger and ledger is not self._followed:
            if self._results:
                self._outbox += self._results.withdrawn()
            playback = self._receiver.playback
            self._results = Results(self._archive, self._writer, ledger.key, self.gyros, self._name, playback)
            self._health.follow(self._archive, ledger.key)
            self._store.set_aside_damaged()
            self._last_s.clear()
        # An analysis that counted on a damaged row would pass over it when it comes again, so it starts anew.
        damaged = self._writer.damaged_count
        if ledger and (ledger is not self._followed or (damaged != self._damaged and not self._writer.unsaved.damaged)):
            self._followed, self._damaged = ledger, damaged
            self.analyst = Analyst(self._reader, ledger.key, self.gyros)
            self._status_builder.progress = Progress()
            if self._cadence and self._results:
                watermark = Watermark(self._archive, self._store, self._trust, self._completeness)
                parts = self._archive, self._writer, ledger, self._results, watermark, self._cadence
                self._status_builder.record = Record(*parts)

    def _housekeeping(self, now_s: float) -> None:
        self._health.set_archive_fault(self._writer.failure)
        self._health.check_rivals()
        record = self._status_builder.record
        failures = [*self._status_builder.progress.failures, *(record.failures() if record else ())]
        self._health.check_analysis(failures, now_s - self._turn_began_s)
        at_an_end, report = self._has_reached_an_end(), self._is_time("status", now_s)
        if self._results:
            if self._is_time("history", now_s) or at_an_end:
                self._outbox += self._results.changed_histories()
            republish = self._is_time("republish", now_s)
            if republish or at_an_end:
                self._results.save_histories()
            if republish:
                self._outbox += self._results.retained.again()
        if report or at_an_end or self._receiver.freshness.has_changed:
            self._health.check_data(self._status_builder.progress, now_s)
        if report and record:
            self._writer.prune(self._limits, stage_kinds())
        events = self._health.take_events()
        self._outbox += map(self._announce, events)
        if report or at_an_end or events:
            self._outbox.append(self.status(now_s))

    def _save_what_goes_out(self, now_s: float) -> None:
        """Store the events and the fits' stamps first, so that a kill cannot make them go out twice, differently."""
        with suppress(ArchiveLost):  # the next step meets it again, and reports it
            self._store.commit(now_s)

    def _has_reached_an_end(self) -> bool:
        """Say whether the run has newly ended or paused, or got further since. Somebody then awaits the status."""
        ending, spacecraft = None, self._trust.spacecraft
        if spacecraft and self._completeness.is_complete:
            ending = (
                spacecraft.mission_time_s,
                self._store.new_data_s,
                self._status_builder.is_analysed,
                self._status_builder.settled,
            )
        elif spacecraft and spacecraft.paused:
            ending = (spacecraft.mission_time_s, None, self._status_builder.is_analysed, False)
        is_news, self._said_ending = ending not in (None, self._said_ending), ending
        return is_news

    def _is_time(self, task: str, now_s: float) -> bool:
        due = now_s - self._last_s[task] >= _INTERVALS_S[task]
        if due:
            self._last_s[task] = now_s
        return due

    def _announce(self, event: Event) -> Publication:
        level = logging.WARNING if event.state == "raised" else logging.INFO
        where = f" on gyroscope {event.gyro}" if event.gyro else ""
        log.log(level, "%s %s%s: %s", event.alarm, event.state, where, event.detail)
        event = event.model_copy(update={"published_utc": wall_clock_utc()})
        text = event.to_bytes()
        if self._results:
            self._results.log.add(event)
        self._writer.unsaved.events.append((event, text))
        return Publication(self.topics.event, text, qos=1)
