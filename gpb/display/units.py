"""Numbers for people."""

import math

_PREFIXES = ((1, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"), (1e-12, "p"))


def format_hz(value_hz: float, *, signed: bool = False) -> str:
    """Format a frequency to two or three figures, with an SI prefix."""
    unit, prefix = next((pair for pair in _PREFIXES if abs(value_hz) >= 0.9995 * pair[0]), _PREFIXES[-1])
    scaled = value_hz / unit
    sign, decimals = "+" if signed else "", 0 if abs(scaled) >= 9.95 else 1
    return f"{scaled:{sign}.{decimals}f} {prefix}Hz"


def to_precision(value: float, sigma: float) -> str:
    """Format a value down to the first figure of its uncertainty, or to the second if the first is a 1."""
    decimals = math.ceil(-math.log10(sigma / 2)) if sigma > 0 else 12
    return f"{value:.{min(max(decimals, 0), 13)}f}"


def decay_nhz_per_s(rate_hz_per_s: float | None, sigma_hz_per_s: float | None) -> str:
    if rate_hz_per_s is None or sigma_hz_per_s is None:
        return ""
    return to_precision(rate_hz_per_s * 1e9, sigma_hz_per_s * 1e9)


def mission_clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"day {minutes // 1440}, {minutes // 60 % 24:02}:{minutes % 60:02}:{seconds:02}"


def duration(time_s: float) -> str:
    if time_s < 120:
        return f"{time_s:.0f} s"
    return f"{time_s / 60:.0f} min" if time_s < 7200 else f"{time_s / 3600:.1f} h"


def seconds(time_s: float, decimals: int = 2) -> str:
    return f"{time_s:.{decimals}f}" if time_s >= 1 or not time_s else f"{time_s:.6g}"
