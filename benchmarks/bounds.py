"""Cramér–Rao bounds for the data that the ground receives, from the simulator's true signal.

Each bound takes white noise only, and each tone alone in its bins. For the fits, the shape of the waveform is
taken as known, and only the spin's phase, frequency and decay and the polhode's phase and frequency are not.
The real problem is harder in all of these ways, so a ratio of 1 is out of reach.
"""

import numpy as np

from protocol.instrument import (
    BIN_HZ,
    COUNTS_PER_VOLT,
    FRAME_INTERVAL_S,
    MIDDLE_SAMPLE,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    window_weights,
)
from spacecraft_sim.physics.flux import HARMONICS

_SAMPLE = np.arange(STRETCH_SAMPLES)
_TAU_S = (_SAMPLE - MIDDLE_SAMPLE) / SAMPLE_RATE_HZ


def _information(frequency_hz, window):
    """Fisher information of phase and of frequency for a tone of 1 V in noise of 1 V. No window: all samples."""
    tone = np.exp(2j * np.pi * frequency_hz * _TAU_S)
    columns = np.stack([tone, 2 * np.pi * _TAU_S * tone], axis=1)
    if window:
        bins = round(frequency_hz / BIN_HZ) + np.arange(-1, 2)
        rows = np.exp(2j * np.pi * np.outer(_SAMPLE, bins) / STRETCH_SAMPLES) * window_weights(window)[:, None]
        columns = np.linalg.qr(rows)[0].conj().T @ columns
    gram = columns.conj().T @ columns / 2
    return gram[0, 0].real, (gram[1, 1] - abs(gram[0, 1]) ** 2 / gram[0, 0]).real


class Bounds:
    def __init__(self, simulator, recording):
        self._gyro = simulator.gyros[recording.gyro]
        self._waveform = simulator.readout(recording.gyro).waveform
        noise_v2 = simulator.scenario.readout.noise_v**2 + 1 / (12 * COUNTS_PER_VOLT**2)
        spin_hz = self._gyro.frequency_hz
        frame = [_information(n * spin_hz, recording.window) if n <= 5 else (0, 0) for n in HARMONICS]
        snapshot = [_information(n * spin_hz, None) if n <= 25 else (0, 0) for n in HARMONICS]
        self._information = {"frame": np.array(frame).T / noise_v2, "snapshot": np.array(snapshot).T / noise_v2}
        self._packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)

    def point_hz(self, stage, time_s):
        power = np.abs(self._waveform.near(time_s * SAMPLE_RATE_HZ).taylor_v[0]) ** 2
        of_phase, of_frequency = self._information["snapshot" if stage == "snapshot_fit" else "frame"]
        if stage == "phase_difference":
            return np.sqrt(2 / (of_phase[0] * power[0])) / (2 * np.pi * FRAME_INTERVAL_S)
        return np.sum(of_frequency * HARMONICS**2 * power) ** -0.5

    def fit_hz(self, stage, end_s):
        fisher = np.zeros((5, 5))
        for packet in self._packets:
            if stage == "coherent" or packet.kind == "snapshot":
                local = self._waveform.near(packet.start_sample + MIDDLE_SAMPLE)
                t = ((packet.start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ - end_s) / end_s
                by_spin = 2j * np.pi * HARMONICS * local.taylor_v[0]
                added_hz = self._gyro.frequency_hz - self._waveform.rotor.c1_hz
                by_polhode = (local.taylor_v[1] - added_hz * by_spin) / self._gyro.polhode_frequency_hz
                rows = np.array([by_spin * t, by_spin, by_spin * t**2, by_polhode, by_polhode * t])
                fisher += ((rows.conj() * self._information[packet.kind][0]) @ rows.T).real
        return np.sqrt(np.linalg.pinv(fisher)[0, 0]) / end_s
