"""One craft's ground station, apart from the network: messages in, publications out.

It owns three parts: ingest, the quick look and the record. `step` does ingest and publishing, and is always quick. The
quick look's turns and the record's updates are handed out as jobs, which a service runs in another thread or process.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from ground_station.archive.connection import ArchiveLost
from ground_station.archive.database import Archive
from ground_station.archive.pruning import Limits
from ground_station.archive.record import Chain
from ground_station.archive.writer import Writer
from ground_station.ingest.intake import Basis
from ground_station.ingest.receiver import Receiver
from ground_station.live.look import LiveLook
from ground_station.live.turn import Findings
from ground_station.pipeline.orbits import Cadence
from ground_station.progress import Progress
from ground_station.publish.outbox import Outbox
from ground_station.publish.results import Results
from ground_station.scheduling.record import Job, Record
from ground_station.status import Heading, Health, Summary, last_will, status
from protocol.instrument import GYROS
from protocol.messages import Estimate, Event, GroundStatus, Spin, wall_clock_utc
from protocol.topics import Publication, Topics, check_name

log = logging.getLogger(__name__)

# Shorter intervals keep subscribers more current, and cost traffic. Republishing restores what a broker has lost.
_INTERVALS_S = {"status": 1.0, "prune": 1.0, "republish": 10.0}


class Station:
    """A ground station. `progress` says how far it had got at its last step, all of which that step published."""

    def __init__(
        self,
        archive: Archive,
        craft: str,
        gyros: Sequence[int] = GYROS,
        name: str = "",
        limits: Limits | None = None,
        cadence: Cadence | None = None,
        http_port: int | None = None,
    ) -> None:
        self.topics, self.gyros = Topics(craft), sorted(set(gyros))
        if not name and len(self.gyros) < len(GYROS):
            name = "gyro" + "".join(map(str, self.gyros))
        self._name = name and check_name(name, "station name")
        self._archive, self._writer, self._limits = archive, Writer(archive), limits or Limits()

        self.ingest = Receiver(archive, self._writer, self.topics, self.gyros, name)
        self._look = LiveLook(archive.reader(), self.gyros)
        self._record = Record(archive, self.gyros, cadence or Cadence())

        self.heading = Heading(craft, self.ingest.station_id, self.gyros, http_port)
        self.outbox, self._health = Outbox(self._writer), Health(craft, self.gyros)
        self._results: Results | None = None
        self._basis: Basis | None = None
        self._last_s: dict[str, float] = defaultdict(lambda: -math.inf)
        self._last_said: dict[str, object] = {}
        self.fatal: ArchiveLost | None = None  # once set, the service sends the last step's publications and stops
        self._follow_the_archive()
        self.progress = self._progress_now(-math.inf)

    def reconnected(self) -> None:
        self.ingest.reconnected()
        self._last_s.clear()

    def step(self, now_s: float) -> list[Publication]:
        """Commit the new packets and the results since the last step, and return what is to be published."""
        self._writer.unsaved.entries += self._record.take_entries()
        try:
            acknowledgements = self.ingest.step(now_s, behind=self.progress.is_far_behind)
        except ArchiveLost as error:
            self.fatal, self._writer.failure = error, str(error)
            self.outbox.take()  # none of it is in an archive
            self._report(now_s)
            return self.outbox.take()
        self._follow_the_archive()
        if self._results and not self._writer.failure:
            for entry, state in self._record.go_on(self.ingest.intake):
                self._announce(self._results.take_from_the_record(entry.gyro, state, entry))
        self._report(now_s)
        # Until the archive knows which run has been opened, it would take that one for an old one.
        if self._results and not self._writer.unsaved.opened and self._is_time("prune", now_s):
            self._writer.prune(self._limits)
        publications = self.outbox.take()
        if any(publication.qos for publication in publications):
            # The events and the fits' stamps are stored first, so that a kill cannot make them go out twice.
            with suppress(ArchiveLost):  # the next step meets it again, and reports it
                self.ingest.store.commit(now_s)
        return acknowledgements + publications

    def wait_for_the_broker(self) -> None:
        """Raise the alarm while there is no connection. Its event goes out when there is one again."""
        self._announce(self._health.note_no_broker(self.progress))

    def analysis_job(self, now_s: float) -> Callable[[], Findings] | None:
        """Return the quick look's next turn, if it has anything to do. What that returns goes to `accept`."""
        return self._look.next_turn(self.progress.holdings, now_s)

    def accept(self, findings: Findings) -> None:
        if self._look.accept(findings) and self._results:
            self.ingest.store.hear_of_damage(findings.damage)
            self._results.take_findings(findings)
            self._announce(findings.events)

    def record_job(self, chain: Chain, now_s: float) -> Job | None:
        """Return an update or a survey that is due. Its outcome goes to its recorder's `accept`."""
        return None if self._writer.failure else self._record.next_job(chain, now_s)

    def status(self, now_s: float) -> GroundStatus:
        alarms = [*self._health.active(), *self.progress.analysed.alarms]
        return status(self.heading, self.progress, alarms + (self._results.alarms if self._results else []), now_s)

    def summary(self, now_s: float) -> Summary:
        return Summary(
            status=self.status(now_s),
            spins=self.outbox.newest(Spin),
            estimates=self.outbox.newest(Estimate),
            anomaly_counts={g: self._results.news[g].anomaly_count if self._results else 0 for g in self.gyros},
            fit_backlog_s=self.progress.fitted.backlog_s,
        )

    def farewell(self, now_s: float) -> Publication:
        return self._on_its_topic(self.status(now_s).model_copy(update={"online": False}))

    def last_will(self) -> Publication:
        return self._on_its_topic(last_will(self.heading))

    def _follow_the_archive(self) -> None:
        """Start the quick look and the record again if the run has changed, or a damaged row has been removed."""
        if not (basis := self.ingest.intake.basis) or basis == self._basis:
            return
        if not self._results or basis.key != self._results.key:
            self.outbox.follow(basis.key)
            self._results = Results(self._writer, self.outbox, self.ingest.playback, basis.key, self.gyros, self._name)
            self._health.follow(self._archive, basis.key)
            self._last_s.clear()
        self._basis = basis
        self._look.start_again(basis.key)
        for gyro, state in self._record.start_again(basis.key).items():
            self._announce(self._results.take_from_the_record(gyro, state))

    def _progress_now(self, now_s: float) -> Progress:
        has_damage = bool(self._writer.unsaved.damaged) or self._archive.has_met_damage(self.topics.craft)
        parts = self.ingest.intake, self._look.analysed(now_s), self._record.fitted()
        return Progress(*parts, self._writer.failure, has_damage)

    def _report(self, now_s: float) -> None:
        """Take stock, and send the alarms' events and whatever else is due. The status is always last."""
        before, self.progress = self.progress, self._progress_now(now_s)
        self._announce(events := self._health.check(self.progress, now_s))
        # Whoever has stopped the clock is waiting to hear that the station has caught up.
        is_awaited = self.progress.intake.clock_is_stopped and self.progress.is_at_rest
        is_due, repeats = self._is_time("status", now_s), self._is_time("republish", now_s)
        if repeats:
            self.outbox.repeat()
        if self._results and (is_due or is_awaited):
            self._results.send_histories()
        if self._results and (repeats or is_awaited):
            self._results.save_histories()
        is_due |= bool(events) or self.progress.settled != before.settled
        if is_due or is_awaited:
            message = self.status(now_s)
            said_before, self._last_said = self._last_said, message.model_dump(exclude={"published_utc", "data_age_s"})
            if is_due or self.outbox or self._last_said != said_before:
                self.outbox.send(self._on_its_topic(message))

    def _is_time(self, task: str, now_s: float) -> bool:
        is_due = now_s - self._last_s[task] >= _INTERVALS_S[task]
        if is_due:
            self._last_s[task] = now_s
        return is_due

    def _on_its_topic(self, message: GroundStatus) -> Publication:
        topic = self.topics.ground_status(self._name)
        return Publication(topic, message.to_bytes(), retain=True, qos=0 if message.online else 1)

    def _announce(self, events: Iterable[Event]) -> None:
        for event in events:
            level = logging.WARNING if event.state == "raised" else logging.INFO
            where = f" on gyroscope {event.gyro}" if event.gyro else ""
            log.log(level, "%s %s%s: %s", event.alarm, event.state, where, event.detail)
            stamped = event.model_copy(update={"published_utc": wall_clock_utc()})
            if self._results:
                self._results.log.add(stamped)
            self._writer.unsaved.events.append((stamped, text := stamped.to_bytes()))
            self.outbox.send(Publication(self.topics.event, text, qos=1))
