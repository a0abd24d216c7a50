"""The kinds of file that the commands write, and how each is known by its content, whichever release wrote it."""

import json
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from gpb.runtime.files import FileKind, head_of
from ground_station.archive.schema import APPLICATION_ID
from ground_station.archive.series import SERIES
from protocol.errors import GpbError
from protocol.packets import FRAME_BYTES, SNAPSHOT_BYTES, decode
from spacecraft_sim.scenario import load_scenario

_REPORT_START = re.compile(rb"<!doctype html>.*\n<title>[^<]*</title><style>[^<]*</style><script>/\*\*\s+\* plotly\.js")


def _is_scenario(path: Path) -> bool:
    try:
        return bool(load_scenario(path).model_fields_set)  # any text whose lines all start with # would load
    except GpbError:
        return False


def _is_recording(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as arrays:
            return {"frame_start.npy", "snapshot_start.npy"} <= set(arrays.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _is_findings(path: Path) -> bool:
    if not re.match(rb'\s*{\s*"anomalies"', head_of(path)):  # spares reading a large file of another kind
        return False
    try:
        return {"anomalies", "polhode", "flux"} <= set(json.loads(path.read_bytes()))
    except (ValueError, RecursionError):
        return False


def _is_table(path: Path) -> bool:
    """Say whether this is an exported table. It may lack columns, as an older release's does, but may add none."""
    columns = set(head_of(path).splitlines()[0].decode(errors="replace").split(","))
    is_ours = {"craft", "run", "gyro"} < columns or {"craft", "run", "gyros"} < columns
    return is_ours and any(columns <= set(series.columns) for series in SERIES.values())


def _is_packets(path: Path) -> bool:
    for size in (FRAME_BYTES, SNAPSHOT_BYTES):
        with suppress(GpbError):
            decode(head_of(path)[:size])
            return True
    return False


def _is_backup(path: Path) -> bool:
    """Say whether this is an archive with its write-ahead log off, as it is in a backup that no station has opened.

    So `gpb backup` with its arguments swapped cannot replace the archive. The offsets are those of SQLite's header.
    """
    head = head_of(path)
    is_archive = head.startswith(b"SQLite format 3\0") and int.from_bytes(head[68:72]) == APPLICATION_ID
    return is_archive and head[18] == 1


SCENARIO = FileKind("a scenario", _is_scenario)
RECORDING = FileKind("a recording", _is_recording)
REPORT = FileKind("a report", lambda path: bool(_REPORT_START.match(head_of(path))))
FINDINGS = FileKind("a file of findings", _is_findings)
TABLE = FileKind("an exported table", _is_table)
SCORES = FileKind("a table of scores", lambda path: head_of(path).startswith(b"seed,gyro,stage,time_s,error_hz,"))
PACKETS = FileKind("a file of packets", _is_packets)
BACKUP = FileKind("a backup that no ground station has used", _is_backup)
