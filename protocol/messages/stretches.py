"""Packets, decoded into JSON for dashboards."""

from protocol.instrument import Window
from protocol.messages.base import Count, Gyro, Run, Timed, TimeS


class StretchMessage(Timed):
    run: Run
    gyro: Gyro
    index: Count
    start_sample: Count
    time_s: TimeS
    """The middle of the stretch."""
    time_utc: str
    sample_rate_hz: float
    roll_rad: float
    roll_rate_hz: float
    clipped_samples: Count
    playback: bool = False
    """It was recorded, and sent in a later pass."""


class FrameMessage(StretchMessage):
    """A decoded frame: 19 values of the onboard FFT, in volts, not normalised."""

    window: Window
    bins: list[int]
    real: list[float]
    imag: list[float]


class SnapshotMessage(StretchMessage):
    """A decoded snapshot: 4096 raw counts."""

    counts_per_volt: float
    counts: list[int]
