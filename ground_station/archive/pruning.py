"""Keeping an archive within a size or an age."""

import json
import sqlite3
from dataclasses import dataclass

from ground_station.analysis.timeline import DAY_SAMPLES
from ground_station.archive.database import IN_STAGE, IN_STREAM, Archive, RunKey
from protocol.instrument import GYROS, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import FIT_STAGES
from protocol.streams import Stream

_HOUR_SAMPLES = 3600 * SAMPLE_RATE_HZ
_KEPT_SAMPLES = DAY_SAMPLES + 3 * _HOUR_SAMPLES  # what a restart needs to rebuild the sliding day
_BITE_HOURS = 6
_MAX_BITES = 32  # for one call, so that a large old archive does not stall the service
_STAGES = {"frame": ("interpolation", "phase_difference"), "snapshot": ("snapshot_fit",)}


@dataclass(frozen=True)
class Limits:
    max_bytes: int | None = None
    max_age_hours: float | None = None  # of mission time, behind the newest packet of the same run


def prune(archive: Archive, limits: Limits) -> None:
    """Drop the oldest raw packets, older runs first. A craft's current run always keeps its last 27 hours."""
    if limits == Limits():
        return
    runs = archive.runs()
    current = {key.craft: key for key in runs}.values()
    with archive.transaction() as db:
        for _ in range(_MAX_BITES):
            full = limits.max_bytes is not None and _used_bytes(db) > limits.max_bytes
            if not full and limits.max_age_hours is None:
                return
            candidates = []
            for age, key in enumerate(runs):
                kept = max(_KEPT_SAMPLES, round((limits.max_age_hours or 0) * _HOUR_SAMPLES))
                if full:
                    kept = _KEPT_SAMPLES if key in current else -1
                for stream in (Stream(gyro, kind) for gyro in GYROS for kind in ("frame", "snapshot")):
                    oldest, newest = _extent(db, key, stream)
                    # An hour's slack makes the bites few and large.
                    if oldest is not None and oldest + _HOUR_SAMPLES * (kept > 0) < newest - kept:
                        cut = min(newest - kept, oldest + _BITE_HOURS * _HOUR_SAMPLES)
                        candidates.append((len(runs) if key in current else age, oldest, key, stream, cut))
            if not candidates:
                return
            _, oldest, key, stream, cut = min(candidates)
            _drop(archive, db, key, stream, oldest, cut)


def _used_bytes(db: sqlite3.Connection) -> int:
    total, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
    )
    return int((total - free) * size)


def _extent(db: sqlite3.Connection, key: RunKey, stream: Stream) -> tuple[int | None, int]:
    # Asked apart, each is one step in the index.
    oldest, newest = (
        db.execute(f"SELECT {end}(start_sample) FROM packets WHERE {IN_STREAM}", (*key, *stream)).fetchone()[0]
        for end in ("min", "max")
    )
    return oldest, newest or 0


def _drop(archive: Archive, db: sqlite3.Connection, key: RunKey, stream: Stream, oldest: int, cut: int) -> None:
    where, values = f"{IN_STREAM} AND start_sample < ?", (*key, *stream, cut)
    # The indices are remembered, or the spacecraft would be asked for them again.
    gone = archive.pruned(key, stream)
    for (index,) in db.execute(f"SELECT number FROM packets WHERE {where}", values):
        gone.add(index)
    db.execute(f"DELETE FROM packets WHERE {where}", values)
    db.execute(
        "REPLACE INTO pruned SELECT id, ?, ?, ? FROM runs WHERE craft = ? AND run = ?",
        (*stream, json.dumps(gone.ranges()), *key),
    )
    first_s, cut_s = oldest / SAMPLE_RATE_HZ, (cut + STRETCH_SAMPLES) / SAMPLE_RATE_HZ
    for stage in _STAGES[stream.kind]:
        db.execute(f"DELETE FROM estimates WHERE {IN_STAGE} AND time_s < ?", (*key, stream.gyro, stage, cut_s))
    # The fits are the mission's result, so the last of every six hours stays.
    span_s = _BITE_HOURS * 3600
    for fit_stage in FIT_STAGES:
        where, bounds = (
            f"{IN_STAGE} AND time_s BETWEEN ? AND ?",
            (*key, stream.gyro, fit_stage, first_s - 2 * span_s, cut_s),
        )
        last = f"SELECT max(time_s) FROM estimates WHERE {where} GROUP BY CAST(time_s / {span_s} AS INTEGER)"
        db.execute(f"DELETE FROM estimates WHERE {where} AND time_s NOT IN ({last})", bounds * 2)
