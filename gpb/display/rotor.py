"""The measured polhode and flux in words."""

import math

import numpy as np

from gpb.display.units import to_precision
from protocol.messages import FluxMap, MeasuredPolhode

_DEGREES = math.degrees(1)  # in a radian


def polhode_line(polhode: MeasuredPolhode) -> str:
    terms = [
        f"{name} {to_precision(value * scale, sigma * scale)} ± {to_precision(sigma * scale, sigma * scale)}{unit}"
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
    return float(
        np.linalg.norm(flux.scale_factor.sigma_volts_per_rad) / np.linalg.norm(flux.scale_factor.volts_per_rad)
    )


def _line(subject: str, terms: list[str], reason: str | None) -> str:
    return f"{subject}{f' (provisional: {reason})' if reason else ''}{': ' if terms else ''}{', '.join(terms)}"
