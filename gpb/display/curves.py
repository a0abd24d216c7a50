"""The curves that the report and the dashboard both draw, in the units of their axes."""

from typing import Any

import numpy as np

from protocol.instrument import Floats, window_weights
from protocol.messages import FluxMap

_MAX_POINTS = 4096  # more than a chart has pixels across
_LAP_RAD = np.linspace(0, 2 * np.pi, 121)  # one polhode cycle, in steps of 3°


def waveform(samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Return time in milliseconds, and the signal's real part."""
    return np.arange(len(samples)) / rate_hz * 1e3, samples.real


def amplitude_spectrum(samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Return frequency and amplitude under a Hann window. A long spectrum keeps the tallest of each group of bins."""
    windowed, is_iq = samples * window_weights("hann", len(samples)), np.iscomplexobj(samples)
    amplitude = np.abs(np.fft.fftshift(np.fft.fft(windowed)) / 2 if is_iq else np.fft.rfft(windowed)) * 4 / len(samples)
    firsts = np.arange(0, len(amplitude), len(amplitude) // _MAX_POINTS + 1)
    frequency_hz = (firsts - (len(samples) // 2 if is_iq else 0)) * rate_hz / len(samples)
    return frequency_hz, np.maximum.reduceat(amplitude, firsts)


def polhode_path(q2: float, gamma_min_rad: float, angle_rad: Floats = _LAP_RAD) -> dict[str, Floats]:
    """Return x and y in degrees at each φ_p. At constant energy, sin²γ (1 − Q² sin²φ_p) = sin²γ_min."""
    gamma_deg = np.degrees(np.arcsin(np.sin(gamma_min_rad) / np.sqrt(1 - q2 * np.sin(angle_rad) ** 2)))
    return {"x": gamma_deg * np.cos(angle_rad), "y": gamma_deg * np.sin(angle_rad)}


def flux_heatmap(flux: FluxMap) -> dict[str, Any]:
    """Return the plotly trace of the flux against longitude and latitude, in degrees."""
    grid = {"x": np.degrees(flux.longitude_rad), "y": np.degrees(flux.latitude_rad), "z": flux.volts}
    return grid | {"type": "heatmap", "zmid": 0, "zsmooth": "best", "colorscale": "RdBu"}
