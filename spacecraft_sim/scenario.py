"""Scenarios: validated TOML that, with a seed, fixes every packet. docs/scenarios.md lists the settings."""

import hashlib
import json
import math
from importlib import resources
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from protocol.errors import GpbError, first_problem
from protocol.instrument import CALIBRATION_V, GYROS, Window
from protocol.messages.command_args import EventKind as EventKind
from protocol.messages.command_args import Probability, SomeChances, SuddenChange
from spacecraft_sim.bounded_toml import parse_toml

MAX_SCENARIO_BYTES = 1 << 20  # room for thousands of events, and a bound on the cost of parsing
_BUILT_IN = resources.files("spacecraft_sim") / "scenarios"

# Frequency and decay are the paper's. The polhode values are our choices, of the size that it describes.
_COLUMNS = ("frequency_hz", "decay_rate_hz_per_s", "polhode_frequency_hz", "q2", "gamma_min_deg")
_PAPER_GYROS = {
    1: (79.38746144, 0.1581e-9, 320e-6, 0.30, 5.0),
    2: (61.81765160, 0.1432e-9, 80e-6, 0.14, 25.0),
    3: (82.09121932, 0.3634e-9, 182e-6, 0.13, 8.0),
    4: (64.85036174, 0.0803e-9, 62e-6, 0.19, 15.0),
}

