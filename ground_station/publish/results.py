"""One run's results on their way out: into the archive's next commit, and onto the topics."""

import math
from collections.abc import Iterable, Sequence

from ground_station.archive.database import Archive
from ground_station.archive.record import Entry
from ground_station.archive.rows import RunKey
from ground_station.archive.writer import Writer
from ground_station.ingest.playback import Playback
from ground_station.live.turn import Findings
from ground_station.pipeline.alarms import Alarms
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.update import UpdateState
from ground_station.publish.history import HistoryKeeper, LogKeeper
from ground_station.publish.outbox import Outbox
from protocol.instrument import COUNTS_PER_VOLT, SAMPLE_RATE_HZ, middle_time_s, utc
from protocol.messages import (
    FIT_STAGES,
    ActiveAlarm,
    Anomaly,
    Estimate,
    Event,
    FluxMap,
    FrameMessage,
    History,
    MeasuredPolhode,
    SnapshotMessage,
    Stage,
    TimingResiduals,
)
from protocol.packets import Frame, Packet
from protocol.streams import Stream
from protocol.topics import Publication, Topics

News = Estimate | Anomaly | MeasuredPolhode | FluxMap | TimingResiduals
_HEADER_FIELDS = ("run", "gyro", "index", "start_sample", "roll_rad", "roll_rate_hz", "clipped_samples")


class RecordNews:
    """One gyroscope's record on its way to the topics. Nothing goes out before it is in the archive."""

    def __init__(self, archive: Archive, key: RunKey, gyro: int) -> None:
        self._archive, self._key, self._gyro = archive, key, gyro
        self.alarms = Alarms(*key, gyro)
        self.alarms.resume(event for event in archive.last_events(key, gyro) if event.alarm == "lost_lock")
        self._announced = {anomaly.id: anomaly for anomaly in archive.anomalies(key, gyro)}
        self._sent_fits: dict[Stage, Estimate] = {}
        self._furthest_reach = 0  # how many packets had been made when the newest state was
        self.anomaly_count = len(self._announced)  # it includes the withdrawn and the pruned, so that it never falls

    def standing(self, state: UpdateState) -> list[News]:
        """Return what the archive holds and has not been sent, when the record starts from there."""
        key, gyro = self._key, self._gyro
        # A closing survey's fit is in no state, and neither are the fits from an archive of format 1 or 2.
        last = (self._archive.latest_estimate(key, gyro, stage) for stage in FIT_STAGES)
        newer = [fit for fit in last if fit and fit.time_s == state.fits.get(fit.stage, fit).time_s]
        changes = self._changes(state, newer)
        polhode = next(self._archive.surveys(key, gyro, MeasuredPolhode, order="DESC"), None)
        flux = next(self._archive.surveys(key, gyro, FluxMap, order="DESC"), None)
        return changes + [message for message in (polhode, flux) if message]

    def of(self, entry: Entry, state: UpdateState) -> list[News]:
        """Return what an entry has changed. `state` is the newest since."""
        return [*self._changes(state, entry.fits), *entry.surveys]

    def _changes(self, state: UpdateState, newer: Sequence[Estimate]) -> list[News]:
        """Return the changes. While updates are being made again their results are old news, so they wait."""
        reach = sum(ranges[-1][1] for kind, ranges in state.taken.items() if kind != "ephemeris" and ranges)
        if reach < self._furthest_reach:
            return []
        self._furthest_reach = reach
        if state.fits:  # the fits end at different times, so the alarm takes the newer
            time_s = max(fit.time_s for fit in state.fits.values())
            self.alarms.set("lost_lock", next(iter(state.lost_locks.values()), None), time_s)
        news: list[News] = [*self._changed_anomalies(), *self._changed_fits(state, newer)]
        coherent = state.solutions.coherent
        if coherent and coherent.binned_timing and any(fit.stage == "coherent" for fit in newer):
            news.append(MessageFactory(*self._key, self._gyro).timing_residuals(*coherent.binned_timing))
        return news

    def _changed_fits(self, state: UpdateState, newer: Sequence[Estimate]) -> list[Estimate]:
        """Return the fits that differ from those last sent. One may be an earlier fit, if a later has been undone."""
        fits = {**state.fits, **{fit.stage: fit for fit in newer}}
        before, self._sent_fits = self._sent_fits, fits
        return [fits[stage] for stage in FIT_STAGES if stage in fits and fits[stage] != before.get(stage)]

    def _changed_anomalies(self) -> list[Anomaly]:
        """Return the changed anomalies. One whose update was undone has left the archive, and is withdrawn."""
        held = {anomaly.id: anomaly for anomaly in self._archive.anomalies(self._key, self._gyro)}
        pruned_s = self._archive.results_pruned_before_s(self._key)
        before = {name: one for name, one in self._announced.items() if name in held or one.latest_s >= pruned_s}
        self._announced = {name: one.model_copy(update={"withdrawn": True}) for name, one in before.items()} | held
        self.anomaly_count += len(self._announced.keys() - before.keys())
        return [anomaly for name, anomaly in self._announced.items() if anomaly != before.get(name)]


