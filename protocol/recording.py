"""Recordings: one gyroscope's packets in an .npz file. docs/protocol.md lists the keys."""

import hashlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from protocol.errors import GpbError, first_problem
from protocol.instrument import FRAME_BINS, GYROS, MAX_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Window
from protocol.messages import Polhode
from protocol.npz import MAX_UNPACKED_BYTES as MAX_UNPACKED_BYTES
from protocol.npz import Arrays, read_arrays, writing_npz
from protocol.packets import MAX_ROLL_RATE_HZ, Frame, Header, Snapshot, Stretch, check_frame
from protocol.topics import DEFAULT_CRAFT

RECORDING_VERSION = 1
_MIXED_WINDOWS_VERSION = 2  # a reader of format 1 would take every frame to have the first one's window
DEFAULT_EPHEMERIS_SIGMA_HZ = 1e-8  # the paper's accuracy for the polhode frequency

# Optional columns of both kinds, with the largest size that each may have.
_EXTRAS = {
    "roll_rad": 2 * math.pi,
    "roll_rate_hz": MAX_ROLL_RATE_HZ,
    "clock_wander_s": 1.0,
    "clipped_samples": STRETCH_SAMPLES,
}
_POLHODE_SCALARS = ("frequency_hz", "phase_cycles", "q2", "gamma_min_rad")
_BATCH = 256  # packets; 2 MB of snapshots
_Packet = TypeVar("_Packet", Frame, Snapshot)


@dataclass(frozen=True, kw_only=True)
class Recording:
    craft: str
    run: str
    gyro: int | None
    window: Window  # of the first frame
    frames: Sequence[Frame]
    snapshots: Sequence[Snapshot]
    ephemerides: Sequence[Polhode]


def check_size(frames: int, snapshots: int) -> None:
    """Raise `GpbError` if a recording of this many packets would be too large to open."""
    size = frames * (10 * FRAME_BINS + 48) + snapshots * (2 * STRETCH_SAMPLES + 48)
    if size > 0.99 * MAX_UNPACKED_BYTES:
        raise GpbError(f"the recording would hold {size / 2**30:.1f} GiB, and the limit is 1 GiB")


def save_recording(recording: Recording, path: str | Path) -> None:
    save_streams(recording, recording.frames, recording.snapshots, path)


def save_streams(
    recording: Recording, frames: Iterable[Frame], snapshots: Iterable[Snapshot], path: str | Path
) -> tuple[int, int]:
    """Save `recording` with these packets in place of its own, a batch at a time, and return their counts."""
    windows: list[Window] = []
    snapshot_count = 0
    with writing_npz(Path(path)) as npz:
        for some in _batches(frames):
            windows += [frame.window for frame in some]
            bins = np.array([frame.bins for frame in some], np.int16).reshape(-1, FRAME_BINS)
            values = np.array([frame.values for frame in some], np.complex64).reshape(-1, FRAME_BINS)
            npz.extend({"frame_bin": bins, "frame_value": values, **_header_columns("frame", some)})
        for more in _batches(snapshots):
            snapshot_count += len(more)
            counts = np.array([snapshot.counts for snapshot in more], np.int16).reshape(-1, STRETCH_SAMPLES)
            npz.extend({"snapshot_counts": counts, **_header_columns("snapshot", more)})
        npz.whole = _description(recording)
        if any(window != recording.window for window in windows):
            npz.whole |= {"format_version": _MIXED_WINDOWS_VERSION, "frame_window": windows}
    return len(windows), snapshot_count


def _batches(packets: Iterable[_Packet]) -> Iterator[list[_Packet]]:
    """Yield the packets in batches. The last is short or empty, so that there is always one."""
    rest = iter(packets)
    while len(batch := list(islice(rest, _BATCH))) == _BATCH:
        yield batch
    yield batch


