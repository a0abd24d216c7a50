"""`gpb analyze --report`: the paper's figures from one file, as one page that needs no network."""

from array import array
from collections import defaultdict
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpb.display.spectrum import amplitude_spectrum
from gpb.display.units import decay_nhz_per_s, earned, small_hz
from gpb.runtime.files import replacing
from ground_station.analysis.fitting import Solutions
from ground_station.estimators.nelder_mead.fit import REGION_RAD, Search
from protocol.instrument import COUNTS_PER_VOLT, DAY_S, SAMPLE_RATE_HZ, YEAR_S, Floats
from protocol.messages import FIT_STAGES, Estimate, Stage
from protocol.recording import Recording

_MAX_POINTS = 4000
_DETAIL_S = 8 * 3600
_COLOURS = {
    "interpolation": "#9aa5b8",
    "phase_difference": "#1769c2",
    "snapshot_fit": "#e07b12",
    "nelder_mead": "#9b3fc4",
    "coherent": "#0d8f5b",
}
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .2rem; font-size: 1.15rem } p { margin: 0; color: #4c5768 } .table { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.4rem .25rem 0; border-bottom: 1px solid #dde2ea }"""


class Tracks:
    """Times and frequencies of the ok estimates, kept compactly since a long file has millions."""

    def __init__(self) -> None:
        self._values: dict[Stage, array[float]] = defaultdict(lambda: array("d"))

    def add(self, estimate: Estimate) -> None:
        if estimate.quality == "ok":
            self._values[estimate.stage].extend((estimate.time_s, estimate.frequency_hz, estimate.frequency_sigma_hz))

    def get(self, stage: Stage, since_s: float = 0) -> Floats:
        """Rows of time, frequency and sigma."""
        points = np.array(self._values[stage]).reshape(-1, 3)
        points = points[points[:, 0] >= since_s]
        return points[:: len(points) // _MAX_POINTS + 1].T


class _Figure(NamedTuple):
    title: str
    caption: str
    traces: list[dict[str, Any]]
    x_title: str
    y_title: str
    log_y: bool = False


def write_recording_report(
    path: Path, name: str, recording: Recording, tracks: Tracks, latest: list[Estimate], solutions: Solutions
) -> None:
    end_s = max(estimate.time_s for estimate in latest)
    reference_hz = round(min(latest, key=lambda estimate: estimate.frequency_sigma_hz).frequency_hz, 4)
    offset = f"frequency − {reference_hz:.4f} Hz (µHz)"

    def dots(*stages: Stage, since_s: float) -> list[dict[str, Any]]:
        return [
            _dots(stage, t / 3600, (hz - reference_hz) * 1e6)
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
        _Figure(
            "Interpolation against phase differencing",
            "The last eight hours. The swing is the polhode. Interpolation averages harmonics 1, 3 and 5, and phase"
            " differencing follows the first alone, so they swing differently.",
            dots("interpolation", "phase_difference", since_s=end_s - _DETAIL_S),
            "mission time (h)",
            offset,
        ),
        _Figure(
            "Frames against snapshots",
            "The last day, from two independent kinds of data. A snapshot averages harmonics up to the 25th.",
            dots("phase_difference", "snapshot_fit", since_s=end_s - DAY_S),
            "mission time (h)",
            offset,
        ),
        _spin_down(tracks, reference_hz, offset, end_s),
    ]
    if solutions.nelder_mead and solutions.nelder_mead.search:
        figures.append(_j2_surface(solutions.nelder_mead.search))
    if solutions.coherent and solutions.coherent.residuals:
        time_s, residual_v = solutions.coherent.residuals
        parts = [("real", residual_v.real, "phase_difference"), ("imaginary", residual_v.imag, "snapshot_fit")]
        traces = [_dots(like, time_s / 3600, part * 1e6) | {"name": label} for label, part, like in parts]
        caption = "What the coherent fit leaves of the first harmonic. A good fit leaves only noise."
        figures.append(_Figure("Residuals", caption, traces, "mission time (h)", "residual (µV)"))
    summary = f"{len(recording.frames)} frames (window: {recording.window}) and {len(recording.snapshots)} snapshots."
    missing = [] if solutions.nelder_mead else ["There is no J2 surface, which needs snapshots and an ephemeris."]
    _write(path, name, [summary, *missing], latest, figures)


def write_signal_report(
    path: Path, name: str, stretch: Floats, rate_hz: float, tracks: Tracks, latest: list[Estimate], notes: list[str]
) -> None:
    stages: tuple[Stage, ...] = ("interpolation", "snapshot_fit", "phase_difference")
    points = {stage: tracks.get(stage) for stage in stages}
    frequencies = [_dots(stage, t, hz) for stage, (t, hz, _) in points.items()]
    sigmas = [_dots(stage, t, sigma) for stage, (t, _, sigma) in points.items()]
    figures = [
        *_snapshot_figures(stretch, rate_hz, ""),
        _Figure("The tone", "Estimates of quality ok.", frequencies, "time (s)", "frequency (Hz)"),
        _Figure("Uncertainty", "One standard deviation.", sigmas, "time (s)", "sigma (Hz)", log_y=True),
    ]
    _write(path, name, [f"Stretches of {len(stretch)} samples at {rate_hz:g} Hz.", *notes], latest, figures)


def _dots(stage: str, x: Floats, y: Floats) -> dict[str, Any]:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": stage,
        "x": x,
        "y": y,
        "marker": {"size": 3, "color": _COLOURS[stage]},
    }


def _line(x: Floats, y: Floats) -> dict[str, Any]:
    return {
        "type": "scatter",
        "mode": "lines",
        "x": x,
        "y": y,
        "showlegend": False,
        "line": {"width": 1, "color": "#1769c2"},
    }


def _snapshot_figures(samples: Floats, rate_hz: float, unit: str) -> list[_Figure]:
    shown = samples[: max(len(samples) // 16, 64)]
    wave = _line(np.arange(len(shown)) / rate_hz * 1e3, shown)
    spectrum = _line(*amplitude_spectrum(samples, rate_hz))
    return [
        _Figure("A snapshot", "The start of one stretch of raw samples.", [wave], "time (ms)", f"signal{unit}"),
        _Figure(
            "Its spectrum",
            "The whole stretch, under a Hann window.",
            [spectrum],
            "frequency (Hz)",
            f"amplitude{unit}",
            True,
        ),
    ]


def _spin_down(tracks: Tracks, reference_hz: float, y_title: str, end_s: float) -> _Figure:
    unit_s, unit = (DAY_S, "days") if end_s > 3 * DAY_S else (3600, "h")
    caption, traces = "Each fit over its sliding day, with phase differencing behind it.", []
    time_s, frequency_hz, _ = tracks.get("phase_difference")
    if len(time_s):
        # Where the first harmonic is weak its frequency swings far enough to flatten the rest.
        low_hz, high_hz = np.quantile(frequency_hz, [0.02, 0.98])
        shown = (frequency_hz >= low_hz) & (frequency_hz <= high_hz)
        traces.append(
            _dots("phase_difference", time_s[shown] / unit_s, (frequency_hz[shown] - reference_hz) * 1e6)
            | {"opacity": 0.2}
        )
    for stage, size in zip(FIT_STAGES, (10, 5), strict=True):
        time_s, frequency_hz, _ = tracks.get(stage)
        if len(time_s):
            marker = {"size": size, "color": _COLOURS[stage]}
            traces.append(_dots(stage, time_s / unit_s, (frequency_hz - reference_hz) * 1e6) | {"marker": marker})
    if len(time_s) > 2 and (decay := -np.polyfit(time_s - time_s[0], frequency_hz - reference_hz, 1)[0]) > 0:
        years = reference_hz / decay / YEAR_S
        caption += f" A line through the coherent fits falls by {decay * 1e9:.5f} nHz/s,"
        caption += f" which is a characteristic time of {years:,.0f} years."
    return _Figure("Spin-down", caption, traces, f"mission time ({unit})", y_title)


def _j2_surface(search: Search) -> _Figure:
    axis_rad = np.linspace(-REGION_RAD, REGION_RAD, 81)
    cost = search.cost(np.stack(np.meshgrid(axis_rad, axis_rad), axis=-1).reshape(-1, 2)).reshape(81, 81)
    to_nhz, to_phz_per_s = 1e9 / (2 * np.pi * search.half_span_s), -1e12 / (np.pi * search.half_span_s**2)
    surface = {
        "type": "contour",
        "x": axis_rad * to_nhz,
        "y": axis_rad * to_phz_per_s,
        "z": np.log10(cost),
        "colorscale": "Blues",
        "ncontours": 24,
        "line": {"width": 0.3},
        "colorbar": {"title": {"text": "log₁₀ J2 (V²)"}},
    }
    x, y = search.path_rad[:, 0] * to_nhz, search.path_rad[:, 1] * to_phz_per_s
    path = {
        "type": "scatter",
        "mode": "lines+markers",
        "name": "simplex",
        "x": x,
        "y": y,
        "marker": {"size": 5, "color": "#e0451f"},
    }
    caption = "The search region at l_max = 25, about its starting point, and each vertex that the simplex tried."
    return _Figure("The J2 surface", caption, [surface, path], "change in C1 at mid-span (nHz)", "change in C2 (pHz/s)")


def _write(path: Path, name: str, notes: list[str], latest: list[Estimate], figures: list[_Figure]) -> None:
    from plotly.graph_objects import Figure
    from plotly.io import to_html
    from plotly.offline import get_plotlyjs

    rows = [("stage", "time (s)", "frequency (Hz)", "±", "decay (nHz/s)", "quality")] + [
        (
            e.stage,
            f"{e.time_s:.2f}",
            earned(e.frequency_hz, e.frequency_sigma_hz),
            small_hz(e.frequency_sigma_hz),
            decay_nhz_per_s(e.decay_rate_hz_per_s, e.decay_rate_sigma_hz_per_s),
            e.reason or "ok",
        )
        for e in latest
    ]
    tags = ["th"] + ["td"] * len(latest)
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script><h1>{escape(name)}</h1>",
        *(f"<p>{escape(note)}</p>" for note in notes),
        f'<div class="table"><table>{table}</table></div>',
    ]
    for figure in (figure for figure in figures if figure.traces):
        layout = {
            "template": "plotly_white",
            "margin": {"l": 70, "r": 20, "t": 30, "b": 50},
            "legend": {"orientation": "h", "y": 1.1, "itemsizing": "constant"},
            "xaxis": {"title": {"text": figure.x_title}},
            "yaxis": {
                "title": {"text": figure.y_title},
                "type": "log" if figure.log_y else "linear",
                "exponentformat": "power",
            },
        }
        plot = to_html(
            Figure(figure.traces, layout),
            {"displaylogo": False},
            include_plotlyjs=False,
            full_html=False,
            default_height=380,
        )
        parts.append(f"<h2>{escape(figure.title)}</h2><p>{escape(figure.caption)}</p>{plot}")
    with replacing(path) as partial:
        partial.write_text("\n".join(parts), encoding="utf-8", errors="replace")
