"""Stage 2: the first harmonic's frequency from its phase in two frames 10 s apart."""

import numpy as np

from ground_station.estimators.results import Points, doubts
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import BIN_HZ, FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Ints

PHASE_JUMP = "the phase jumped between two frames"
_FADED_V = 0.3  # in the usual noise, the error passes 2 µHz here


def pair_starts(frames: Harmonics) -> Ints:
    """The rows whose next row is the frame after them."""
    gaps = np.diff(frames.start_sample)
    return np.flatnonzero(np.abs(gaps - FRAME_INTERVAL_SAMPLES) < FRAME_INTERVAL_SAMPLES // 2)


def phase_difference(frames: Harmonics, first: Ints) -> Points:
    """f = (Δφ/2π + K)/Δt for the pairs (first, first + 1). Interpolation supplies K, the whole turns."""
    pair = np.stack([first, first + 1])
    interval_s = np.diff(frames.start_sample[pair], axis=0)[0] / SAMPLE_RATE_HZ
    amplitude = frames.amplitude_v[pair, 0]
    power = np.abs(amplitude) ** 2 + 1e-30
    expected_hz = frames.mean_frequency_hz[pair].mean(axis=0)
    before, after = amplitude[0], amplitude[1] * np.exp(-2j * np.pi * expected_hz * interval_s)
    turned_rad = np.angle(after * before.conj())
    # Near a fade H_1 moves along a straight line, not an arc. This is then the rate at the middle of the
    # pair, and elsewhere it is the same angle.
    middle_rad = 4 * (after * before.conj()).imag / (np.abs(after + before) ** 2 + 1e-30)
    frequency_hz = expected_hz + np.where(np.abs(turned_rad) < 1, middle_rad, turned_rad) / (2 * np.pi * interval_s)

    # A line's error is the same in both frames, so only its turn against the tone counts.
    line = frames.line_phasor[pair, 0] * amplitude.conj() / power
    variance_rad2 = np.sum(frames.variance_v2[pair, 0] / power, axis=0)
    variance_rad2 += frames.line_variance_v2[first + 1, 0] * np.abs(line[1] - line[0]) ** 2
    sigma_hz = np.sqrt(variance_rad2) / (2 * np.pi * interval_s)

    own_hz, own_sigma_hz = (frames.frequency_hz[pair, 0], np.sqrt(frames.frequency_variance_hz2[pair, 0].sum(0)))
    # Between the frames the frequency may do as much again as it did across them.
    allowed_hz = 6 * own_sigma_hz + np.abs(own_hz[1] - own_hz[0]) + 100e-6
    jumped = np.abs(frequency_hz - own_hz.mean(axis=0)) > allowed_hz
    weaker = (np.abs(frames.amplitude_v[pair]).argmax(axis=2) > 0).any(axis=0)
    faded = weaker & (power.min(axis=0) < _FADED_V**2)

    single = doubts(frames)
    reasons = [
        single[row] or single[row + 1] or ("the first harmonic has faded" if fade else PHASE_JUMP if jump else None)
        for row, fade, jump in zip(first.tolist(), faded.tolist(), jumped.tolist(), strict=True)
    ]
    sigma_hz = np.where(jumped, np.hypot(sigma_hz, frequency_hz - own_hz.mean(axis=0)), sigma_hz)
    sigma_hz = np.where(frames.has_tone[pair].all(axis=0), sigma_hz, BIN_HZ)
    return Points(frames.time_s[pair].mean(axis=0), frequency_hz, sigma_hz, reasons)
