"""The columns of one stretch's linear model: the harmonics, the calibration tone, the offset and the 10 Hz lines.

A complex column is stored as a (real, imaginary) pair. τ runs from the middle of the stretch.
"""

import numpy as np

from protocol.instrument import (
    CALIBRATION_HZ,
    LINE_PERIOD_SAMPLES,
    LINE_SPACING_HZ,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    Complexes,
    Floats,
    Ints,
)

# Beyond the paper's 51, odd harmonics still add up to as much as the noise and would inflate the error bars.
ODD = np.arange(1, 100, 2)
EVEN = np.arange(2, 51, 2)  # those among the paper's 51 harmonics
CALIBRATION_TONE = len(ODD) + len(EVEN)  # its place among the tones; the offset follows
TONE_COUNT = CALIBRATION_TONE + 2
ALL_LINES = np.arange(1, LINE_PERIOD_SAMPLES // 2)  # in multiples of 10 Hz, up to half the sample rate
TAU_S = (np.arange(STRETCH_SAMPLES) - MIDDLE_SAMPLE) / SAMPLE_RATE_HZ


def tones(reference_hz: float, tau_s: Floats) -> Complexes:
    """Return e^{−2πiντ} for the odd harmonics, the even ones, the calibration tone and the offset."""
    powers = np.cumprod(np.repeat(np.exp(-2j * np.pi * reference_hz * tau_s)[:, None], ODD[-1], 1), axis=1)
    fixed = np.exp(-2j * np.pi * np.outer(tau_s, [CALIBRATION_HZ, 0]))
    return np.hstack([powers[:, ODD - 1], powers[:, EVEN - 1], fixed])


def design_matrix(reference_hz: float, tau_s: Floats = TAU_S) -> Floats:
    """Return the design matrix: a row for each sample, and columns for the tones, then τ times each odd harmonic."""
    plain = tones(reference_hz, tau_s)
    return np.ascontiguousarray(np.hstack([plain, plain[:, : len(ODD)] * tau_s[:, None]])).view(float)


def nearest_lines(frequency_hz: Floats) -> Ints:
    """Return the line nearest to each frequency, in multiples of 10 Hz."""
    return np.rint(frequency_hz / LINE_SPACING_HZ).astype(np.int64)


def onto_all_lines(samples: Floats) -> Floats:
    """Project each row on each line, with phase zero at the first sample, by a short FFT of the folded row."""
    whole = STRETCH_SAMPLES // LINE_PERIOD_SAMPLES * LINE_PERIOD_SAMPLES
    folded: Floats = samples[:, :whole].reshape(len(samples), -1, LINE_PERIOD_SAMPLES).sum(axis=1)
    folded[:, : STRETCH_SAMPLES - whole] += samples[:, whole:]
    return np.ascontiguousarray(np.fft.rfft(folded)[:, 1:-1]).view(float)


def aliased_hz(frequency_hz: Floats) -> Floats:
    """Return the frequency at which a tone appears once it is sampled."""
    return np.asarray(np.abs(frequency_hz - SAMPLE_RATE_HZ * np.rint(frequency_hz / SAMPLE_RATE_HZ)))


def per_pair(values: Floats) -> Floats:
    """Average the values of each (real, imaginary) pair."""
    return (values[..., 0::2] + values[..., 1::2]) / 2
