"""Keeping an archive within a size or an age."""

import json
import math
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ground_station.archive.database import IN_RUN, IN_STAGE, IN_STREAM, RESULTS, Archive
from ground_station.archive.pruning_log import Removal
from ground_station.archive.rows import RunKey
from protocol.instrument import DAY_S, GYROS, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import FIT_STAGES, STAGE_KINDS, STAGES
from protocol.streams import IndexSet, Stream, streams_of

_HOUR_SAMPLES = 3600 * SAMPLE_RATE_HZ
_KEPT_SAMPLES = 27 * _HOUR_SAMPLES  # a sliding day, which is read in whole orbits
_STATES_IN_USE = 2  # the newest, and the one that it may be made again from
_CUT_HOURS = 6  # the most that one cut removes: larger cuts are fewer, but overshoot a size limit further
_MAX_CUTS = 32  # for one call, so that a large old archive does not stall the service
_BACKLOG_SAMPLES = 72 * _HOUR_SAMPLES  # a record that keeps up is at most a survey and a day of passes behind
_IN_USE = "run_id = :run_id AND :is_current"
# The tables whose rows outlive their packets: a row's time, and which rows can go. A restart needs the others.
_LASTING = {
    "estimates": ("time_s", "stage IN (SELECT value FROM json_each(:fits))"),
    "anomalies": ("latest_s", "TRUE"),
    "surveys": ("time_s", f"rowid NOT IN (SELECT max(rowid) FROM surveys WHERE {_IN_USE} GROUP BY gyro, kind)"),
    "events": ("coalesce(time_s, 0)", f"id NOT IN (SELECT max(id) FROM events WHERE {_IN_USE} GROUP BY gyro, alarm)"),
}


@dataclass(frozen=True)
class Limits:
    max_bytes: int | None = None
    max_age_hours: float | None = None  # of mission time, behind the newest packet of the same run


class _Cut(NamedTuple):
    """One deletion: a stream's packets before `cut_sample`. The cut that sorts lowest is made first."""

    rank: int
    oldest_sample: int
    cut_sample: int
    key: RunKey
    stream: Stream
    spares_last_day: bool = True


def prune(archive: Archive, limits: Limits) -> None:
    """Drop the oldest raw packets, older runs first, and then the oldest results if the archive is still too large.

    A craft's current run keeps all that its record still needs.
    """
    if limits == Limits():
        return
    removals = []
    with archive.transaction() as db:
        for _ in range(_MAX_CUTS):
            full = limits.max_bytes is not None and _used_bytes(db) > limits.max_bytes
            if not full and limits.max_age_hours is None:
                break
            if cut := min(_possible_cuts(archive, limits, full=full), default=None):
                removals.append(_drop_packets(archive, db, cut))
                _drop_estimates(db, cut)
                _drop_from_the_record(db, cut)
            elif full and (removal := _drop_the_oldest_results(archive, db)):
                removals.append(removal)
            else:
                break
    archive.pruning_log.note(removals)


def _possible_cuts(archive: Archive, limits: Limits, *, full: bool) -> Iterator[_Cut]:
    runs = archive.runs()
    current = _current(runs)
    kept_samples = _KEPT_SAMPLES if full else max(_KEPT_SAMPLES, round((limits.max_age_hours or 0) * _HOUR_SAMPLES))
    for age, key in enumerate(runs):
        for stream in (stream for stream in streams_of(GYROS) if stream.is_packet):
            if not (extent := archive.extent(key, stream)):
                continue
            oldest, newest = extent
            cut = oldest + _CUT_HOURS * _HOUR_SAMPLES
            if full and key not in current:
                yield _Cut(age, oldest, min(cut, newest + 1), key, stream, spares_last_day=False)
                continue
            first_kept = newest - kept_samples
            if key in current:
                needed = archive.extent(key, stream, _needed_sample(archive, key, stream.gyro)) or (0, 0)
                first_kept = min(first_kept, needed[1] - _KEPT_SAMPLES)
            if oldest + _HOUR_SAMPLES < first_kept:  # an hour's slack makes the cuts few and large
                yield _Cut(len(runs) if key in current else age, oldest, min(cut, first_kept), key, stream)


