"""Stage 2: the first harmonic's frequency from its phase in two frames 10 s apart."""

import numpy as np

from ground_station.estimators.numerics import power_v2
from ground_station.estimators.results import Points, doubts
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import BIN_HZ, FRAME_INTERVAL_SAMPLES, SAMPLE_RATE_HZ, Bools, Complexes, Floats, Ints

PHASE_JUMP = "the phase jumped between two frames"
_FADED = "the first harmonic has faded"
_UNCOUNTED = "the frames are too noisy to count the turns between them"
_FADED_V = 0.3  # in the usual noise, the error passes 2 µHz here
_STRAIGHT_RAD = 1.0  # the straight-line rate 2 tan(Δφ/2) is 9% over the angle here, and diverges at π
_TURN_SIGMAS = 5  # of the frequency that counts the turns must fit in half a turn
_BEND_SIGMAS = 3  # the detection threshold for curvature; noise passes it in three pairs of a thousand
# A pair has a phase step if it differs from its two frames' own frequencies by more than the sum of these.
_JUMP_SIGMAS = 6  # noise never reaches it
_JUMP_FLOOR_HZ = 100e-6  # room for the polhode's swing between the frames


def pair_starts(start_samples: Ints) -> Ints:
    """Return the rows whose next row is the frame after them."""
    gaps = np.diff(start_samples)
    return np.flatnonzero(np.abs(gaps - FRAME_INTERVAL_SAMPLES) < FRAME_INTERVAL_SAMPLES // 2)


def counted_frequency_hz(before_v: Complexes, after_v: Complexes, interval_s: Floats, expected_hz: Floats) -> Floats:
    """Return f = (Δφ/2π + K)/Δt (paper, eq. 13).

    Δφ is measured from the turn that `expected_hz` gives, which supplies K, the whole turns (paper, eq. 14).
    It is taken from the rate at the middle of the chord that joins the two amplitudes, since near a fade H_1 moves
    along that chord, not an arc. Elsewhere the result is the angle between the two.
    """
    after_v = after_v * np.exp(-2j * np.pi * expected_hz * interval_s)
    product_v2 = after_v * before_v.conj()
    angle_rad, middle_rad = np.angle(product_v2), 4 * product_v2.imag / power_v2(after_v + before_v)
    turned_rad = np.where(np.abs(angle_rad) < _STRAIGHT_RAD, middle_rad, angle_rad)
    return expected_hz + turned_rad / (2 * np.pi * interval_s)


def phase_difference(frames: Harmonics, first: Ints) -> Points:
    """Estimate the frequency of the pairs (first, first + 1), with the turns that interpolation expects."""
    pair = np.stack([first, first + 1])
    interval_s = np.diff(frames.start_sample[pair], axis=0)[0] / SAMPLE_RATE_HZ
    before_v, after_v = frames.amplitude_v[pair, 0]
    frequency_hz = counted_frequency_hz(before_v, after_v, interval_s, frames.mean_frequency_hz[pair].mean(axis=0))
    disagreement_hz = frequency_hz - frames.frequency_hz[pair, 0].mean(axis=0)
    from_noise_hz2 = _turn_variance_rad2(frames, pair) / (2 * np.pi * interval_s) ** 2
    sigma_hz = np.sqrt(from_noise_hz2 + _bending_hz2(frames, pair, disagreement_hz))
    uncounted = _TURN_SIGMAS * np.sqrt(frames.mean_variance_hz2[pair].sum(axis=0)) / 2 > 1 / (2 * interval_s)
    sigma_hz = np.where(uncounted, np.hypot(sigma_hz, 1 / interval_s), sigma_hz)
    jumped = np.abs(disagreement_hz) > _allowed_disagreement_hz(frames, pair)
    sigma_hz = np.where(jumped, np.hypot(sigma_hz, disagreement_hz), sigma_hz)
    sigma_hz = np.where(frames.has_tone[pair].all(axis=0), sigma_hz, BIN_HZ)

    single = doubts(frames)
    of_pairs = np.select([_faded(frames, pair), uncounted, jumped], [_FADED, _UNCOUNTED, PHASE_JUMP], "").tolist()
    reasons = [single[row] or single[row + 1] or own or None for row, own in zip(first.tolist(), of_pairs, strict=True)]
    return Points(frames.time_s[pair].mean(axis=0), frequency_hz, sigma_hz, reasons)


def _turn_variance_rad2(frames: Harmonics, pair: Ints) -> Floats:
    amplitude_v = frames.amplitude_v[pair, 0]
    power = power_v2(amplitude_v)
    from_noise = np.sum(frames.variance_v2[pair, 0] / power, axis=0)
    # A line's error is the same in both frames, so only its turn against the tone counts.
    line_v = np.sqrt(frames.worst_line_variance_v2[pair, 0]) * frames.line_phasor[pair, 0]
    line_rad = line_v * amplitude_v.conj() / power
    return np.asarray(from_noise + np.abs(line_rad[1] - line_rad[0]) ** 2)


def _bending_hz2(frames: Harmonics, pair: Ints, disagreement_hz: Floats) -> Floats:
    """Return the variance that the phase's curvature adds to each pair's frequency.

    The pair's mean rate misses the rate at its middle by half of what it misses the ends' mean by. That is noisy, so
    where earlier frames show the curvature more finely, it counts only beyond its noise.
    """
    noise_hz2 = frames.frequency_variance_hz2[pair, 0].sum(axis=0) / 4
    earlier_hz2 = frames.bending_variance_hz2[pair[1]]
    beyond_noise_hz2 = np.maximum(disagreement_hz**2 - _BEND_SIGMAS**2 * noise_hz2, 0)
    alone_hz2 = (disagreement_hz**2 + noise_hz2) / 4
    return np.asarray(np.where(np.isnan(earlier_hz2), alone_hz2, earlier_hz2 + beyond_noise_hz2 / 4))


def _allowed_disagreement_hz(frames: Harmonics, pair: Ints) -> Floats:
    own_hz, own_sigma_hz = frames.frequency_hz[pair, 0], np.sqrt(frames.frequency_variance_hz2[pair, 0].sum(0))
    # Between the frames the frequency may do as much again as it did across them.
    return np.asarray(_JUMP_SIGMAS * own_sigma_hz + np.abs(own_hz[1] - own_hz[0]) + _JUMP_FLOOR_HZ)


def _faded(frames: Harmonics, pair: Ints) -> Bools:
    """Say whether the first harmonic is small, and smaller than another. A signal weak throughout has not faded."""
    size_v = np.abs(frames.amplitude_v[pair])
    return np.asarray((size_v.argmax(axis=2) > 0).any(axis=0) & (size_v[:, :, 0].min(axis=0) < _FADED_V))
