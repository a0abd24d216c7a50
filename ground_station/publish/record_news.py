"""One gyroscope's record on its way to the topics. Nothing goes out before it is in the archive."""

from collections.abc import Sequence

from ground_station.archive.database import Archive
from ground_station.archive.record import Entry
from ground_station.archive.rows import RunKey
from ground_station.pipeline.alarms import Alarms
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.state import UpdateState
from protocol.messages import FIT_STAGES, Anomaly, Estimate, FluxMap, MeasuredPolhode, Stage, TimingResiduals

News = Estimate | Anomaly | MeasuredPolhode | FluxMap | TimingResiduals


class RecordNews:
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
        return [*self._changes(state, newer), *self._archive.last_survey(key, gyro)]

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
        residuals = self._residuals(state) if any(fit.stage == "coherent" for fit in newer) else []
        return [*self._changed_anomalies(), *self._changed_fits(state, newer), *residuals]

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

    def _residuals(self, state: UpdateState) -> list[TimingResiduals]:
        coherent, factory = state.solutions.coherent, MessageFactory(*self._key, self._gyro)
        return [factory.timing_residuals(*coherent.binned_timing)] if coherent and coherent.binned_timing else []