Hours = Annotated[float, Field(ge=0, le=1e6)]
_Entry = TypeVar("_Entry")
# Only the first fault is reported, and collecting one for each of 300,000 entries would take gigabytes.
Entries = Annotated[list[_Entry], Field(fail_fast=True)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Interval(Settings):
    start_hours: float = Field(ge=0)
    hours: float = Field(gt=0)

    @property
    def bounds_s(self) -> tuple[float, float]:
        return 3600 * self.start_hours, 3600 * (self.start_hours + self.hours)

    def holds(self, time_s: float) -> bool:
        start_s, end_s = self.bounds_s
        return start_s <= time_s < end_s


class Gyro(Settings):
    number: int = Field(ge=1, le=4)
    frequency_hz: float = Field(ge=30, le=200)
    decay_rate_hz_per_s: float = Field(ge=-1e-8, le=1e-8)
    polhode_frequency_hz: float = Field(ge=1e-6, le=2e-3)
    q2: float = Field(ge=0, le=0.9)
    gamma_min_deg: float = Field(ge=1e-6, le=60)
    damping_days: float | None = Field(None, ge=1)
    fluxon_pairs: int = Field(100, ge=1, le=1000)
    radius_ratio: float = Field(0.975, ge=0.5, le=0.99)
    signal_v: float = Field(2.0, gt=0, le=100)
    torque_noise_hz: float = Field(0.0, ge=0, le=1e-5)

    @model_validator(mode="before")
    @classmethod
    def _start_from_the_paper(cls, given: Any) -> Any:
        number = given.get("number") if isinstance(given, dict) else None
        if isinstance(number, int) and number in _PAPER_GYROS:
            return dict(zip(_COLUMNS, _PAPER_GYROS[number], strict=True)) | given
        return given

    @model_validator(mode="after")
    def _spins_about_i3(self) -> Self:
        # At 1 the rotor tumbles about I1; close to it the period diverges.
        k2 = self.q2 / (1 - self.q2) * math.tan(math.radians(self.gamma_min_deg)) ** 2
        if k2 > 0.9:
            raise ValueError(f"q2/(1 − q2)·tan²(gamma_min) is {k2:.2f} and must be at most 0.9")
        return self


class WindowChange(Settings):
    at_hours: Hours
    window: Window


class Readout(Settings):
    window: Window = "hann"
    noise_v: float = Field(1e-3, ge=0, le=1)
    lines_v: float = Field(1e-4, ge=0, le=0.1)
    calibration_v: float = Field(CALIBRATION_V, ge=0, le=1)
    offset_v: float = Field(0.02, ge=-10, le=10)
    jitter_s: float = Field(1e-8, ge=0, le=1e-5)
    distortion_per_v: float = Field(2e-5, ge=0, le=1e-3)
    roll_period_s: float | None = Field(None, ge=10)
    clock_wander_s: float = Field(0.0, ge=0, le=1e-6)
    gain_drift: float = Field(0.0, ge=0, le=0.2)
    clock_walk_s: float = Field(0.0, ge=0, le=1e-5)
    clock_orbit_s: float = Field(0.0, ge=0, le=1e-5)
    gain_orbit: float = Field(0.0, ge=0, le=0.1)
    pink_corner_hz: float = Field(0.0, ge=0, le=1e4)
    spikes_per_hour: float = Field(0.0, ge=0, le=1e5)
    flux_jumps_per_hour: float = Field(0.0, ge=0, le=1e4)
    window_changes: Entries[WindowChange] = []

    def window_at(self, time_s: float) -> Window:
        changes = _made_by(self.window_changes, time_s)
        return changes[-1].window if changes else self.window


class EphemerisSettings(Settings):
    enabled: bool = True
    frequency_error_hz: float = Field(1e-8, ge=-5e-7, le=5e-7)
    frequency_sigma_hz: float = Field(1e-8, ge=0, le=1e-5)
    q2_error: float = Field(0.0, ge=-0.9, le=0.9)
    gamma_min_error_deg: float = Field(0.0, ge=-60, le=60)
    phase_error_cycles: float = Field(0.0, ge=-1, le=1)
    renewal_hours: float = Field(24.0, ge=0.1, le=1e6)


class ScheduleSettings(Settings):
    frames: bool = True
    snapshots: bool = True
    bursts_per_day: int = Field(8, ge=1, le=24)
    mean_days_between_gaps: float | None = Field(None, ge=0.1)
    gaps: Entries[Interval] = []
    extra_bursts: Entries[Interval] = []


class FaultChange(Settings, SomeChances):
    at_hours: Hours


class Faults(Settings):
    loss: Probability = 0.0
    duplication: Probability = 0.0
    reordering: Probability = 0.0
    corruption: Probability = 0.0
    outages: Entries[Interval] = []
    saturations: Entries[Interval] = []
    changes: Entries[FaultChange] = []

    def chances_at(self, time_s: float) -> tuple[float, ...]:
        """Return the chances of loss, duplication, reordering and corruption at this mission time."""
        chances = {name: getattr(self, name) for name in SomeChances.model_fields}
        for change in _made_by(self.changes, time_s):
            chances |= change.model_dump(exclude={"at_hours"}, exclude_none=True)
        return tuple(chances.values())


Change = TypeVar("Change", WindowChange, FaultChange)


def _made_by(changes: list[Change], time_s: float) -> list[Change]:
    """Return the changes up to this time, in order. Two at one instant keep the order in which they are listed."""
    return sorted((change for change in changes if 3600 * change.at_hours <= time_s), key=attrgetter("at_hours"))


class ListedEvent(Settings, SuddenChange):
    at_hours: Hours


class RandomEvents(Settings):
    interval_hours: float = Field(ge=1, le=1e6)
    start_hours: float = Field(0.0, ge=0, le=1e6)


class Contact(Settings):
    every_hours: float = Field(ge=0.01, le=1e5)
    minutes: float = Field(ge=0.01)
    first_hours: float = Field(0.0, ge=0, le=1e5)
    rate_bits_per_s: float | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _passes_do_not_overlap(self) -> Self:
        if self.minutes >= 60 * self.every_hours:
            raise ValueError(f"a pass of {self.minutes:g} minutes must end before the next, {self.every_hours:g} h on")
        return self


class Scenario(Settings):
    format: Literal[1] = 1
    gyro: Entries[Gyro] = Field(default=[Gyro.model_validate({"number": n}) for n in GYROS], min_length=1)
    readout: Readout = Readout()
    ephemeris: EphemerisSettings = EphemerisSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    faults: Faults = Faults()
    event: Entries[ListedEvent] = []
    random_events: RandomEvents | None = None
    contact: Contact | None = None

    @field_validator("gyro")
    @classmethod
    def _distinct(cls, gyros: list[Gyro]) -> list[Gyro]:
        if len({gyro.number for gyro in gyros}) < len(gyros):
            raise ValueError("two gyroscopes have the same number")
        return sorted(gyros, key=lambda gyro: gyro.number)

    @model_validator(mode="after")
    def _events_have_their_gyros(self) -> Self:
        numbers = [gyro.number for gyro in self.gyro]
        for place, event in enumerate(self.event, 1):
            if event.gyro not in (None, *numbers):
                has = ", ".join(map(str, numbers))
                raise ValueError(f"event[{place}].gyro: the scenario has no gyroscope {event.gyro}; it has {has}")
        return self

    def settings(self) -> dict[str, Any]:
        """Return the settings that are not at their defaults, as a file would hold them."""
        return self.model_dump(exclude_defaults=True)

    def run_id(self, seed: int) -> str:
        """Return a hash of the seed and settings. It omits defaults, so a setting added later renames no old run."""
        text = json.dumps([seed, self.settings()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def built_in_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _BUILT_IN.iterdir())


def built_in_text(name: str) -> str:
    if name not in built_in_names():
        raise GpbError(f"no built-in scenario {name!r:.60}; there are {', '.join(built_in_names())}")
    return (_BUILT_IN / f"{name}.toml").read_text(encoding="utf-8")


def scenario_from(settings: dict[str, Any], source: str = "scenario") -> Scenario:
    try:
        return Scenario.model_validate(settings)
    except ValidationError as error:
        raise GpbError(f"{source}: {first_problem(error)}") from None


def load_scenario(name_or_path: str | Path = "default") -> Scenario:
    source = f"scenario {name_or_path}"
    try:
        text = built_in_text(str(name_or_path)) if name_or_path in built_in_names() else _read(Path(name_or_path))
    except OSError as error:
        raise GpbError(f"{source}: {error.strerror}; built in are {', '.join(built_in_names())}") from None
    except UnicodeDecodeError:
        raise GpbError(f"{source}: not UTF-8 text, which TOML must be; save it as UTF-8") from None
    if len(text.encode()) > MAX_SCENARIO_BYTES:
        raise GpbError(f"{source}: larger than the limit of 1 MiB")
    if not text.strip():
        raise GpbError(f"{source}: the file is empty")
    try:
        settings = parse_toml(text)
    except GpbError as error:
        raise GpbError(f"{source}: {error}") from None
    return scenario_from(settings, source)


def _read(path: Path) -> str:
    with path.open(encoding="utf-8-sig") as file:
        return file.read(MAX_SCENARIO_BYTES + 1)
