"""What the estimators should find. For the truth topic, tests and benchmarks."""

import math

import numpy as np

from protocol.instrument import FRAME_HARMONICS, SAMPLE_RATE_HZ
from protocol.messages import FIT_STAGES, Stage
from spacecraft_sim.physics.flux import HARMONICS
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.physics.waveform import Waveform

# The highest harmonic in each stage's mean. snapshot_fit leaves out those past the 25th, which alias.
_HIGHEST_HARMONIC = {"interpolation": FRAME_HARMONICS, "phase_difference": 1, "snapshot_fit": 25}


def true_frequency_hz(waveform: Waveform, stage: Stage, time_s: float) -> float:
    """f_z for the fits. Otherwise the harmonics' instantaneous frequencies, averaged with weights n²|H_n|²."""
    if stage in FIT_STAGES:
        return waveform.rotor.rigid_equivalent(time_s).frequency_hz
    local = waveform.near(time_s * SAMPLE_RATE_HZ)
    used = _HIGHEST_HARMONIC[stage] >= HARMONICS
    n, (value, slope) = HARMONICS[used], local.taylor_v[:2, used]
    swing_rad_per_s = np.sum(n * (slope * value.conj()).imag) / np.sum(n**2 * np.abs(value) ** 2)
    return local.frequency_hz + float(swing_rad_per_s) / (2 * math.pi)


def rates_per_s(rotor: Rotor, time_s: float) -> tuple[float, float, float]:
    """The rates of f_z, f_p and γ_min over the next polhode period, which averages out the damping's ripple."""
    now = rotor.rigid_equivalent(time_s)
    period_s = 1 / now.polhode_frequency_hz
    later = rotor.rigid_equivalent(time_s + period_s)
    return (
        (later.frequency_hz - now.frequency_hz) / period_s,
        (later.polhode_frequency_hz - now.polhode_frequency_hz) / period_s,
        (later.gamma_min_rad - now.gamma_min_rad) / period_s,
    )
