"""The archive's tables, and the way from each released format to the next. docs/archive.md describes them."""

import sqlite3

ARCHIVE_VERSION = 3
APPLICATION_ID = int.from_bytes(b"GPBA")

_EVENTS = """events (
    id INTEGER PRIMARY KEY, run_id INTEGER REFERENCES runs, gyro INTEGER, alarm TEXT NOT NULL, state TEXT NOT NULL,
    time_s REAL, message TEXT NOT NULL, crc INTEGER)"""
_ANOMALIES = """anomalies (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, id TEXT NOT NULL, kind TEXT NOT NULL,
    latest_s REAL NOT NULL, message TEXT NOT NULL, crc INTEGER, UNIQUE (run_id, gyro, id))"""
_BRANCHES = "branches (run_id INTEGER PRIMARY KEY REFERENCES runs, branch TEXT NOT NULL, since_s REAL NOT NULL)"
_ENDINGS = "endings (run_id INTEGER PRIMARY KEY REFERENCES runs, message TEXT NOT NULL, crc INTEGER)"
_STAMPS = """stamps (
    run_id INTEGER NOT NULL REFERENCES runs, name TEXT NOT NULL, content_crc INTEGER NOT NULL,
    published_utc TEXT NOT NULL, PRIMARY KEY (run_id, name))"""
_WHOSE = "run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL"
_RECORD = (
    f"spins ({_WHOSE}, time_s REAL NOT NULL, message TEXT NOT NULL, crc INTEGER, UNIQUE (run_id, gyro, time_s))",
    f"""surveys ({_WHOSE}, kind TEXT NOT NULL, end_sample INTEGER NOT NULL, time_s REAL NOT NULL,
    message TEXT NOT NULL, crc INTEGER, UNIQUE (run_id, gyro, kind, end_sample))""",
    f"""states ({_WHOSE}, chain TEXT NOT NULL, end_sample INTEGER NOT NULL,
    message TEXT NOT NULL, crc INTEGER, UNIQUE (run_id, gyro, chain, end_sample))""",
    f"""revisions (id INTEGER PRIMARY KEY, {_WHOSE}, end_sample INTEGER NOT NULL,
    of_table TEXT NOT NULL, name TEXT NOT NULL, time_s REAL, message TEXT, crc INTEGER)""",
)
_CHECKED_TABLES = ("packets", "estimates", "histories")

# Step k leads from format k to k + 1. A new archive takes every step, so the migrations are always in use.
_STEPS = [
    [
        """CREATE TABLE runs (
    id INTEGER PRIMARY KEY, craft TEXT NOT NULL, run TEXT NOT NULL, opened INTEGER NOT NULL, UNIQUE (craft, run))""",
        """CREATE TABLE packets (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, kind TEXT NOT NULL, number INTEGER NOT NULL,
    start_sample INTEGER NOT NULL, payload BLOB NOT NULL, UNIQUE (run_id, gyro, kind, number))""",
        "CREATE INDEX packets_by_time ON packets (run_id, gyro, kind, start_sample, number)",
        """CREATE TABLE pruned (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, kind TEXT NOT NULL, ranges TEXT NOT NULL,
    PRIMARY KEY (run_id, gyro, kind))""",
        """CREATE TABLE estimates (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, stage TEXT NOT NULL, time_s REAL NOT NULL,
    message TEXT NOT NULL, UNIQUE (run_id, gyro, stage, time_s))""",
        """CREATE TABLE histories (
    run_id INTEGER NOT NULL REFERENCES runs, gyro INTEGER NOT NULL, message TEXT NOT NULL,
    PRIMARY KEY (run_id, gyro))""",
        """CREATE TABLE set_aside (
    id INTEGER PRIMARY KEY, received_utc TEXT NOT NULL, topic TEXT NOT NULL, reason TEXT NOT NULL,
    payload BLOB NOT NULL)""",
        f"PRAGMA application_id = {APPLICATION_ID}",
    ],
    [
        f"CREATE TABLE {_EVENTS}",
        f"CREATE TABLE {_ANOMALIES}",
        f"CREATE TABLE {_BRANCHES}",
        "CREATE INDEX events_by_run ON events (run_id, gyro, alarm)",
        # JSON has no checksum of its own, and a changed digit is still a number. Older rows keep a null.
        *(f"ALTER TABLE {table} ADD COLUMN crc INTEGER" for table in _CHECKED_TABLES),
        # Format 1 lists pruned packets even of a run whose last day has gone, so they would never be asked for again.
        """DELETE FROM pruned WHERE run_id NOT IN (SELECT id FROM (SELECT id, max(opened) FROM runs GROUP BY craft))
    OR NOT EXISTS (SELECT 1 FROM packets AS p
        WHERE p.run_id = pruned.run_id AND p.gyro = pruned.gyro AND p.kind = pruned.kind)""",
    ],
    [
        *(f"CREATE TABLE {definition}" for definition in (_ENDINGS, _STAMPS, *_RECORD)),
        "CREATE INDEX revisions_by_time ON revisions (run_id, gyro, end_sample)",
        # Apart from `endings`, so that a damaged final status does not make the run one that had no spacecraft.
        "ALTER TABLE runs ADD COLUMN heard INTEGER NOT NULL DEFAULT 0",
    ],
]


def migrate(db: sqlite3.Connection) -> None:
    """Upgrade to the current format. Call it in a write transaction, so that a crash leaves the old format whole."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    for number, step in enumerate(_STEPS[version:], version + 1):
        for statement in step:
            db.execute(statement)
        db.execute(f"PRAGMA user_version = {number}")


def show_as_current(db: sqlite3.Connection, version: int) -> None:
    """Let a reader see an older format as the current one. Temporary tables and views leave the file untouched."""
    if version < ARCHIVE_VERSION:
        db.execute("PRAGMA temp_store = MEMORY")
    if version < 2:
        for definition in (_EVENTS, _ANOMALIES, _BRANCHES):
            db.execute(f"CREATE TEMP TABLE {definition}")
        for table in _CHECKED_TABLES:
            db.execute(f"CREATE TEMP VIEW {table} AS SELECT rowid AS rowid, *, NULL AS crc FROM main.{table}")
    if version < 3:
        for definition in (_ENDINGS, _STAMPS, *_RECORD):
            db.execute(f"CREATE TEMP TABLE {definition}")
        db.execute("CREATE TEMP VIEW runs AS SELECT *, 0 AS heard FROM main.runs")
