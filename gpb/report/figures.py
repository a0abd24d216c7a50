"""The figures of a report: the paper's for a recording, and a few for a user's own signal."""

from array import array
from collections import defaultdict

import numpy as np

from gpb.display.curves import amplitude_spectrum, flux_heatmap, polhode_path, waveform
from gpb.display.words import flux_line, polhode_line
from gpb.report.page import Trace, dots, figure, line, marks
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.nelder_mead.fit import Search, SimplexSolution
from ground_station.estimators.nelder_mead.minimum import REGION_RAD
from ground_station.estimators.polhode import RigidPolhode
from ground_station.offline import Analysis
from protocol.instrument import COUNTS_PER_VOLT, DAY_S, SAMPLE_RATE_HZ, YEAR_S, Floats
from protocol.messages import FIT_STAGES, Anomaly, Estimate, FluxMap, MeasuredPolhode, Stage
from protocol.recording import Recording

_DETAIL_S = 8 * 3600  # short enough to show the polhode's swing; the caption says "eight hours"
_HOURS = "mission time (h)"
_MAX_POINTS = 4000  # in one trace; a browser slows down past some tens of thousands on a page


class Tracks:
    """Times and frequencies of the ok estimates, kept compactly since a long file has millions."""

    def __init__(self) -> None:
        self._values: dict[Stage, array[float]] = defaultdict(lambda: array("d"))

    def add(self, estimate: Estimate) -> None:
        if estimate.quality == "ok":
            self._values[estimate.stage].extend((estimate.time_s, estimate.frequency_hz, estimate.frequency_sigma_hz))

    def get(self, stage: Stage, since_s: float = 0) -> Floats:
        """Return three rows, of time, frequency and sigma, thinned to at most `_MAX_POINTS` columns."""
        points = np.array(self._values[stage]).reshape(-1, 3)
        points = points[points[:, 0] >= since_s]
        return points[:: len(points) // _MAX_POINTS + 1].T


def signal_figures(stretch: Floats, rate_hz: float, tracks: Tracks) -> list[str]:
    stages: tuple[Stage, ...] = ("interpolation", "snapshot_fit", "phase_difference")
    points = {stage: tracks.get(stage) for stage in stages}
    frequencies = [dots(stage, t, hz) for stage, (t, hz, _) in points.items()]
    sigmas = [dots(stage, t, sigma) for stage, (t, _, sigma) in points.items()]
    return [
        *_snapshot_figures(stretch, rate_hz, ""),
        figure("The tone", "Estimates of quality ok.", frequencies, "time (s)", "frequency (Hz)"),
        figure("Uncertainty", "One standard deviation.", sigmas, "time (s)", "sigma (Hz)", yaxis_type="log"),
    ]


def recording_figures(recording: Recording, analysis: Analysis, tracks: Tracks, latest: list[Estimate]) -> list[str]:
    figures = []
    if recording.snapshots:
        figures += _snapshot_figures(recording.snapshots[-1].counts / COUNTS_PER_VOLT, SAMPLE_RATE_HZ, " (V)")
    figures += _frequency_figures(tracks, latest, list(analysis.pipeline.anomalies.values()))
    if analysis.polhodes and analysis.flux_maps:
        figures += _rotor_figures(analysis.polhodes[-1], analysis.flux_maps[-1])
    for solution in map(analysis.pipeline.solutions.done.get, FIT_STAGES):
        if isinstance(solution, SimplexSolution) and solution.search:
            figures.append(_j2_surface(solution.search))
        elif isinstance(solution, CoherentSolution):
            figures += _residual_figures(solution)
    return figures


def _snapshot_figures(samples: Floats, rate_hz: float, unit: str) -> list[str]:
    wave = line(*waveform(samples[: max(len(samples) // 16, 64)], rate_hz))
    spectrum, caption = line(*amplitude_spectrum(samples, rate_hz)), "The whole stretch, under a Hann window."
    return [
        figure("A snapshot", "The start of one stretch of raw samples.", [wave], "time (ms)", f"signal{unit}"),
        figure("Its spectrum", caption, [spectrum], "frequency (Hz)", f"amplitude{unit}", yaxis_type="log"),
    ]


def _frequency_figures(tracks: Tracks, latest: list[Estimate], anomalies: list[Anomaly]) -> list[str]:
    end_s = max(estimate.time_s for estimate in latest)
    reference_hz = round(min(latest, key=lambda estimate: estimate.frequency_sigma_hz).frequency_hz, 4)
    offset = f"frequency − {reference_hz:.4f} Hz (µHz)"

    def last(span_s: float, *stages: Stage) -> list[Trace]:
        points = {stage: tracks.get(stage, end_s - span_s) for stage in stages}
        return [dots(stage, t / 3600, (hz - reference_hz) * 1e6) for stage, (t, hz, _) in points.items() if len(t)]

    swing = (
        "The last eight hours. The swing is the polhode. Interpolation averages harmonics 1, 3 and 5, and phase"
        " differencing follows the first alone, so they swing differently."
    )
    kinds = "The last day, from two independent kinds of data. A snapshot averages harmonics up to the 25th."
    from_frames = last(_DETAIL_S, "interpolation", "phase_difference")
    return [
        figure("Interpolation against phase differencing", swing, from_frames, _HOURS, offset),
        figure("Frames against snapshots", kinds, last(DAY_S, "phase_difference", "snapshot_fit"), _HOURS, offset),
        _spin_down(tracks, reference_hz, offset, end_s, anomalies),
    ]


def _spin_down(tracks: Tracks, reference_hz: float, y_title: str, end_s: float, anomalies: list[Anomaly]) -> str:
    unit_s, unit = (DAY_S, "days") if end_s > 3 * DAY_S else (3600, "h")
    caption = "Each fit over its sliding day. The polhode's swing above is left out, since it would hide the slope."
    fits = {stage: tracks.get(stage) for stage in FIT_STAGES}
    traces = [
        dots(stage, t / unit_s, (hz - reference_hz) * 1e6, size=10 / place)  # smaller, so as to hide none before
        for place, (stage, (t, hz, _)) in enumerate(fits.items(), 1)
        if len(t)
    ]
    time_s, frequency_hz, _ = fits["coherent"]
    if len(time_s) > 2 and (decay := -np.polyfit(time_s - time_s[0], frequency_hz - reference_hz, 1)[0]) > 0:
        years = reference_hz / decay / YEAR_S
        caption += f" A line through the coherent fits falls by {decay * 1e9:.5f} nHz/s,"
        caption += f" which is a characteristic time of {years:,.0f} years."
        if any(one.kind in ("frequency_step", "decay_step") and not one.withdrawn for one in anomalies):
            caption += " The steps tilt that line; the table has the decay without them."
    return figure("Spin-down", caption, traces, f"mission time ({unit})", y_title)


def _rotor_figures(polhode: MeasuredPolhode, flux: FluxMap) -> list[str]:
    q2, gamma_min_rad = polhode.q2, polhode.gamma_min_rad
    if q2 is None or gamma_min_rad is None or not flux.volts:
        return []
    _, ends_rad, _ = RigidPolhode(q2, gamma_min_rad).angles((polhode.phase_cycles or 0) + np.array([0, 0.5]))
    ends: Trace = {"mode": "markers", "marker": {"size": 9}, "name": "at the end of the data, one of these two"}
    traces = [line(**polhode_path(q2, gamma_min_rad)), ends | polhode_path(q2, gamma_min_rad, ends_rad)]
    caption = f"The angular momentum circles the rotor's I3 axis. Measured {polhode_line(polhode)}."
    path = figure("The polhode", caption, traces, "toward I1 (°)", "toward I2 (°)", yaxis_scaleanchor="x")
    return [path, _flux_map(flux), _scale_factor(flux)]


def _flux_map(flux: FluxMap) -> str:
    heatmap = flux_heatmap(flux) | {
        "customdata": flux.sigma_volts,
        "hovertemplate": "%{x:.0f}°, %{y:.1f}°: %{z:.4f} ± %{customdata:.4f} V<extra></extra>",
        "colorbar": {"title": {"text": "V"}},
    }
    caption = (
        "The signal when the loop's normal points at each place on the rotor. Its sign cannot be known, and the loop"
        " never sees the rotor outside this band."
    )
    return figure("The trapped flux", caption, [heatmap], "longitude from I1 (°)", "latitude (°)")


def _scale_factor(flux: FluxMap) -> str:
    track = flux.scale_factor
    hours, slope, sigma = np.array([np.divide(track.time_s, 3600), track.volts_per_rad, track.sigma_volts_per_rad])
    band = line(np.concatenate([hours, hours[::-1]]), np.concatenate([slope + 2 * sigma, (slope - 2 * sigma)[::-1]]))
    band |= {"fill": "toself", "fillcolor": "rgba(23, 105, 194, 0.2)", "line": {"width": 0}, "hoverinfo": "skip"}
    caption = f"What the flux adds to the readout's scale factor, with a band of two sigmas. The {flux_line(flux)}."
    return figure("The scale factor", caption, [band, line(hours, slope)], _HOURS, "scale factor (V/rad)")


def _j2_surface(search: Search) -> str:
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
    path: Trace = {"mode": "lines+markers", "name": "simplex", "marker": {"size": 5, "color": "#e0451f"}}
    path |= {"x": search.path_rad[:, 0] * to_nhz, "y": search.path_rad[:, 1] * to_phz_per_s}
    caption = "The search region at l_max = 25, about its starting point, and each vertex that the simplex tried."
    return figure("The J2 surface", caption, [surface, path], "change in C1 at mid-span (nHz)", "change in C2 (pHz/s)")


def _residual_figures(solution: CoherentSolution) -> list[str]:
    if not (residuals := solution.residuals):
        return []
    hours, changes = residuals.time_s / 3600, solution.timing.changes if solution.timing else []
    steps = marks([(change.earliest_s / 3600, change.latest_s / 3600, change.kind) for change in changes])

    def marked(title: str, caption: str, values: Floats, y_title: str) -> str:
        return figure(title, caption, [dots("coherent", hours, values)], _HOURS, y_title, showlegend=False, **steps)

    caption = "Each stretch's phase, less that of the present frequency and decay. A step is a jump, a kink or a bend."
    figures = [marked("Timing residuals", caption, residuals.timing_cycles * 1e6, "phase (µcycles)")]
    if residuals.steps_cycles.any():
        caption = "The same with the steps taken out. What is left is the clock, torque and noise."
        wander = residuals.timing_cycles - residuals.steps_cycles
        figures.append(marked("Without the steps", caption, wander * 1e6, "phase (µcycles)"))
    figures.append(marked("Gain", "Each stretch's gain, against the present one.", residuals.gain * 100, "gain (%)"))
    traces = [
        dots("phase_difference", hours, residuals.first_harmonic_v.real * 1e6) | {"name": "real"},
        dots("snapshot_fit", hours, residuals.first_harmonic_v.imag * 1e6) | {"name": "imaginary"},
    ]
    caption = "What the coherent fit leaves of the first harmonic. A good fit leaves only noise."
    return [*figures, figure("Residuals", caption, traces, _HOURS, "residual (µV)")]
