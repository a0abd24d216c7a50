"""Spectra for display."""

import numpy as np

from protocol.instrument import Floats, window_weights

_MAX_POINTS = 4096  # more than a chart has pixels across


def amplitude_spectrum(samples: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Return frequency and amplitude under a Hann window. A long spectrum keeps the tallest of each group of bins."""
    windowed, is_iq = samples * window_weights("hann", len(samples)), np.iscomplexobj(samples)
    amplitude = np.abs(np.fft.fftshift(np.fft.fft(windowed)) / 2 if is_iq else np.fft.rfft(windowed)) * 4 / len(samples)
    firsts = np.arange(0, len(amplitude), len(amplitude) // _MAX_POINTS + 1)
    return (firsts - (len(samples) // 2 if is_iq else 0)) * rate_hz / len(samples), np.maximum.reduceat(
        amplitude, firsts
    )
