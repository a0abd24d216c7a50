"""Anomalies in words."""

from gpb.display.units import mission_clock, to_precision
from protocol.messages import Anomaly, AnomalyKind

_UNITS: dict[AnomalyKind, tuple[float, str]] = {
    "frequency_step": (1e9, " nHz"),
    "decay_step": (1e12, " pHz/s"),
    "phase_step": (1e3, " millicycles"),
    "gain_step": (100, "%"),
    "flux_change": (100, "%"),
}


def anomaly_line(anomaly: Anomaly) -> str:
    """Describe an anomaly for a list. A withdrawal is said first, where a narrow list cannot cut it off."""
    return f"withdrawn: {_step_in_words(anomaly)}" if anomaly.withdrawn else _step_in_words(anomaly)


def anomaly_sentence(anomaly: Anomaly) -> str:
    outcome = "Withdrawn, since later fits no longer find it" if anomaly.withdrawn else "Found"
    return f"{outcome}: a {_step_in_words(anomaly)}."


def _step_in_words(anomaly: Anomaly) -> str:
    scale, unit = _UNITS[anomaly.kind]
    size, sigma = (
        to_precision(value * scale, anomaly.size_sigma * scale) for value in (anomaly.size, anomaly.size_sigma)
    )
    first, last = mission_clock(max(anomaly.earliest_s, 0)), mission_clock(anomaly.latest_s + 1)
    if first.partition(",")[0] == last.partition(",")[0]:
        last = last.partition(", ")[2]
    return f"{anomaly.kind.replace('_', ' ')} of {size} ± {sigma}{unit}, {first} to {last}"
