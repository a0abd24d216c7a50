"""What the estimators should find. For the truth topic, tests and benchmarks."""

import math

import numpy as np

from protocol.instrument import FRAME_HARMONICS, FRAME_INTERVAL_S, SAMPLE_RATE_HZ, Floats
from protocol.messages import FIT_STAGES, STAGE_KINDS, Stage
from spacecraft_sim.physics.flux import HARMONICS
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.physics.waveform import STRETCH_S, Waveform, low_pass

# The highest harmonic in a stage's mean. Those past the 25th alias, and phase_difference takes the first alone.
_HIGHEST_HARMONIC = {"frame": FRAME_HARMONICS, "snapshot": 25}
_LAP_POINTS = 512  # about two for each degree of the flux pattern that matters


def true_frequency_hz(waveform: Waveform, stage: Stage, time_s: float) -> float:
    """Return the frequency that a stage measures, free of noise.

    That is f_z for the fits, and otherwise the harmonics' instantaneous frequencies averaged with weights n²|H_n|².
    """
    if stage in FIT_STAGES:
        return waveform.history.frequency_hz(time_s)
    local = waveform.near(time_s * SAMPLE_RATE_HZ, FRAME_INTERVAL_S if stage == "phase_difference" else STRETCH_S)
    used = (1 if stage == "phase_difference" else _HIGHEST_HARMONIC[STAGE_KINDS[stage]]) >= HARMONICS
    n, (value, slope) = HARMONICS[used], local.taylor_v[:2, used]
    swing_rad_per_s = np.sum(n * (slope * value.conj()).imag) / np.sum(n**2 * np.abs(value) ** 2)
    return local.frequency_hz + float(swing_rad_per_s) / (2 * math.pi)


def true_decay_rate_hz_per_s(waveform: Waveform, time_s: float) -> float:
    """Return the rate at which f_z falls, with the decay steps so far. The torque's walk has no rate."""
    return waveform.history.epoch_at(time_s).decay_hz_per_s - rates_per_s(waveform.rotor, time_s)[0]


def waveform_change(waveform: Waveform, index: int) -> float:
    """Return the rms change that event `index` makes to the filtered waveform, over its rms, in the next lap."""
    before, after = waveform.history.epoch_after(index), waveform.history.epoch_after(index + 1)
    period_s = 1 / waveform.rotor.rigid_equivalent(after.start_s).polhode_frequency_hz
    lap = waveform.rotor.attitude(after.start_s + period_s * np.arange(_LAP_POINTS) / _LAP_POINTS)
    response = low_pass(HARMONICS.astype(float) * waveform.seen_hz(round(after.start_s * SAMPLE_RATE_HZ)))
    old, new = (
        response * waveform.fluxons_after(epoch.flux_moves).harmonics(lap.gamma_rad, lap.polhode_angle_rad)
        for epoch in (before, after)
    )
    return float(np.linalg.norm(new - old) / np.linalg.norm(old))


def scale_factor(waveform: Waveform, time_s: Floats) -> Floats:
    """Return the trapped flux's scale factor at each time, in V/rad, before the readout's gain."""
    gamma_rad, polhode_angle_rad, _ = waveform.rotor.attitude(time_s)
    moves = [waveform.history.epoch_at(at_s).flux_moves for at_s in time_s.tolist()]
    slope = np.empty(len(time_s))
    for made in dict.fromkeys(moves):
        rows = np.array([theirs == made for theirs in moves])
        slope[rows] = waveform.fluxons_after(made).mean_slope(gamma_rad[rows], polhode_angle_rad[rows])
    return waveform.scale_v * slope


def rates_per_s(rotor: Rotor, time_s: float) -> tuple[float, float, float]:
    """Return the rates of f_z, f_p and γ_min over the next polhode period, which averages out the damping's ripple."""
    now = rotor.rigid_equivalent(time_s)
    period_s = 1 / now.polhode_frequency_hz
    later = rotor.rigid_equivalent(time_s + period_s)
    return (
        (later.frequency_hz - now.frequency_hz) / period_s,
        (later.polhode_frequency_hz - now.polhode_frequency_hz) / period_s,
        (later.gamma_min_rad - now.gamma_min_rad) / period_s,
    )