def _description(recording: Recording) -> dict[str, Any]:
    """Return the keys of a recording other than its packets' columns."""
    arrays: dict[str, Any] = {
        "format_version": RECORDING_VERSION,
        "craft": recording.craft,
        "run": recording.run,
        "sample_rate_hz": float(SAMPLE_RATE_HZ),
        "window": recording.window,
    }
    if recording.gyro is not None:
        arrays["gyro"] = recording.gyro
    if ephemerides := recording.ephemerides:
        arrays |= {f"ephemeris_{name}": [getattr(e, name) for e in ephemerides] for name in Polhode.model_fields}
        if ephemerides[0].time_s == 0:
            names = (*_POLHODE_SCALARS, "frequency_sigma_hz")
            arrays |= {f"polhode_{name}": getattr(ephemerides[0], name) for name in names}
    return arrays


def load_recording(path: str | Path) -> Recording:
    try:
        return _interpret(read_arrays(Path(path)))
    except GpbError as error:
        raise GpbError(f"{path}: {error}") from None


def _header_columns(kind: str, packets: Sequence[Stretch]) -> Arrays:
    columns: Arrays = {f"{kind}_start": np.array([p.start_sample for p in packets], np.int64)}
    for name in _EXTRAS:
        dtype = np.int64 if name == "clipped_samples" else np.float64
        columns[f"{kind}_{name}"] = np.array([getattr(p, name) for p in packets], dtype)
    return columns


def _get(arrays: Arrays, name: str, kinds: str, shape: tuple[int, ...] | None = ()) -> NDArray[Any]:
    """Return the named array, checked to be of one of NumPy's type `kinds`. A shape of None allows any column."""
    if name not in arrays:
        raise GpbError(f"not a recording: {name} is missing")
    array = arrays[name]
    if shape != () and array.size == 0 and not (shape and shape[0]):
        return np.zeros(shape or 0, int)
    if array.dtype.kind not in kinds:
        raise GpbError(f"{name} has the wrong type, {array.dtype}")
    if array.shape != (shape if shape is not None else (array.size,)):
        raise GpbError(f"{name} has shape {array.shape}, and should have {'one axis' if shape is None else shape}")
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise GpbError(f"{name} holds NaN or infinity")
    return array


def _text(arrays: Arrays, name: str) -> str:
    value = _get(arrays, name, "US").item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _window(key: str, name: str) -> Window:
    if name not in ("hann", "none"):
        raise GpbError(f"{key} is {name!r}, and should be 'hann' or 'none'")
    return "hann" if name == "hann" else "none"


def _interpret(arrays: Arrays) -> Recording:
    version = int(_get(arrays, "format_version", "iu")) if "format_version" in arrays else RECORDING_VERSION
    if version not in (RECORDING_VERSION, _MIXED_WINDOWS_VERSION):
        raise GpbError(f"recording format {version} is unknown; this release reads 1 and {_MIXED_WINDOWS_VERSION}")
    if (rate_hz := _get(arrays, "sample_rate_hz", "iuf")) != SAMPLE_RATE_HZ:
        raise GpbError(f"sample_rate_hz is {rate_hz}; a recording is sampled at {SAMPLE_RATE_HZ} Hz")
    window = _window("window", _text(arrays, "window"))
    gyro = int(_get(arrays, "gyro", "iu")) if "gyro" in arrays else None
    if gyro not in (None, *GYROS):
        raise GpbError(f"gyro is {gyro}, and should be 1 to 4")

    frame_count, snapshot_count = (len(_get(arrays, f"{k}_start", "iu", None)) for k in ("frame", "snapshot"))
    bins = _get(arrays, "frame_bin", "iu", (frame_count, FRAME_BINS))
    values = np.ascontiguousarray(_get(arrays, "frame_value", "c", (frame_count, FRAME_BINS)), np.complex64)
    counts = _get(arrays, "snapshot_counts", "iu", (snapshot_count, STRETCH_SAMPLES))
    if counts.size and not -32768 <= counts.min() <= counts.max() <= 32767:
        raise GpbError("snapshot_counts has values beyond 16 bits")
    for row in range(frame_count):
        try:
            check_frame(bins[row].tolist(), values[row])
        except GpbError as error:
            raise GpbError(f"frame {row}: {error}") from None

    windows = [window] * frame_count
    if version == _MIXED_WINDOWS_VERSION:
        windows = [_window("frame_window", name) for name in _get(arrays, "frame_window", "U", (frame_count,)).tolist()]

    run = hashlib.sha256(values[:64].tobytes() + counts[:1].tobytes()).hexdigest()[:16]
    if "run" in arrays and not re.fullmatch("[0-9a-f]{16}", run := _text(arrays, "run")):
        raise GpbError("run should be 16 hexadecimal digits")
    craft = _text(arrays, "craft") if "craft" in arrays else DEFAULT_CRAFT
    frames = zip(_headers(arrays, "frame", run, gyro), windows, bins.astype(np.uint16), values, strict=True)
    snapshots = zip(_headers(arrays, "snapshot", run, gyro), np.asarray(counts, np.int16), strict=True)
    return Recording(
        craft=craft,
        run=run,
        gyro=gyro,
        window=window,
        frames=[Frame(**header, window=w, bins=b, values=v) for header, w, b, v in frames],
        snapshots=[Snapshot(**header, counts=c) for header, c in snapshots],
        ephemerides=_ephemerides(arrays),
    )


