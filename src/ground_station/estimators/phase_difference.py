"""Stage 2: the first harmonic's frequency from its phase in two frames 10 s apart."""

import numpy as np

from ground_station.estimators.harmonics import Harmonics
from ground_station.estimators.results import Points, doubts
from protocol.instrument import BIN_HZ, FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Ints

PHASE_JUMP = "the phase jumped between two frames"
_PAPER_SIGMA_HZ = 5e-6


def pair_starts(frames: Harmonics) -> Ints:
    """The rows whose next row is the frame after them."""
    gaps = np.diff(frames.start_sample)
    return np.flatnonzero(np.abs(gaps - FRAME_INTERVAL_SAMPLES) < FRAME_INTERVAL_SAMPLES // 2)


def phase_difference(frames: Harmonics, first: Ints) -> Points:
    """f = (Δφ/2π + K)/Δt for the pairs (first, first + 1). K, the whole turns, comes from interpolation."""
    pair = np.stack([first, first + 1])
    interval_s = np.diff(frames.start_sample[pair], axis=0)[0] / SAMPLE_RATE_HZ
    amplitude = frames.amplitude_v[pair, 0]
    power = np.abs(amplitude) ** 2 + 1e-30
    turns = np.angle(amplitude[1] * amplitude[0].conj()) / (2 * np.pi)
    expected_turns = frames.mean_frequency_hz[pair].mean(axis=0) * interval_s
    frequency_hz = (turns + np.rint(expected_turns - turns)) / interval_s

    # A line's error is the same in both frames, so only its turn against the tone counts.
    line = frames.line_phasor[pair, 0] * amplitude.conj() / power
    variance_rad2 = np.sum(frames.variance_v2[pair, 0] / power, axis=0)
    variance_rad2 += frames.line_variance_v2[first + 1, 0] * np.abs(line[1] - line[0]) ** 2
    sigma_hz = np.sqrt(variance_rad2) / (2 * np.pi * interval_s)

    own_hz, own_sigma_hz = frames.frequency_hz[pair, 0], np.sqrt(frames.frequency_variance_hz2[pair, 0].sum(0))
    # Between the frames the frequency may do as much again as it did across them.
    allowed_hz = 6 * own_sigma_hz + np.abs(own_hz[1] - own_hz[0]) + 100e-6
    jumped = np.abs(frequency_hz - own_hz.mean(axis=0)) > allowed_hz
    weaker = (np.abs(frames.amplitude_v[pair]).argmax(axis=2) > 0).any(axis=0)
    faded = weaker & (jumped | (sigma_hz > _PAPER_SIGMA_HZ))

    single = doubts(frames)
    reasons = [
        single[row] or single[row + 1] or ("the first harmonic has faded" if fade else PHASE_JUMP if jump else None)
        for row, fade, jump in zip(first.tolist(), faded.tolist(), jumped.tolist(), strict=True)
    ]
    sigma_hz = np.where(jumped, np.hypot(sigma_hz, frequency_hz - own_hz.mean(axis=0)), sigma_hz)
    sigma_hz = np.where(frames.has_tone[pair].all(axis=0), sigma_hz, BIN_HZ)
    return Points(frames.time_s[pair].mean(axis=0), frequency_hz, sigma_hz, reasons)
