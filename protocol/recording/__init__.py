"""Recordings: one gyroscope's packets in an .npz file."""

from protocol.recording.keys import (
    DEFAULT_EPHEMERIS_SIGMA_HZ,
    RECORDING_VERSION,
    Recording,
    check_size,
    load_recording,
    save_recording,
)
from protocol.recording.npz import MAX_UNPACKED_BYTES, read_npy_header

__all__ = [
    "DEFAULT_EPHEMERIS_SIGMA_HZ",
    "MAX_UNPACKED_BYTES",
    "RECORDING_VERSION",
    "Recording",
    "check_size",
    "load_recording",
    "read_npy_header",
    "save_recording",
]
