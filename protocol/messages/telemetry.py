"""What the spacecraft makes: its packets as JSON, the polhode ephemeris, and the simulator's truth."""

from typing import ClassVar, Literal

from pydantic import Field

from protocol.instrument import SAMPLE_RATE_HZ, Window
from protocol.messages.base import Count, Gyro, Message, Model, Run, Stage, Timed, TimeS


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


class Polhode(Model):
    """The polhode motion at one instant, from an analysis outside this chain."""

    time_s: TimeS
    frequency_hz: float = Field(gt=0, lt=0.1)
    frequency_sigma_hz: float = Field(ge=0, lt=0.1)
    frequency_rate_hz_per_s: float = Field(0.0, gt=-1e-6, lt=1e-6)
    phase_cycles: float = Field(gt=-1e9, lt=1e9)
    q2: float = Field(ge=0, lt=1)
    gamma_min_rad: float = Field(ge=0, lt=1.57)
    gamma_min_rate_rad_per_s: float = Field(0.0, gt=-1e-3, lt=1e-3)


class Ephemeris(Polhode, Message):
    """The polhode ephemeris with its stated error. Numbered, acknowledged and resent like a packet."""

    kind: ClassVar[Literal["ephemeris"]] = "ephemeris"
    run: Run
    gyro: Gyro
    index: int = Field(ge=0, lt=2**32)

    @property
    def start_sample(self) -> int:
        return round(self.time_s * SAMPLE_RATE_HZ)


class TrueTrack(Model):
    time_s: list[float]
    frequency_hz: list[float]


class TrueScaleFactor(Model):
    time_s: list[float]
    volts_per_rad: list[float]


class Truth(Message):
    """The simulator's own values. The ground station never reads them."""

    run: Run
    gyro: Gyro
    time_s: TimeS
    time_utc: str
    frequency_hz: float
    """f_z, which nelder_mead and coherent estimate."""
    decay_rate_hz_per_s: float
    polhode_frequency_hz: float
    gamma_min_rad: float
    q2: float
    spin: TrueTrack
    """f_z over the whole run, dense enough to interpolate linearly."""
    instantaneous: dict[Stage, TrueTrack]
    """What each of the first three stages measures, at the instants that the history topic keeps."""
    polhode_phase_cycles: float | None = None
    scale_factor: TrueScaleFactor | None = None
    """Every five minutes over the last day, and now. It includes the readout's gain."""
    scenario: str | None = None
    """A built-in scenario's name, or a file's."""