class Results:
    def __init__(
        self, writer: Writer, outbox: Outbox, playback: Playback, key: RunKey, gyros: Iterable[int], station_name: str
    ) -> None:
        archive, self._writer, self._outbox, self._playback = writer.archive, writer, outbox, playback
        self.key, self._topics = key, Topics(key.craft)
        self._histories = {gyro: HistoryKeeper(archive.history(key, gyro)) for gyro in gyros}
        self._unsaved_histories: dict[int, History] = {}
        anomalies = [self._stamped(anomaly) for gyro in self._histories for anomaly in archive.anomalies(key, gyro)]
        self.log, self._log_topic = LogKeeper(key, archive.events(key), anomalies), self._topics.log(station_name)
        self.news = {gyro: RecordNews(archive, key, gyro) for gyro in self._histories}

    @property
    def alarms(self) -> list[ActiveAlarm]:
        return [alarm for news in self.news.values() for alarm in news.alarms.active()]

    def take_findings(self, findings: Findings) -> None:
        """Publish the quick look. The archive's copies have no marks, so they do not depend on the wall clock."""
        for estimate in findings.recalled:
            self._histories[estimate.gyro or 0].add(estimate)
        for packet in findings.packets:
            self._send_a_packet(packet)
        for estimate in findings.estimates:
            self._writer.unsaved.estimates.append((estimate, text := estimate.to_bytes()))
            self._send_an_estimate(estimate, text)
        for spin in findings.spins:
            self._histories[spin.gyro or 0].add_spin(spin)
            self._outbox.put(self._topics.spin(spin.gyro or 0), spin, qos=0, time_s=spin.time_s)

    def take_from_the_record(self, gyro: int, state: UpdateState, entry: Entry | None = None) -> list[Event]:
        """Publish what an entry has changed, or with none whatever is new in the archive. Return the events."""
        for spin in entry.spins if entry else ():  # they only fill the history, since their topic is live
            self._histories[gyro].add_spin(spin)
        topics, news = self._topics, self.news[gyro]
        others = {MeasuredPolhode: topics.polhode, FluxMap: topics.flux, TimingResiduals: topics.timing}
        for message in news.of(entry, state) if entry else news.standing(state):
            if isinstance(message, Anomaly):
                self.log.add(stamped := self._stamped(message))
                self._outbox.send(Publication(topics.anomaly(gyro), stamped.to_bytes(), qos=1))
            elif isinstance(message, Estimate):
                self._send_an_estimate(message, message.to_bytes())
            else:
                self._outbox.put(others[type(message)](gyro), message, qos=1)
        return news.alarms.take_events()

    def send_histories(self) -> None:
        """Publish the histories that have changed, and the log if it has."""
        if self.log.changed:
            self._outbox.put(self._log_topic, self.log.message(), qos=1)
        for gyro, keeper in self._histories.items():
            if keeper.changed:
                self._unsaved_histories[gyro] = keeper.message(*self.key, gyro)
                self._outbox.put(self._topics.history(gyro), self._unsaved_histories[gyro], qos=0)

    def save_histories(self) -> None:
        self._writer.unsaved.histories += [(one, one.to_bytes()) for one in self._unsaved_histories.values()]
        self._unsaved_histories.clear()

    def _send_a_packet(self, packet: Packet) -> None:
        """Publish a packet as JSON, for dashboards."""
        time_s = middle_time_s(packet.start_sample)
        fields = {
            "craft": self.key.craft,
            "time_s": time_s,
            "time_utc": utc(time_s),
            "sample_rate_hz": SAMPLE_RATE_HZ,
            "playback": self._playback.has_stretch(packet.run, Stream(packet.gyro, packet.kind), time_s),
            **{name: getattr(packet, name) for name in _HEADER_FIELDS},
        }
        if isinstance(packet, Frame):
            fields |= {"window": packet.window, "bins": packet.bins.tolist()}
            fields |= {"real": packet.values.real.tolist(), "imag": packet.values.imag.tolist()}
        else:
            fields |= {"counts_per_volt": COUNTS_PER_VOLT, "counts": packet.counts.tolist()}
        message = (FrameMessage if isinstance(packet, Frame) else SnapshotMessage).model_validate(fields)
        topic = self._topics.decoded(packet.gyro, packet.kind)
        self._outbox.put(topic, message, qos=0, time_s=time_s, content=b"%d" % packet.index)

    def _send_an_estimate(self, estimate: Estimate, text: bytes) -> None:
        self._histories[estimate.gyro or 0].add(estimate)
        # Fits are rare and always current. The rest are superseded in seconds, so QoS 0 serves them.
        time_s, qos = (math.inf, 1) if estimate.stage in FIT_STAGES else (estimate.time_s, 0)
        marked = estimate.model_copy(update={"playback": True}) if self._playback.has_estimate(estimate) else estimate
        topic = self._topics.estimate(estimate.gyro or 0, estimate.stage)
        self._outbox.put(topic, marked, qos=qos, time_s=time_s, content=text)

    def _stamped(self, anomaly: Anomaly) -> Anomaly:
        return self._outbox.stamped(f"anomaly {anomaly.gyro} {anomaly.id}", anomaly)
