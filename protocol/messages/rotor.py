"""What the ground has learnt of a rotor itself. With no fit the values are null, and `reason` says why."""

from pydantic import Field

from protocol.messages.base import FromGround, Gyro, Model, Quality, Run


class MeasuredPolhode(FromGround):
    """The polhode's frequency, shape and phase, from the stream alone. Each sigma is one standard deviation."""

    run: Run
    gyro: Gyro | None
    time_s: float
    """The instant that the values hold for: the end of the data."""
    frequency_hz: float | None = None
    frequency_sigma_hz: float | None = None
    frequency_rate_hz_per_s: float | None = None
    q2: float | None = None
    q2_sigma: float | None = None
    gamma_min_rad: float | None = None
    gamma_min_sigma_rad: float | None = None
    gamma_min_rate_rad_per_s: float | None = None
    phase_cycles: float | None = None
    """Modulo ½, since the signal cannot tell the two halves of the path apart."""
    phase_sigma_cycles: float | None = None
    quality: Quality
    reason: str | None = None
    ephemeris_disagreement: str | None = None
    """Null unless there is an ephemeris and it is clearly wrong."""


class ScaleFactor(Model):
    """The spin-averaged signal for each radian that the loop's normal tips toward the angular momentum."""

    time_s: list[float] = Field(default_factory=list)
    volts_per_rad: list[float] = Field(default_factory=list)
    sigma_volts_per_rad: list[float] = Field(default_factory=list)


class FluxMap(FromGround):
    """The trapped flux over the band that the loop has seen. Its sign is unknown, and the scale factor shares it."""

    run: Run
    gyro: Gyro | None
    time_s: float
    latitude_rad: list[float] = Field(default_factory=list)
    """From the plane of I1 and I2."""
    longitude_rad: list[float] = Field(default_factory=list)
    """From I1 toward I2, and known only modulo π."""
    volts: list[list[float]] = Field(default_factory=list)
    """The signal before the filter, when the loop's normal points there. There is a row for each latitude."""
    sigma_volts: list[list[float]] = Field(default_factory=list)
    scale_factor: ScaleFactor = Field(default_factory=ScaleFactor)
    quality: Quality
    reason: str | None = None
