"""Each command's arguments. The checks, `gpb command --help` and the AsyncAPI document all come from these."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from protocol.errors import GpbError, first_problem
from protocol.instrument import Window

EventKind = Literal["frequency_step", "decay_step", "clock_step", "gain_step", "flux_move"]
Probability = Annotated[float, Field(ge=0, le=0.9)]
_Hours = Annotated[float, Field(gt=0, le=1e6)]

EVENT_SIZES: dict[EventKind, tuple[float, float, str]] = {
    "frequency_step": (-0.01, 0.01, "±0.01 Hz"),
    "decay_step": (-1e-8, 1e-8, "±1e-8 Hz/s"),
    "clock_step": (-1, 1, "±1 s"),
    "gain_step": (-0.9, 1, "−0.9 to 1"),
    "flux_move": (0, math.pi, "0 to π rad"),
}


class Args(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class SuddenChange(Args):
    """Causes an event, as in a scenario. With no gyro it hits all."""

    kind: EventKind
    size: float = Field(description=", ".join(f"{kind} {words}" for kind, (*_, words) in EVENT_SIZES.items()))
    gyro: int | None = Field(None, ge=1, le=4)

    @model_validator(mode="after")
    def _size_suits_kind(self) -> Self:
        least, most, in_words = EVENT_SIZES[self.kind]
        if not least <= self.size <= most:
            raise ValueError(f"the size of a {self.kind} must be within {in_words} (got {self.size})")
        return self


class SomeChances(Args):
    """Sets the chance of each named fault on the link. The others stay."""

    loss: Probability | None = None
    duplication: Probability | None = None
    reordering: Probability | None = None
    corruption: Probability | None = None

    @model_validator(mode="after")
    def _sets_something(self) -> Self:
        if all(getattr(self, name) is None for name in SomeChances.model_fields):
            raise ValueError(f"give at least one of {', '.join(SomeChances.model_fields)}")
        return self


class SnapshotBurst(Args):
    """Takes a snapshot about every 40 s for this long."""

    minutes: float = Field(ge=1, le=1e6)


class SetWindow(Args):
    """Changes the onboard FFT's window."""

    window: Window


class SafeMode(Args):
    """Takes no frames or snapshots for this long."""

    hours: _Hours


class Saturate(Args):
    """Makes the converter clip for this long."""

    hours: _Hours


class Outage(Args):
    """Cuts the downlink for this long. Its packets are sent afterwards."""

    hours: _Hours


class Pause(Args):
    """Stops the mission clock."""


class Resume(Args):
    """Starts the mission clock again."""


class SetSpeed(Args):
    """Sets the mission clock's pace, in multiples of real time."""

    speed: Annotated[float, Field(gt=0)] | Literal["max"] = Field(description="a number, or max")


COMMANDS: dict[str, type[Args]] = {
    "snapshot_burst": SnapshotBurst,
    "set_window": SetWindow,
    "safe_mode": SafeMode,
    "inject": SuddenChange,
    "saturate": Saturate,
    "outage": Outage,
    "set_faults": SomeChances,
    "pause": Pause,
    "resume": Resume,
    "set_speed": SetSpeed,
}
UPLINKED_COMMANDS = (SnapshotBurst, SetWindow, SafeMode)  # they need a pass; the others act on the emulator
CLOCK_COMMANDS = (Pause, Resume, SetSpeed)  # the others change the scenario


def checked_args(name: str, args: dict[str, Any]) -> Args:
    if name not in COMMANDS:
        raise GpbError(f"no command {name!r:.40}; there are {', '.join(COMMANDS)}")
    model = COMMANDS[name]
    if unknown := args.keys() - model.model_fields.keys():
        takes = ", ".join(model.model_fields) or "none"
        raise GpbError(f"{name} has no argument {min(unknown)!r:.40}; it takes {takes}")
    try:
        return model.model_validate(args)
    except ValidationError as error:
        raise GpbError(f"{name}: {first_problem(error)}") from None
