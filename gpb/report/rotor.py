"""The figures of the rotor itself: its flux, its polhode and its scale factor."""

import numpy as np

from gpb.display.rotor import flux_line, polhode_line
from gpb.report.traces import Figure, line
from ground_station.estimators.polhode import RigidPolhode
from protocol.messages import FluxMap, MeasuredPolhode

_LAP = np.linspace(0, 1, 181)  # one polhode cycle, in steps of 2°


def rotor_figures(polhode: MeasuredPolhode, flux: FluxMap) -> list[Figure]:
    if polhode.q2 is None or polhode.gamma_min_rad is None or not flux.volts:
        return []
    return [_path(polhode, RigidPolhode(polhode.q2, polhode.gamma_min_rad)), _map(flux), _scale_factor(flux)]


def _path(polhode: MeasuredPolhode, shape: RigidPolhode) -> Figure:
    gamma_rad, angle_rad, _ = shape.angles(np.append(_LAP, (polhode.phase_cycles or 0) + np.array([0, 0.5])))
    place_deg = np.degrees(gamma_rad) * np.exp(1j * angle_rad)
    lap, now = np.split(place_deg, [len(_LAP)])
    ends = {"type": "scatter", "mode": "markers", "x": now.real, "y": now.imag, "marker": {"size": 9}}
    traces = [line(lap.real, lap.imag), ends | {"name": "at the end of the data, one of these two"}]
    caption = f"The angular momentum circles the rotor's I3 axis. Measured {polhode_line(polhode)}."
    return Figure("The polhode", caption, traces, "toward I1 (°)", "toward I2 (°)", same_scales=True)


def _map(flux: FluxMap) -> Figure:
    heatmap = {
        "type": "heatmap",
        "x": np.degrees(flux.longitude_rad),
        "y": np.degrees(flux.latitude_rad),
        "z": flux.volts,
        "customdata": flux.sigma_volts,
        "hovertemplate": "%{x:.0f}°, %{y:.1f}°: %{z:.4f} ± %{customdata:.4f} V<extra></extra>",
        "zmid": 0,
        "zsmooth": "best",
        "colorscale": "RdBu",
        "colorbar": {"title": {"text": "V"}},
    }
    caption = (
        "The signal when the loop's normal points at each place on the rotor. Its sign cannot be known, and the loop"
        " never sees the rotor outside this band."
    )
    return Figure("The trapped flux", caption, [heatmap], "longitude from I1 (°)", "latitude (°)")


def _scale_factor(flux: FluxMap) -> Figure:
    track = flux.scale_factor
    hours, slope, sigma = (
        np.array(track.time_s) / 3600,
        np.array(track.volts_per_rad),
        np.array(track.sigma_volts_per_rad),
    )
    outline = line(np.concatenate([hours, hours[::-1]]), np.concatenate([slope + 2 * sigma, (slope - 2 * sigma)[::-1]]))
    band = outline | {
        "fill": "toself",
        "fillcolor": "rgba(23, 105, 194, 0.2)",
        "line": {"width": 0},
        "hoverinfo": "skip",
    }
    caption = f"What the flux adds to the readout's scale factor, with a band of two sigmas. The {flux_line(flux)}."
    return Figure("The scale factor", caption, [band, line(hours, slope)], "mission time (h)", "scale factor (V/rad)")
