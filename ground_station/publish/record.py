"""One run's record in a station: each gyroscope's recorder, joined to the archive's commits and to the topics."""

import math
from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.record import Chain, Entry
from ground_station.archive.writer import Writer
from ground_station.ingest.ledger import Ledger
from ground_station.ingest.watermark import Watermark
from ground_station.live.findings import LastFit
from ground_station.pipeline.failures import FailureLog
from ground_station.pipeline.orbits import Cadence
from ground_station.publish.record_news import RecordNews
from ground_station.publish.results import Results
from ground_station.scheduling.recorder import CHAINS, Job, Recorder
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import ActiveAlarm, Event, StageFailure
from protocol.topics import Publication


class Record:
    def __init__(
        self, archive: Archive, writer: Writer, ledger: Ledger, results: Results, watermark: Watermark, cadence: Cadence
    ) -> None:
        gyros = sorted({stream.gyro for stream in ledger.stored})
        self._writer, self._ledger, self._results, self._watermark = writer, ledger, results, watermark
        self._recorders = [Recorder(archive, ledger.key, gyro, cadence) for gyro in gyros]
        self._news = {gyro: RecordNews(archive, ledger.key, gyro) for gyro in gyros}
        self._written: list[tuple[Recorder, Entry]] = []
        self._log, self._has_begun = FailureLog(), False
        self.last_fits = {one.gyro: LastFit(one.saved.newest.solutions.timing) for one in self._recorders}

    @property
    def is_fitted(self) -> bool:
        return self._has_begun and all(recorder.is_fitted for recorder in self._recorders)

    @property
    def is_up_to_date(self) -> bool:
        """Every fit that is due is in the archive, with any survey that it depends on."""
        return self._has_begun and all(recorder.is_up_to_date for recorder in self._recorders)

    @property
    def fitted_until_s(self) -> float:
        return min(recorder.fitted_until_sample for recorder in self._recorders) / SAMPLE_RATE_HZ

    @property
    def backlog_s(self) -> float:
        """The longest span of mission time that is due to be fitted, with all of its packets stored."""
        due = [one for one in self._recorders if not one.is_up_to_date]
        return max((one.position.watermark_sample - one.fitted_until_sample for one in due), default=0) / SAMPLE_RATE_HZ

    @property
    def surveys_due(self) -> int:
        return sum(recorder.due_sample("survey") < math.inf for recorder in self._recorders)

    @property
    def oldest_job_s(self) -> float:
        """The mission time of the earliest job that is due, or infinity."""
        return min(recorder.due_sample(chain) for recorder in self._recorders for chain in CHAINS) / SAMPLE_RATE_HZ

    @property
    def alarms(self) -> Sequence[ActiveAlarm]:
        return [alarm for news in self._news.values() for alarm in news.alarms.active()]

    @property
    def anomaly_counts(self) -> dict[int, int]:
        return {gyro: news.anomaly_count for gyro, news in self._news.items()}

    def failures(self) -> list[StageFailure]:
        failures = {(one.gyro, stage): failure for one in self._recorders for stage, failure in one.failures.items()}
        self._log.note(failures)
        return [StageFailure(gyro=gyro, stage=stage, cause=one.cause) for (gyro, stage), one in failures.items()]

    def take_events(self) -> list[Event]:
        return [event for news in self._news.values() for event in news.alarms.take_events()]

    def next_job(self, chain: Chain, now_s: float) -> Job | None:
        """Return the earliest job of this chain that is due, on any gyroscope."""
        in_order = sorted(self._recorders, key=lambda recorder: recorder.due_sample(chain))
        return next((job for recorder in in_order if (job := recorder.next_job(chain, now_s))), None)

    def before_a_commit(self) -> None:
        for recorder in self._recorders:
            if entry := recorder.next_entry():
                self._writer.unsaved.entries.append(entry)
                self._written.append((recorder, entry))

    def after_a_commit(self, now_s: float) -> list[Publication]:
        """Go on from what is now on the disk, and return the messages about it."""
        self._watermark.tick(now_s)
        publications = []
        for recorder in self._recorders:
            watermark_sample = self._watermark.sample(recorder.gyro)
            recorder.look(self._ledger.stored, watermark_sample, has_stopped=self._watermark.has_stopped)
            if not self._has_begun:
                standing = self._news[recorder.gyro].standing(recorder.saved.newest)
                publications += self._results.take_from_the_record(standing)
        for recorder, entry in self._written:
            state = recorder.saved.newest
            publications += self._results.take_from_the_record(self._news[entry.gyro].of(entry, state), entry.spins)
            if entry.undo_after_sample is not None:
                self.last_fits = {**self.last_fits, entry.gyro: LastFit(state.solutions.timing)}
        self._written, self._has_begun = [], True
        return publications
