"""A station's summaries as Prometheus metrics."""

import time
from collections.abc import Iterator

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ground_station.status import Summary
from protocol.messages import Alarm, Cause
from protocol.messages.status import SILENT_AFTER_S

_Sample = tuple[str, dict[str, object], float]  # a metric's name, its labels and its value

METRICS = {
    "gpb_spin_frequency_hertz": "The newest spin frequency.",
    "gpb_spin_frequency_sigma_hertz": "One standard deviation of the newest spin.",
    "gpb_spin_ok": "1 if the newest spin is ok, and 0 if it is provisional.",
    "gpb_spin_age_seconds": "Mission time since the newest spin.",
    "gpb_estimate_frequency_hertz": "Each stage's newest frequency.",
    "gpb_estimate_frequency_sigma_hertz": "One standard deviation of each stage's newest frequency.",
    "gpb_estimate_ok": "1 if the stage's newest estimate is ok, and 0 if it is provisional.",
    "gpb_estimate_age_seconds": "Mission time since the stage's newest estimate.",
    "gpb_alarm_active": "1 while the alarm is raised, and otherwise 0.",
    "gpb_packets_received_total": "Distinct frames and snapshots of this run in the archive.",
    "gpb_packets_missing": "Packets that were made and are not stored yet.",
    "gpb_fit_lag_seconds": "Mission time from the end of the fits to the newest packet.",
    "gpb_fit_backlog_seconds": "Mission time that is due to be fitted, with all of its packets stored.",
    "gpb_fitted_until_seconds": "The mission time before which every fit that is due is in the archive.",
    "gpb_anomalies_total": "Anomalies reported in this run, with those withdrawn since.",
    "gpb_mission_time_seconds": "The mission clock, as far as the station has heard.",
}
_OF_THE_STATION: list[tuple[Alarm, Cause | None]] = [
    ("stale_data", "link"),
    ("stale_data", "no_data"),
    ("stale_data", "analysis_lag"),
    ("archive", None),
    ("clash", None),
]
_OF_A_GYRO: list[tuple[Alarm, Cause | None]] = [
    ("stale_data", "stage_failed"),
    ("clipping", None),
    ("calibration", None),
    ("phase_jump", None),
    ("lost_lock", None),
]


class StationCollector(Collector):
    """A Prometheus collector that holds the latest summary for each spacecraft."""

    def __init__(self) -> None:
        self._summaries: dict[str, Summary] = {}
        self._heard_s: float | None = None

    @property
    def is_current(self) -> bool:
        return self._heard_s is not None and time.monotonic() - self._heard_s < SILENT_AFTER_S

    def take(self, summary: Summary) -> None:
        self._summaries, self._heard_s = self._summaries | {summary.status.craft: summary}, time.monotonic()

    def collect(self) -> list[Metric]:
        families = {
            name: Metric(name.removesuffix("_total"), text, "counter" if name.endswith("_total") else "gauge")
            for name, text in METRICS.items()
        }
        for craft, summary in self._summaries.items():
            for name, labels, value in _samples(summary):
                own = {label: str(text) for label, text in labels.items() if text is not None}
                families[name].add_sample(name, {"craft": craft, **own}, value)
        return list(families.values())


def _samples(summary: Summary) -> Iterator[_Sample]:
    status = summary.status
    clock_s = max(status.spacecraft_time_s or 0, status.mission_time_s or 0)
    for kind, results in (("spin", summary.spins), ("estimate", summary.estimates)):
        for result in results:
            labels: dict[str, object] = {"gyro": result.gyro, "stage": getattr(result, "stage", None)}
            yield f"gpb_{kind}_frequency_hertz", labels, result.frequency_hz
            yield f"gpb_{kind}_frequency_sigma_hertz", labels, result.frequency_sigma_hz
            yield f"gpb_{kind}_ok", labels, result.quality == "ok"
            yield f"gpb_{kind}_age_seconds", labels, max(clock_s - result.time_s, 0)
    possible: list[tuple[int | None, Alarm, Cause | None]] = [(None, *pair) for pair in _OF_THE_STATION]
    possible += [(gyro, *pair) for gyro in status.gyros for pair in _OF_A_GYRO]
    raised = [(one.gyro, one.alarm, one.cause) for one in status.alarms]
    for gyro, alarm, cause in dict.fromkeys(possible + raised):
        yield "gpb_alarm_active", {"gyro": gyro, "alarm": alarm, "cause": cause}, (gyro, alarm, cause) in raised
    yield "gpb_packets_received_total", {}, status.received or 0
    yield "gpb_packets_missing", {}, status.missing or 0
    yield "gpb_fit_lag_seconds", {}, max((status.mission_time_s or 0) - (status.fitted_until_s or 0), 0)
    yield "gpb_fit_backlog_seconds", {}, summary.fit_backlog_s
    yield "gpb_fitted_until_seconds", {}, status.fitted_until_s or 0
    yield "gpb_mission_time_seconds", {}, clock_s
    for gyro, count in summary.anomaly_counts.items():
        yield "gpb_anomalies_total", {"gyro": gyro}, count
