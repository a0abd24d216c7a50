"""What every message has in common, and the names that messages may hold."""

from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from protocol.errors import GpbError, first_problem
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ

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
