"""The ground station's results: each rotor's spin, its polhode and its trapped flux."""

from typing import Literal, TypeAlias

from pydantic import Field

from protocol.messages.base import AnomalyKind, Count, FromGround, Gyro, Model, Quality, Run, Stage, Timed

PolhodeSource: TypeAlias = Literal["ephemeris", "measured"]


class Estimate(Timed):
    """One stage's frequency for one gyroscope."""

    run: Run
    gyro: Gyro | None
    """Null only for a file that does not say whose it is."""
    stage: Stage
    time_s: float
    """The instant that the estimate holds for, in seconds since sample 0."""
    time_utc: str | None
    """The same in ISO 8601. Null only for a user's own signal, which has no epoch."""
    frequency_hz: float
    frequency_sigma_hz: float
    """One standard deviation."""
    decay_rate_hz_per_s: float | None = None
    """Positive when slowing; the mean over the span, or since the last step in it."""
    decay_rate_sigma_hz_per_s: float | None = None
    quality: Quality
    reason: str | None = None
    """Why the estimate is provisional."""
    c1_hz: float | None = None
    """The paper's C1, L/(2π I3), at time_s."""
    c2_hz_per_s: float | None = None
    """The paper's C2, positive when slowing."""
    polhode_frequency_hz: float | None = None
    polhode_frequency_sigma_hz: float | None = None
    polhode_source: PolhodeSource | None = None
    """Where nelder_mead took the polhode from."""
    span_s: float | None = None
    """The fit used data from time_s − span_s to time_s."""
    data_count: Count | None = None
    """Frames and snapshots in the fit."""
    residual_rms_v: float | None = None
    reduced_chi2: float | None = None
    characteristic_time_years: float | None = None
    """Frequency over decay rate."""
    playback: bool = False
    """It is from a packet that was recorded, and sent in a later pass. False for the fits, and off the topics."""


class Track(Model):
    """One stage's estimates as columns of equal length, in order of time."""

    time_s: list[float]
    frequency_hz: list[float]
    frequency_sigma_hz: list[float]
    ok: list[bool]


class History(FromGround):
    """Enough of the past for a late subscriber to draw at once."""

    run: Run
    gyro: Gyro
    stages: dict[Stage, Track]
    """The whole run, thinned to the first estimate in each of at most 240 equal intervals."""
    swing: Track
    """phase_difference over the last 8 hours, one estimate a minute."""
    spin: Track | None = None
    """The spin topic over the last day, one value in five minutes."""
    frames_s: list[tuple[float, float]] = Field(default_factory=list)
    """When frames were taken that the ground has analysed: starts and ends, to the minute, over the last day."""
    snapshots_s: list[tuple[float, float]] = Field(default_factory=list)


class TimingResiduals(FromGround):
    """The spin phase over the last coherent fit's day, less that of its present frequency and decay."""

    run: Run
    gyro: Gyro | None
    time_s: list[float]
    cycles: list[float]
    """The mean over three minutes. A step shows as a jump, a kink or a bend."""


class Spin(Timed):
    """f_z at the newest stretch, from the last coherent fit and every stretch since."""

    run: Run
    gyro: Gyro | None
    time_s: float
    time_utc: str
    frequency_hz: float
    frequency_sigma_hz: float
    quality: Quality
    reason: str | None = None


class Anomaly(FromGround):
    """Something sudden that the coherent fit has found.

    It is sent again, with the same id, when it is known better, is withdrawn, or is found once more.
    """

    run: Run
    gyro: Gyro | None
    id: str = Field(max_length=64)
    kind: AnomalyKind
    earliest_s: float
    """It happened between this mission time and `latest_s`."""
    latest_s: float
    size: float
    """Hz, Hz/s (positive when slowing faster), cycles, or relative for the gain and the flux."""
    size_sigma: float
    withdrawn: bool = False
    """Later fits no longer find it."""


# With no fit, the values of the polhode and the flux map are null, and `reason` says why.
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
