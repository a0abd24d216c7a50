"""The figures of a report: the paper's for a recording, and a few for a user's own signal."""

from pathlib import Path
from typing import Any

import numpy as np

from gpb.display.anomalies import anomaly_sentence
from gpb.display.spectrum import amplitude_spectrum
from gpb.report.fits import own_figures
from gpb.report.page import write_page
from gpb.report.traces import Figure, colour_of, dots, line
from gpb.report.tracks import Tracks
from ground_station.pipeline.fitting import Solutions
from protocol.instrument import COUNTS_PER_VOLT, DAY_S, SAMPLE_RATE_HZ, YEAR_S, Floats
from protocol.messages import FIT_STAGES, Anomaly, Estimate, Stage
from protocol.recording import Recording

_DETAIL_S = 8 * 3600  # short enough to show the polhode's swing; the caption says "eight hours"


def write_recording_report(
    path: Path,
    name: str,
    recording: Recording,
    tracks: Tracks,
    latest: list[Estimate],
    solutions: Solutions,
    anomalies: list[Anomaly],
    rotor: list[Figure],
) -> None:
    end_s = max(estimate.time_s for estimate in latest)
    reference_hz = round(min(latest, key=lambda estimate: estimate.frequency_sigma_hz).frequency_hz, 4)
    offset = f"frequency − {reference_hz:.4f} Hz (µHz)"

    def tracks_since(*stages: Stage, since_s: float) -> list[dict[str, Any]]:
        return [
            dots(stage, t / 3600, (hz - reference_hz) * 1e6)
            for stage in stages
            for t, hz, _ in [tracks.get(stage, since_s)]
            if len(t)
        ]

    figures = (
        _snapshot_figures(recording.snapshots[-1].counts / COUNTS_PER_VOLT, SAMPLE_RATE_HZ, " (V)")
        if recording.snapshots
        else []
    )
    figures += [
        Figure(
            "Interpolation against phase differencing",
            "The last eight hours. The swing is the polhode. Interpolation averages harmonics 1, 3 and 5, and phase"
            " differencing follows the first alone, so they swing differently.",
            tracks_since("interpolation", "phase_difference", since_s=end_s - _DETAIL_S),
            "mission time (h)",
            offset,
        ),
        Figure(
            "Frames against snapshots",
            "The last day, from two independent kinds of data. A snapshot averages harmonics up to the 25th.",
            tracks_since("phase_difference", "snapshot_fit", since_s=end_s - DAY_S),
            "mission time (h)",
            offset,
        ),
        _spin_down(tracks, reference_hz, offset, end_s, anomalies),
    ]
    figures += rotor
    for stage in FIT_STAGES:
        figures += own_figures(solutions.done.get(stage))
    windows = ", then ".join(dict.fromkeys(frame.window for frame in recording.frames)) or recording.window
    summary = f"{len(recording.frames)} frames (window: {windows}) and {len(recording.snapshots)} snapshots."
    missing = [] if recording.snapshots else ["There is no J2 surface and no flux map, which need snapshots."]
    write_page(path, name, [summary, *missing, *map(anomaly_sentence, anomalies)], latest, figures)


def write_signal_report(
    path: Path, name: str, stretch: Floats, rate_hz: float, tracks: Tracks, latest: list[Estimate], notes: list[str]
) -> None:
    stages: tuple[Stage, ...] = ("interpolation", "snapshot_fit", "phase_difference")
    points = {stage: tracks.get(stage) for stage in stages}
    frequencies = [dots(stage, t, hz) for stage, (t, hz, _) in points.items()]
    sigmas = [dots(stage, t, sigma) for stage, (t, _, sigma) in points.items()]
    figures = [
        *_snapshot_figures(stretch, rate_hz, ""),
        Figure("The tone", "Estimates of quality ok.", frequencies, "time (s)", "frequency (Hz)"),
        Figure("Uncertainty", "One standard deviation.", sigmas, "time (s)", "sigma (Hz)", log_y=True),
    ]
    write_page(path, name, [f"Stretches of {len(stretch)} samples at {rate_hz:g} Hz.", *notes], latest, figures)


def _snapshot_figures(samples: Floats, rate_hz: float, unit: str) -> list[Figure]:
    shown = samples[: max(len(samples) // 16, 64)].real
    wave = line(np.arange(len(shown)) / rate_hz * 1e3, shown)
    spectrum = line(*amplitude_spectrum(samples, rate_hz))
    return [
        Figure("A snapshot", "The start of one stretch of raw samples.", [wave], "time (ms)", f"signal{unit}"),
        Figure(
            "Its spectrum",
            "The whole stretch, under a Hann window.",
            [spectrum],
            "frequency (Hz)",
            f"amplitude{unit}",
            True,
        ),
    ]


def _spin_down(tracks: Tracks, reference_hz: float, y_title: str, end_s: float, anomalies: list[Anomaly]) -> Figure:
    unit_s, unit = (DAY_S, "days") if end_s > 3 * DAY_S else (3600, "h")
    caption, traces = (
        "Each fit over its sliding day. The polhode's swing above is left out, since it would hide the slope.",
        [],
    )
    # Each fit's dots are smaller than those before, which they would otherwise hide.
    for smaller, stage in enumerate(FIT_STAGES):
        time_s, frequency_hz, _ = tracks.get(stage)
        if len(time_s):
            marker = {"size": 10 / (1 + smaller), "color": colour_of(stage)}
            traces.append(dots(stage, time_s / unit_s, (frequency_hz - reference_hz) * 1e6) | {"marker": marker})
    if len(time_s) > 2 and (decay := -np.polyfit(time_s - time_s[0], frequency_hz - reference_hz, 1)[0]) > 0:
        years = reference_hz / decay / YEAR_S
        caption += f" A line through the coherent fits falls by {decay * 1e9:.5f} nHz/s,"
        caption += f" which is a characteristic time of {years:,.0f} years."
        if any(one.kind in ("frequency_step", "decay_step") and not one.withdrawn for one in anomalies):
            caption += " The steps tilt that line; the table has the decay without them."
    return Figure("Spin-down", caption, traces, f"mission time ({unit})", y_title)
