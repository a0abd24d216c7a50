"""Messages in words: estimates, anomalies, contact passes and the rotor."""

import math

import numpy as np

from gpb.display.units import decay_nhz_per_s, duration, format_hz, mission_clock, seconds, to_precision
from protocol.clock_steps import ClockStep
from protocol.messages import Anomaly, AnomalyKind, Estimate, FluxMap, MeasuredPolhode, SpacecraftStatus

ESTIMATE_COLUMNS = ("stage", "time (s)", "frequency (Hz)", "±", "decay (nHz/s)", "quality")
_DEGREES = math.degrees(1)  # in a radian
_UNITS: dict[AnomalyKind, tuple[float, str]] = {
    "frequency_step": (1e9, " nHz"),
    "decay_step": (1e12, " pHz/s"),
    "phase_step": (1e3, " millicycles"),
    "gain_step": (100, "%"),
    "flux_change": (100, "%"),
}


def estimate_cells(e: Estimate) -> list[str]:
    """Return an estimate's row under `ESTIMATE_COLUMNS`."""
    frequency, sigma = to_precision(e.frequency_hz, e.frequency_sigma_hz), format_hz(e.frequency_sigma_hz)
    decay = decay_nhz_per_s(e.decay_rate_hz_per_s, e.decay_rate_sigma_hz_per_s)
    return [e.stage, seconds(e.time_s), frequency, sigma, decay, f"provisional: {e.reason}" if e.reason else "ok"]


def estimate_line(e: Estimate) -> str:
    """Format an estimate as one line, for output that is too long to be a table."""
    stage, _, frequency, sigma, _, quality = estimate_cells(e)
    return f"{seconds(e.time_s, 3):>12} s  {stage:16}  {f'{frequency} Hz ± {sigma}':32}  {quality}"


def anomaly_line(anomaly: Anomaly) -> str:
    """Describe an anomaly for a list. A withdrawal is said first, where a narrow list cannot cut it off."""
    return f"withdrawn: {_step_in_words(anomaly)}" if anomaly.withdrawn else _step_in_words(anomaly)


def anomaly_sentence(anomaly: Anomaly) -> str:
    outcome = "Withdrawn, since later fits no longer find it" if anomaly.withdrawn else "Found"
    return f"{outcome}: a {_step_in_words(anomaly)}."


def _step_in_words(anomaly: Anomaly) -> str:
    scale, unit = _UNITS[anomaly.kind]
    size = _with_sigma(anomaly.size * scale, anomaly.size_sigma * scale)
    span = span_in_words(anomaly.earliest_s, anomaly.latest_s + 1)
    return f"{anomaly.kind.replace('_', ' ')} of {size}{unit}, {span}"


def clock_step_line(step: ClockStep) -> str:
    size = _with_sigma(step.size_s * 1e6, step.size_sigma_s * 1e6)
    span = span_in_words(step.earliest_s, step.latest_s + 1)
    return f"clock step of {size} µs, {span}, seen on gyroscopes {', '.join(map(str, step.gyros))}"


def span_in_words(first_s: float, last_s: float) -> str:
    first, last = mission_clock(max(first_s, 0)), mission_clock(last_s)
    day, _, time_of_day = last.partition(", ")
    return f"{first} to {time_of_day if first.startswith(day + ',') else last}"


def playback_fraction(spacecraft: SpacecraftStatus) -> float | None:
    """Return how much of the recording this pass has sent, or None if no playback is under way."""
    recorder = spacecraft.recorder
    if not recorder or not spacecraft.in_contact or not recorder.waiting:
        return None
    return recorder.played_back / (recorder.played_back + recorder.waiting)


def contact_line(spacecraft: SpacecraftStatus, *, is_cut: bool = False) -> str | None:
    """Describe the contact and the recorder, unless the scenario has no passes."""
    if not (recorder := spacecraft.recorder):
        return None
    contact = "in a pass, with the link cut" if is_cut else "in contact"
    if not spacecraft.in_contact:
        parts = ["out of contact", f"{recorder.waiting:,} packets recorded"]
    elif recorder.waiting:
        parts = [contact, f"played back {recorder.played_back:,} of {recorder.played_back + recorder.waiting:,}"]
    else:
        parts = [contact, "the recorder is empty"]
    if spacecraft.next_contact_s is not None:
        parts.append(f"next pass in {duration(spacecraft.next_contact_s - spacecraft.mission_time_s)} of mission time")
    return " · ".join(parts)


def polhode_line(polhode: MeasuredPolhode) -> str:
    terms = [
        f"{name} {_with_sigma(value * scale, sigma * scale)}{unit}"
        for name, value, sigma, scale, unit in (
            ("f_p", polhode.frequency_hz, polhode.frequency_sigma_hz, 1e6, " µHz"),
            ("Q²", polhode.q2, polhode.q2_sigma, 1, ""),
            ("γ_min", polhode.gamma_min_rad, polhode.gamma_min_sigma_rad, _DEGREES, "°"),
            ("phase", polhode.phase_cycles, polhode.phase_sigma_cycles, 360, "° (modulo 180°)"),
        )
        if value is not None and sigma is not None
    ]
    return _line("polhode", terms, polhode.reason)


def flux_line(flux: FluxMap) -> str:
    terms = []
    if slope := flux.scale_factor.volts_per_rad:
        terms = [
            f"mapped to {flux.latitude_rad[-1] * _DEGREES:.1f}° from the equator",
            f"scale factor {min(slope):.3g} to {max(slope):.3g} V/rad (sign unknown)",
            f"± {scale_factor_sigma(flux):.2%} of its rms",
        ]
    return _line("flux", terms, flux.reason)


def scale_factor_sigma(flux: FluxMap) -> float:
    """Return the rms of the scale factor's sigma, as a fraction of the scale factor's own rms."""
    track = flux.scale_factor
    return float(np.linalg.norm(track.sigma_volts_per_rad) / np.linalg.norm(track.volts_per_rad))


def _line(subject: str, terms: list[str], reason: str | None) -> str:
    return f"{subject}{f' (provisional: {reason})' if reason else ''}{': ' if terms else ''}{', '.join(terms)}"


def _with_sigma(value: float, sigma: float) -> str:
    return f"{to_precision(value, sigma)} ± {to_precision(sigma, sigma)}"