def _current(runs: list[RunKey]) -> list[RunKey]:
    return list({key.craft: key for key in runs}.values())


def _needed_sample(archive: Archive, key: RunKey, gyro: int) -> int:
    """Return the end of the earliest day that may still be read. Only its states tell of another process's record."""
    if (key.craft, gyro) in archive.needed_samples:
        return archive.needed_samples[key.craft, gyro]
    return min(archive.state_ends(key, gyro, "update")[-_STATES_IN_USE:], default=0)


def _used_bytes(db: sqlite3.Connection) -> int:
    pragmas = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(db.execute(f"SELECT (page_count - freelist_count) * page_size FROM {pragmas}").fetchone()[0])


def _drop_packets(archive: Archive, db: sqlite3.Connection, cut: _Cut) -> Removal:
    key, stream = cut.key, cut.stream
    where, values = f"{IN_STREAM} AND start_sample < ?", (*key, *stream, cut.cut_sample)
    if cut.spares_last_day:
        # The indices are remembered, or the spacecraft would be asked for them again.
        gone = archive.pruned(key, stream)
        for (index,) in db.execute(f"SELECT number FROM packets WHERE {where}", values):
            gone.add(index)
    else:
        # If this run returns it has no day to fit, so it must be asked for again. The empty row shows that it was cut.
        gone = IndexSet()
    db.execute(
        "REPLACE INTO pruned SELECT id, ?, ?, ? FROM runs WHERE craft = ? AND run = ?",
        (*stream, json.dumps(gone.ranges()), *key),
    )
    (last_sample,) = db.execute(f"SELECT max(start_sample) FROM packets WHERE {where}", values).fetchone()
    count = db.execute(f"DELETE FROM packets WHERE {where}", values).rowcount
    return Removal(key, stream.gyro, middle_time_s(cut.oldest_sample), middle_time_s(last_sample), count)


def _drop_estimates(db: sqlite3.Connection, cut: _Cut) -> None:
    first_s, cut_s, span_s = cut.oldest_sample / SAMPLE_RATE_HZ, middle_time_s(cut.cut_sample), _CUT_HOURS * 3600
    for stage in STAGES:
        whose = (*cut.key, cut.stream.gyro, stage)
        if STAGE_KINDS.get(stage) == cut.stream.kind:
            db.execute(f"DELETE FROM estimates WHERE {IN_STAGE} AND time_s < ?", (*whose, cut_s))
        elif stage in FIT_STAGES:
            # The fits are the mission's result, so the last of every six hours stays.
            where, bounds = f"{IN_STAGE} AND time_s BETWEEN ? AND ?", (*whose, first_s - 2 * span_s, cut_s)
            last = f"SELECT max(time_s) FROM estimates WHERE {where} GROUP BY CAST(time_s / {span_s} AS INTEGER)"
            db.execute(f"DELETE FROM estimates WHERE {where} AND time_s NOT IN ({last})", bounds * 2)


def _drop_from_the_record(db: sqlite3.Connection, cut: _Cut) -> None:
    """Delete the spins, revisions, states and provisional surveys before the cut, except the last survey state.

    The packets are gone, so redoing that time could only lose its results.
    """
    own, whose = f"{IN_RUN} AND gyro = ?", (*cut.key, cut.stream.gyro)
    db.execute(f"DELETE FROM spins WHERE {own} AND time_s < ?", (*whose, middle_time_s(cut.cut_sample)))
    earlier, values = f"{own} AND end_sample < ?", (*whose, cut.cut_sample)
    db.execute(f"DELETE FROM revisions WHERE {earlier}", values)
    db.execute(
        f"DELETE FROM surveys WHERE {earlier} AND json_valid(message) AND json_extract(message, '$.reason') NOT NULL",
        values,
    )
    last_survey = f"SELECT max(end_sample) FROM states WHERE {earlier} AND chain = 'survey'"
    db.execute(f"DELETE FROM states WHERE {earlier} AND (chain = 'update' OR end_sample < ({last_survey}))", values * 2)


