"""Inputs made from formulas and not by the simulator, so that the right answers are known exactly."""

import numpy as np

from ground_station.estimators.results import Lock
from ground_station.estimators.series import Series
from protocol.instrument import BIN_HZ, COUNTS_PER_VOLT, window_weights
from protocol.packets import Frame, Snapshot

RUN = "0" * 16
SPIN_HZ = 80.63  # about one bin from the line at 80 Hz
NOISE_V = 1e-3
# Not a multiple of the lines' 220 samples, so that a line's phase differs from one stretch to the next.
STEP_SAMPLES = 22_013

PERIOD_S = 3333.3
TRUE_LOCK = Lock(70.123456789, 2e-10, 1 / PERIOD_S)


def stretch_times_s(count):
    return (STEP_SAMPLES * np.arange(count)[:, None] + np.arange(4096)) / 2200


def volts_of(turns, time_s, noise_v=NOISE_V):
    """Harmonics 1, 3 and 5 of 2/n volts and phase 0, the calibration tone and noise."""
    signal_v = sum(2 / n * np.cos(2 * np.pi * n * turns) for n in (1, 3, 5)) + 0.1 * np.cos(2 * np.pi * 110 * time_s)
    return signal_v + noise_v * np.random.default_rng(0).standard_normal(time_s.shape)


def steady_volts(count, noise_v=NOISE_V):
    time_s = stretch_times_s(count)
    return volts_of(SPIN_HZ * time_s, time_s, noise_v)


def true_amplitudes_v(time_s):
    n = np.array([1, 3, 5])
    return 2 / n * np.exp(2j * np.pi * SPIN_HZ * np.outer(time_s, n))


def centres_of(frequency_hz):
    return (*(round(n * frequency_hz / BIN_HZ) for n in range(1, 6)), 205)


def bins_of(centres):
    return np.array([0, *(centre + step for centre in centres for step in (-1, 0, 1))], np.uint16)


def _header(index):
    return {"run": RUN, "gyro": 1, "index": index, "start_sample": STEP_SAMPLES * index}


def frames_of(volts, window="hann"):
    bins = bins_of(centres_of(SPIN_HZ))
    values = np.fft.rfft(volts * window_weights(window))[:, bins].astype(np.complex64)
    return [Frame(**_header(index), window=window, bins=bins, values=row) for index, row in enumerate(values)]


def snapshots_of(volts):
    counts = np.rint(volts * COUNTS_PER_VOLT).astype(np.int16)
    return [Snapshot(**_header(index), counts=row) for index, row in enumerate(counts)]


def times_s(hours, seen_part=0.4):
    """Every 10 s through the first part of each orbit, ending at 0."""
    time_s = np.arange(0, hours * 3600, 10.0)
    time_s = time_s[time_s % 5850 < seen_part * 5850]
    return time_s - time_s[-1]


def series_of(time_s, lock=TRUE_LOCK, mean_offset=0.1, noise_v=1e-5):
    """Harmonics 1, 3 and 5, each a carrier at n·f_z and a sideband n·f_p above it with `mean_offset` of the power."""
    random, each = np.random.default_rng(0), []
    polhode, ones = np.exp(2j * np.pi * lock.polhode_frequency_hz * time_s), np.ones(len(time_s))
    for n in (1, 3, 5):
        waveform_v = (np.sqrt(1 - mean_offset) + np.sqrt(mean_offset) * polhode**n) / n
        value_v = waveform_v * np.exp(2j * np.pi * n * (lock.turns(time_s) % 1))
        value_v += noise_v * random.standard_normal(2 * len(time_s)).view(complex)
        each.append(
            Series(
                n=n,
                time_s=time_s,
                value_v=value_v,
                variance_v2=2 * noise_v**2 * ones,
                frequency_hz=lock.frequency_hz * ones,
                mean_square_s2=0 * ones,
                lines_v=np.zeros((1, len(time_s)), complex),
            )
        )
    return each


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))