def _headers(arrays: Arrays, kind: str, run: str, gyro: int | None) -> list[Header]:
    starts = _get(arrays, f"{kind}_start", "iu", None)
    if starts.size and not 0 <= starts.min() <= starts.max() <= MAX_SAMPLE:
        raise GpbError(f"{kind}_start is negative, or more than a century into the mission")
    columns = [starts.tolist()]
    for extra, limit in _EXTRAS.items():
        name = f"{kind}_{extra}"
        column = _get(arrays, name, "iuf", starts.shape) if name in arrays else np.zeros(len(starts))
        if column.size and np.abs(column).max() > limit:
            raise GpbError(f"{name} has a value beyond ±{limit:g}")
        columns.append(column.tolist())
    return [
        Header(
            run=run,
            gyro=gyro or GYROS[0],
            index=index,
            start_sample=start,
            roll_rad=roll,
            roll_rate_hz=roll_rate,
            clock_wander_s=wander,
            clipped_samples=int(clipped),
        )
        for index, (start, roll, roll_rate, wander, clipped) in enumerate(zip(*columns, strict=True))
    ]


def _ephemerides(arrays: Arrays) -> list[Polhode]:
    rows: list[dict[str, float]] = []
    if "ephemeris_time_s" in arrays:
        shape = _get(arrays, "ephemeris_time_s", "iuf", None).shape
        columns = {name: _get(arrays, f"ephemeris_{name}", "iuf", shape) for name in Polhode.model_fields}
        rows = [{name: float(column[row]) for name, column in columns.items()} for row in range(shape[0])]
    # The scalars rule sample 0: a user who deletes them has deleted the ephemeris.
    starts_at_zero = bool(rows) and rows[0]["time_s"] == 0
    if any(f"polhode_{name}" in arrays for name in _POLHODE_SCALARS):
        first = rows.pop(0) if starts_at_zero else {"time_s": 0.0, "frequency_sigma_hz": DEFAULT_EPHEMERIS_SIGMA_HZ}
        names = [*_POLHODE_SCALARS, *(["frequency_sigma_hz"] if "polhode_frequency_sigma_hz" in arrays else [])]
        rows.insert(0, first | {name: float(_get(arrays, f"polhode_{name}", "iuf")) for name in names})
    elif starts_at_zero:
        rows = []
    try:
        return [Polhode.model_validate(row) for row in rows]
    except ValidationError as error:
        raise GpbError(f"ephemeris {first_problem(error)}") from None
