"""Every JSON payload. Readers ignore fields that they do not know, so fields can be added."""

from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from protocol.errors import GpbError, first_problem
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ, Window

MAX_JSON_BYTES = 256 * 1024

Stage: TypeAlias = Literal["interpolation", "phase_difference", "snapshot_fit", "nelder_mead", "coherent"]
STAGES: tuple[Stage, ...] = get_args(Stage)
FIT_STAGES: tuple[Stage, ...] = ("nelder_mead", "coherent")

Kind: TypeAlias = Literal["frame", "snapshot", "ephemeris"]
KINDS: tuple[Kind, ...] = get_args(Kind)

Alarm: TypeAlias = Literal["stale_data", "clipping", "calibration", "phase_jump", "lost_lock", "archive"]
Quality: TypeAlias = Literal["ok", "provisional"]

Run = Annotated[str, Field(pattern="^[0-9a-f]{16}$", description="Names one scenario with one seed")]
Gyro = Annotated[int, Field(ge=1, le=4)]
Count = Annotated[int, Field(ge=0, le=2**53)]
Index = Annotated[int, Field(ge=0, le=2**32)]
TimeS = Annotated[float, Field(ge=0, le=MAX_SAMPLE / SAMPLE_RATE_HZ, description="Seconds since sample 0")]
Ranges = Annotated[list[tuple[Index, Index]], Field(description="Packet indices, as [first, past the last]")]


class MessageError(GpbError):
    """The payload is not the message that its topic carries."""


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True)


class Message(Model):
    version: Literal[1] = 1
    craft: str

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def from_bytes(cls, payload: bytes) -> Self:
        if len(payload) > MAX_JSON_BYTES:
            raise MessageError(f"too large: {len(payload)} bytes, and the limit is {MAX_JSON_BYTES}")
        try:
            return cls.model_validate_json(payload, strict=True)
        except ValidationError as error:
            raise MessageError(f"not a valid {cls.__name__}: {first_problem(error)}") from None


class Estimate(Message):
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
    """Positive when slowing; the mean over the span."""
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
    span_s: float | None = None
    """The fit used data from time_s − span_s to time_s."""
    data_count: Count | None = None
    """Frames and snapshots in the fit."""
    residual_rms_v: float | None = None
    reduced_chi2: float | None = None
    characteristic_time_years: float | None = None
    """Frequency over decay rate."""


class StretchMessage(Message):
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

    run: Run
    gyro: Gyro
    index: int = Field(ge=0, lt=2**32)


class Track(Model):
    """One stage's estimates as columns of equal length, in order of time."""

    time_s: list[float]
    frequency_hz: list[float]
    frequency_sigma_hz: list[float]
    ok: list[bool]


class History(Message):
    """Enough of the past for a late subscriber to draw at once."""

    run: Run
    gyro: Gyro
    stages: dict[Stage, Track]
    """The whole run, thinned to the first estimate in each of at most 240 equal intervals."""
    swing: Track
    """phase_difference over the last 8 hours, one estimate a minute."""


class TrueTrack(Model):
    time_s: list[float]
    frequency_hz: list[float]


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


class StreamRanges(Model):
    gyro: Gyro
    kind: Kind
    ranges: Ranges


class SpacecraftStatus(Message):
    """Sent at least once a second. The last will has online false and the values at connection."""

    online: bool
    run: Run
    boot: str = Field(max_length=64)
    """New for each start. Acknowledgements must echo it, which makes stale ones harmless."""
    uptime_s: float
    """Wall-clock seconds since that start."""
    mission_time_s: TimeS
    time_utc: str
    speed: float | None
    """Multiples of real time; null when as fast as the ground keeps up."""
    gyros: list[Gyro]
    guide_star: Literal["GSI", "GSV"]
    orbit_period_s: float
    gsi_fraction: float
    """Each orbit begins with the guide star hidden for this part of it."""
    bursts_s: list[tuple[float, float]]
    """Start and end of each snapshot burst that began in the last day."""
    finished: bool
    """The run has ended, and `made` is final."""
    made: list[StreamRanges]
    sent: Count
    resent: Count
    unacknowledged: Count
    ground_stations: Count


class LinkCounters(Model):
    """For this run. Frames and snapshots count as packets; ephemerides do not."""

    received: Count = 0
    """Distinct packets stored."""
    duplicated: Count = 0
    corrupt: Count = 0
    """Messages set aside, for any cause."""
    missing: Count = 0
    """Made, as far as the ground knows, and not stored yet."""
    recovered: Count = 0
    """Stored after a later packet of the same stream."""


class ActiveAlarm(Model):
    alarm: Alarm
    gyro: Gyro | None
    detail: str


class GroundStatus(LinkCounters, Message):
    """Sent once a second. The last will has online false and the values at connection."""

    online: bool
    station: str
    gyros: list[Gyro]
    run: Run | None
    mission_time_s: TimeS | None
    """The time of the newest packet stored."""
    guide_star: Literal["GSI", "GSV"] | None
    lag_s: float | None
    """Mission seconds between the spacecraft's clock and the newest packet; 0 when nothing is missing."""
    data_age_s: float | None
    """Wall-clock seconds since a new packet was stored."""
    settled: bool
    """Nothing is missing, and the published fits use all of it."""
    alarms: list[ActiveAlarm]


class Event(Message):
    """An alarm raised or cleared."""

    run: Run | None
    gyro: Gyro | None
    alarm: Alarm
    state: Literal["raised", "cleared"]
    time_s: TimeS | None
    time_utc: str | None
    detail: str


class Acknowledgement(Message):
    """What one station has committed to its archive. Whatever it leaves out is a request to resend."""

    run: Run
    boot: str = Field(max_length=64)
    station: str = Field(max_length=64)
    serial: Count
    """Rises with each acknowledgement, so that a delayed one is ignored."""
    heard_uptime_s: float
    """Of the last status that the station took in. What was sent before that and is not stored, is lost."""
    gyros: list[Gyro]
    stored: list[StreamRanges]
    newest_time_s: TimeS
    """A restarted spacecraft carries on from here."""
