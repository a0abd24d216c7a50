"""Commands as the page shows them. A size is in the unit of the page's Size field, and not in the command's own."""

from typing import Any, NamedTuple

from gpb.display.units import mission_clock
from protocol.messages import CommandRecord
from protocol.messages.command_args import EVENT_SIZES, EventKind


class _Field(NamedTuple):
    unit: str
    scale: float  # that unit in the command's
    base_unit: str  # the command's, which may also be typed with an SI prefix
    usual: float  # a size that the ground soon finds


_FIELDS: dict[EventKind, _Field] = {
    "frequency_step": _Field("nHz", 1e-9, "Hz", 50),
    "decay_step": _Field("pHz/s", 1e-12, "Hz/s", 10),
    "clock_step": _Field("µs", 1e-6, "s", 1),
    "gain_step": _Field("%", 0.01, "", 1),
    "flux_move": _Field("rad", 1, "rad", 0.2),
}


def event_kinds() -> dict[EventKind, dict[str, Any]]:
    """Return what the page needs to read and check a size of each kind."""
    return {
        kind: field._asdict() | {"least": EVENT_SIZES[kind][0], "most": EVENT_SIZES[kind][1], "limits": _limits(kind)}
        for kind, field in _FIELDS.items()
    }


def history_entry(record: CommandRecord) -> dict[str, str | None]:
    text, reason = " ".join([record.name, *(f"{name}={value}" for name, value in record.args.items())]), record.reason
    kind, size = next((kind for kind in _FIELDS if kind == record.args.get("kind")), None), record.args.get("size")
    if record.name == "inject" and kind and isinstance(size, int | float) and abs(size) < 1e100:
        whom = f"gyroscope {record.args['gyro']}" if record.args.get("gyro") else "every gyroscope"
        text = f"inject a {kind.replace('_', ' ')} of {_in_the_unit(kind, size)} on {whom}"
        if reason and not EVENT_SIZES[kind][0] <= size <= EVENT_SIZES[kind][1]:
            reason = f"the size must be {_limits(kind)}"
    clock = mission_clock(record.time_s if record.at_s is None else record.at_s)
    return {"clock": clock, "text": text, "state": record.state, "reason": reason}


def _in_the_unit(kind: EventKind, size: float) -> str:
    field = _FIELDS[kind]
    return f"{size / field.scale:.9g}{'' if field.unit == '%' else ' '}{field.unit}"


def _limits(kind: EventKind) -> str:
    least, most, _ = EVENT_SIZES[kind]
    return f"from {_in_the_unit(kind, least)} to {_in_the_unit(kind, most)}"
