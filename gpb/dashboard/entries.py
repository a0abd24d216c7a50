"""The page's two lists in words: the log of alarms and anomalies, and the commands."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gpb.dashboard.series import Json
from gpb.display.units import mission_clock
from gpb.display.words import anomaly_line, clock_step_line
from protocol import messages as m
from protocol.clock_steps import clock_steps
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages.command_args import EVENT_SIZES, EventKind, checked_args

_SENTENCES = {
    "snapshot_burst": "take snapshots for {minutes:g} min",
    "set_window": "change the FFT's window to {window}",
    "safe_mode": "take no data for {hours:g} h",
    "saturate": "make the converter clip for {hours:g} h",
    "outage": "cut the link for {hours:g} h",
    "pause": "pause the clock",
    "resume": "start the clock again",
    "set_speed": "run at {speed:g}× real time",
}
_clock_steps = lru_cache(8)(clock_steps)  # the page asks far more often than an anomaly comes


class _Field(NamedTuple):
    """The page's Size field for one kind of event, whose unit is not the command's own."""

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


def log_entries(logs: Iterable[m.Log], spins_hz: dict[m.Anomaly, float]) -> list[Json]:
    """List the events and anomalies, newest first, and once each even if several stations log them.

    `spins_hz` has the spin at each phase step, by which those that gyroscopes share become one step of the clock.
    """
    entries: dict[object, Json] = {}
    steps = _clock_steps(tuple(spins_hz.items()))
    for log in logs:
        for place, e in enumerate(log.events):
            text = f"{e.alarm.replace('_', ' ')} {e.state}" + (f": {e.detail}" if e.state == "raised" else "")
            entries[e.gyro, e.alarm, e.state, e.time_s] = _entry(e.state, e.gyro, e.time_s, e.time_s, text, place)
        for a in (one for one in log.anomalies if 0 <= one.latest_s < MAX_SAMPLE / SAMPLE_RATE_HZ):
            if step := next((step for step in steps if step.explains(a) and not a.withdrawn), None):
                entries[step.latest_s] = _entry("anomaly", None, step.earliest_s, step.latest_s, clock_step_line(step))
            else:
                kind = "withdrawn" if a.withdrawn else "anomaly"
                entries[a.gyro, a.id] = _entry(kind, a.gyro, a.earliest_s, a.latest_s, anomaly_line(a))
    return sorted(entries.values(), key=lambda entry: (entry["last_s"], entry["place"]), reverse=True)


def _entry(kind: str, gyro: int | None, first_s: float | None, last_s: float | None, text: str, place: int = 0) -> Json:
    times = {"first_s": first_s or 0, "last_s": last_s or 0, "clock": mission_clock(last_s or 0)}
    return {"kind": kind, "gyro": gyro, "text": text, "place": place} | times


def event_kinds() -> dict[EventKind, Json]:
    """Return what the page needs to read and check a size of each kind."""
    return {
        kind: field._asdict() | {"least": EVENT_SIZES[kind][0], "most": EVENT_SIZES[kind][1], "limits": _limits(kind)}
        for kind, field in _FIELDS.items()
    }


def command_entry(record: m.CommandRecord) -> Json:
    reason = record.reason
    kind, size = next((kind for kind in _FIELDS if kind == record.args.get("kind")), None), record.args.get("size")
    if record.name == "inject" and kind and isinstance(size, int | float) and abs(size) < 1e100:
        whom = f"gyroscope {record.args['gyro']}" if record.args.get("gyro") else "every gyroscope"
        text = f"inject a {kind.replace('_', ' ')} of {_in_the_unit(kind, size)} on {whom}"
        if reason and not EVENT_SIZES[kind][0] <= size <= EVENT_SIZES[kind][1]:
            reason = f"the size must be {_limits(kind)}"
    else:
        text = _sentence(record)
    clock = mission_clock(record.time_s if record.at_s is None else record.at_s)
    return {"id": record.id, "clock": clock, "text": text, "state": record.state, "reason": reason}


def _sentence(record: m.CommandRecord) -> str:
    try:
        args = checked_args(record.name, record.args).model_dump(exclude_none=True)
    except GpbError:  # it is shown as it was sent
        return " ".join([record.name, *(f"{name}={value}" for name, value in record.args.items())])
    if record.name == "set_faults":
        return "set the link's " + " and ".join(f"{fault} to {100 * chance:g}%" for fault, chance in args.items())
    return "run at full speed" if args.get("speed") == "max" else _SENTENCES[record.name].format(**args)


def _in_the_unit(kind: EventKind, size: float) -> str:
    field = _FIELDS[kind]
    return f"{size / field.scale:.9g}{'' if field.unit == '%' else ' '}{field.unit}"


def _limits(kind: EventKind) -> str:
    least, most, _ = EVENT_SIZES[kind]
    return f"from {_in_the_unit(kind, least)} to {_in_the_unit(kind, most)}"