def _drop_the_oldest_results(archive: Archive, db: sqlite3.Connection) -> Removal | None:
    """Drop a day of what has outlived its packets, from the first run that has any to spare."""
    runs = archive.runs()
    needed = {key: _needed_by_the_run(archive, key) for key in _current(runs)}
    if None in needed.values():  # the room comes back once the fits have caught up, and results never would
        return None
    for key in sorted(runs, key=lambda key: key in needed):
        kept_from_s = ((needed[key] or 0) - _KEPT_SAMPLES) / SAMPLE_RATE_HZ if key in needed else math.inf
        if removal := _drop_a_day_of_results(archive, db, key, kept_from_s):
            return removal
    return None


def _drop_a_day_of_results(archive: Archive, db: sqlite3.Connection, key: RunKey, kept_from_s: float) -> Removal | None:
    is_current = math.isfinite(kept_from_s)
    (run_id,) = db.execute("SELECT id FROM runs WHERE craft = ? AND run = ?", key).fetchone()
    values = {"run_id": run_id, "is_current": is_current, "fits": json.dumps(FIT_STAGES)}
    if not is_current:  # if it returns, it starts again from its packets
        for table in ("states", "revisions", "histories", "stamps", "endings", "packets"):
            db.execute(f"DELETE FROM {table} WHERE run_id = :run_id", values)
        db.execute("DELETE FROM pruned WHERE run_id = :run_id AND kind = 'ephemeris'", values)
    spare = {table: f"FROM {table} WHERE run_id = :run_id AND {which}" for table, (_, which) in _LASTING.items()}
    oldest = " UNION ALL ".join(f"SELECT min({time}) AS at_s {spare[t]}" for t, (time, _) in _LASTING.items())
    (first_s,) = db.execute(f"SELECT min(at_s) FROM ({oldest})", values).fetchone()
    if first_s is None or (cut_s := math.ceil(first_s + DAY_S)) > kept_from_s:
        return None
    for table, (time, _) in _LASTING.items():
        db.execute(f"DELETE {spare[table]} AND {time} < :cut_s", values | {"cut_s": cut_s})
    held = "SELECT 'anomaly ' || gyro || ' ' || id FROM anomalies WHERE run_id = :run_id"
    db.execute(f"DELETE FROM stamps WHERE run_id = :run_id AND name LIKE 'anomaly %' AND name NOT IN ({held})", values)
    for stream in (Stream(gyro, "ephemeris") for gyro in GYROS):
        # The last one before the cut still holds after it.
        extent = archive.extent(key, stream, cut_s * SAMPLE_RATE_HZ)
        if extent and extent[0] < extent[1]:
            _drop_packets(archive, db, _Cut(0, *extent, key, stream))
    ranges = json.dumps([(0, max(cut_s, archive.results_pruned_before_s(key)))])
    db.execute("REPLACE INTO pruned VALUES (?, ?, ?, ?)", (run_id, *RESULTS, ranges))
    return Removal(key, None, first_s, cut_s, 0)


def _needed_by_the_run(archive: Archive, key: RunKey) -> int | None:
    """Return the earliest sample that any of its gyroscopes needs, or None if one's record is working off a backlog."""
    samples = []
    for stream in streams_of(GYROS):
        if stream.is_packet and (extent := archive.extent(key, stream)):
            samples.append(sample := _needed_sample(archive, key, stream.gyro))
            if (key.craft, stream.gyro) in archive.needed_samples and extent[1] - sample > _BACKLOG_SAMPLES:
                return None
    return min(samples, default=0)
