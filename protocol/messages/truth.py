"""What the simulator knows, for dashboards and tests."""

from protocol.messages.base import Gyro, Message, Model, Run, Stage, TimeS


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
