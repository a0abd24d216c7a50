"""Writing the record: an update's or a survey's results and state together, in a way that can be undone."""

import sqlite3
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from protocol.instrument import MIDDLE_SAMPLE, SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import Anomaly, Estimate, FluxMap, MeasuredPolhode, Message, Spin

Chain: TypeAlias = Literal["update", "survey"]
SURVEY_KINDS: dict[type[Message], str] = {MeasuredPolhode: "polhode", FluxMap: "flux"}

_OWN = "run_id = :run_id AND gyro = :gyro"
# For each table whose rows a later update may replace: which row a revision is about, and that row from the revision.
_REVISED = {
    "estimates": ("stage = :name AND time_s = :time_s", "name, time_s"),
    "anomalies": ("id = :name", "name, json_extract(message, '$.kind'), json_extract(message, '$.latest_s')"),
}
# The end of the update that wrote a row. It is null if that can no longer be undone.
_WRITER_OF = {
    "estimates": "SELECT max(end_sample) FROM revisions WHERE {own} AND name = row.stage AND time_s = row.time_s",
    "anomalies": "SELECT max(end_sample) FROM revisions WHERE {own} AND name = row.id",
    "surveys": "SELECT min(end_sample) FROM revisions WHERE {own} AND row.end_sample - end_sample IN (0, 1)",
    "spins": f"SELECT row.time_s * {SAMPLE_RATE_HZ} - {MIDDLE_SAMPLE}",
}


class SavedState(NamedTuple):
    chain: Chain
    end_sample: int
    text: bytes


@dataclass(frozen=True)
class Entry:
    """What one job adds to one gyroscope's record."""

    craft: str
    run: str
    gyro: int
    end_sample: int
    undo_after_sample: int | None = None  # all that later jobs have written is taken out first
    states: Sequence[SavedState] = ()
    needless_states: Sequence[int] = ()  # of updates, by their ends
    fits: Sequence[Estimate] = ()
    anomalies: Sequence[Anomaly] = ()
    spins: Sequence[Spin] = ()
    surveys: Sequence[MeasuredPolhode | FluxMap] = ()


def with_crc(text: bytes) -> tuple[str, int]:
    return text.decode(), zlib.crc32(text)


def write_entry(db: sqlite3.Connection, entry: Entry) -> None:
    (run_id,) = db.execute("SELECT id FROM runs WHERE craft = ? AND run = ?", (entry.craft, entry.run)).fetchone()
    whose = {"run_id": run_id, "gyro": entry.gyro}
    if entry.undo_after_sample is not None:
        _undo(db, whose, entry.undo_after_sample)

    def put(table: str, *columns: object, text: bytes) -> None:
        row = (run_id, entry.gyro, *columns, *with_crc(text))
        db.execute(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)

    for fit in entry.fits:
        _note_revision(db, whose, entry.end_sample, "estimates", fit.stage, fit.time_s)
        put("estimates", fit.stage, fit.time_s, text=fit.to_bytes())
    for anomaly in entry.anomalies:
        _note_revision(db, whose, entry.end_sample, "anomalies", anomaly.id, None)
        put("anomalies", anomaly.id, anomaly.kind, anomaly.latest_s, text=anomaly.to_bytes())
    for spin in entry.spins:
        put("spins", spin.time_s, text=spin.to_bytes())
    for survey in entry.surveys:
        put("surveys", SURVEY_KINDS[type(survey)], entry.end_sample, survey.time_s, text=survey.to_bytes())
    for state in entry.states:
        put("states", state.chain, state.end_sample, text=state.text)
    for end_sample in entry.needless_states:
        db.execute(
            f"DELETE FROM states WHERE {_OWN} AND chain = 'update' AND end_sample = :at", whose | {"at": end_sample}
        )


def spoil_states_since(db: sqlite3.Connection, table: str, row_id: int) -> None:
    """Drop the states from the update that wrote this row on, so that a damaged result is made again."""
    if writer := _WRITER_OF.get(table):
        own = "run_id = row.run_id AND gyro = row.gyro"
        since = f"SELECT run_id, gyro, ({writer.format(own=own)}) FROM {table} AS row WHERE rowid = ?"
        for whose in db.execute(since, [row_id]).fetchall():
            db.execute("DELETE FROM states WHERE run_id = ? AND gyro = ? AND end_sample >= ?", whose)


def _note_revision(
    db: sqlite3.Connection, whose: dict[str, int], end_sample: int, table: str, name: str, time_s: float | None
) -> None:
    """Keep the row that is about to be replaced, or nulls if there is none."""
    row = f"FROM {table} WHERE {_OWN} AND {_REVISED[table][0]}"
    db.execute(
        "INSERT INTO revisions VALUES (NULL, :run_id, :gyro, :end_sample, :table, :name, :time_s,"
        f" (SELECT message {row}), (SELECT crc {row}))",
        {**whose, "end_sample": end_sample, "table": table, "name": name, "time_s": time_s},
    )


def _undo(db: sqlite3.Connection, whose: dict[str, int], after_sample: int) -> None:
    later, values = f"{_OWN} AND end_sample > :after", {**whose, "after": after_sample}
    revisions = db.execute(f"SELECT id, of_table, name, time_s FROM revisions WHERE {later} ORDER BY id DESC", values)
    for revision, table, name, time_s in revisions.fetchall():
        where, columns = _REVISED[table]
        db.execute(f"DELETE FROM {table} WHERE {_OWN} AND {where}", {**whose, "name": name, "time_s": time_s})
        db.execute(
            f"INSERT INTO {table} SELECT run_id, gyro, {columns}, message, crc FROM revisions"
            " WHERE id = ? AND json_valid(message)",
            [revision],
        )
    for table in ("revisions", "states", "surveys"):
        db.execute(f"DELETE FROM {table} WHERE {later}", values)
    db.execute(f"DELETE FROM spins WHERE {_OWN} AND time_s >= :at", {**whose, "at": middle_time_s(after_sample)})
