"""What every message has in common, and the names that messages may hold."""

from datetime import UTC, datetime
from functools import reduce
from operator import getitem
from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json, to_json

from protocol.errors import GpbError, first_problem
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ

MAX_JSON_BYTES = 256 * 1024  # bounds the cost of parsing one message; a quarter of what our brokers allow

Kind: TypeAlias = Literal["frame", "snapshot", "ephemeris"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# The stages' names, by what each is made from. The topics, the history, the pruning and the truth all follow these.
_OnFrames: TypeAlias = Literal["interpolation", "phase_difference"]
_OnSnapshots: TypeAlias = Literal["snapshot_fit"]
_OnTheDay: TypeAlias = Literal["nelder_mead", "coherent"]
Stage: TypeAlias = Literal[_OnFrames, _OnSnapshots, _OnTheDay]
STAGES: tuple[Stage, ...] = get_args(Stage)
FIT_STAGES: tuple[Stage, ...] = get_args(_OnTheDay)
# The kind of packet that each stage's estimates go with. The fits have none.
STAGE_KINDS: dict[Stage, Kind] = {
    **dict.fromkeys(get_args(_OnFrames), "frame"),
    **dict.fromkeys(get_args(_OnSnapshots), "snapshot"),
}

Alarm: TypeAlias = Literal["stale_data", "clipping", "calibration", "phase_jump", "lost_lock", "archive", "clash"]
Cause: TypeAlias = Literal["link", "no_data", "analysis_lag", "stage_failed", "station_gone"]
AnomalyKind: TypeAlias = Literal["frequency_step", "decay_step", "phase_step", "gain_step", "flux_change"]
Quality: TypeAlias = Literal["ok", "provisional"]

Run = Annotated[str, Field(pattern="^[0-9a-f]{16}$", description="Names one scenario with one seed")]
Branch = Annotated[str, Field(pattern="^[0-9a-f]{16}$", description="A random name for one history of commands")]
Gyro = Annotated[int, Field(ge=1, le=4)]
Count = Annotated[int, Field(ge=0, le=2**53)]
Index = Annotated[int, Field(ge=0, le=2**32)]
TimeS = Annotated[float, Field(ge=0, le=MAX_SAMPLE / SAMPLE_RATE_HZ, description="Seconds since sample 0")]
Ranges = Annotated[list[tuple[Index, Index]], Field(description="Packet indices, as [first, past the last]")]


_Place: TypeAlias = tuple[int | str, ...]
_NAMES = ("stage", "alarm", "cause", "kind", "[key]")  # the last is pydantic's word for a dictionary's key


class MessageError(GpbError):
    """The payload is not the message that its topic carries."""


class UnknownName(MessageError):
    """The message is about a stage or an alarm that a later release has added."""


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True)


class Message(Model):
    version: Literal[1] = 1
    craft: str

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def from_bytes(cls, payload: bytes) -> Self:
        """Parse a payload, leaving out the fields and the named entries that this release does not know."""
        if len(payload) > MAX_JSON_BYTES:
            raise MessageError(f"too large: {len(payload)} bytes, and the limit is {MAX_JSON_BYTES}")
        try:
            return cls.model_validate_json(payload, strict=True)
        except ValidationError as error:
            problem, unknown = f"not a valid {cls.__name__}: {first_problem(error)}", _with_unknown_names(error)
        if () in unknown:
            raise UnknownName(problem)
        if not unknown:
            raise MessageError(problem)
        return cls.from_bytes(_without(unknown, payload))


class FromGround(Message):
    """A message that a ground station publishes."""

    published_utc: str | None = None
    """The wall clock when it first went out, in ISO 8601. A repeat keeps it. Null in a last will and off the topics."""


class Timed(FromGround):
    """A message that holds for one instant, and may go out after a newer one."""

    late: bool = False
    """A newer one has already gone out on this topic."""


def wall_clock_utc() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _with_unknown_names(error: ValidationError) -> set[_Place]:
    """Return the places of the entries that name an unknown stage, alarm, cause or kind. `()` is the whole message."""
    return {
        problem["loc"][:-1]
        for problem in error.errors()
        if problem["type"] == "literal_error" and problem["loc"][-1] in _NAMES and isinstance(problem["input"], str)
    }


def _without(places: set[_Place], payload: bytes) -> bytes:
    document = from_json(payload)
    for *path, last in sorted(places, reverse=True):  # from the back, so that positions in a list hold
        del reduce(getitem, path, document)[last]
    return to_json(document)
