"""All that has ever stood in an archive that is being pruned, kept by looking at it again and again."""

import sqlite3
from contextlib import closing

from protocol.instrument import DAY_S, GYROS, SAMPLE_RATE_HZ

# Each gives a row's time, the rest of its key, and its content. A CRC stands for the content of the many.
_SERIES = {
    "packets": f"SELECT start_sample / {SAMPLE_RATE_HZ}.0, kind || number, crc FROM packets WHERE {{own}}",
    "fits": "SELECT time_s, stage, message FROM estimates WHERE {own} AND stage IN ('coherent', 'nelder_mead')",
    "spins": "SELECT time_s, '', crc FROM spins WHERE {own}",
    "surveys": "SELECT time_s, kind, crc FROM surveys WHERE {own}",
    "anomalies": "SELECT latest_s, id, message FROM anomalies WHERE {own}",
}


class Copy:
    """Pruning spares more than a day before the newest spin. A row that goes from within that day was undone."""

    def __init__(self):
        self.rows = {(series, gyro): {} for series in _SERIES for gyro in GYROS}

    def look(self, path):
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            db.execute("BEGIN")
            for gyro in GYROS:
                own = f"run_id = 1 AND gyro = {gyro}"
                (newest_s,) = db.execute(f"SELECT coalesce(max(time_s), 0) FROM spins WHERE {own}").fetchone()
                for series, query in _SERIES.items():
                    held = {(time_s, name): content for time_s, name, content in db.execute(query.format(own=own))}
                    kept = self.rows[series, gyro] if series != "anomalies" else {}  # they are never pruned
                    self.rows[series, gyro] = {
                        key: one for key, one in kept.items() if key[0] < newest_s - DAY_S
                    } | held

    def count(self, series):
        return sum(len(self.rows[series, gyro]) for gyro in GYROS)

    def differences(self, other):
        """List the first few rows of each series that are not the same in both."""
        found = {key: sorted(set(rows.items()) ^ set(other.rows[key].items()))[:2] for key, rows in self.rows.items()}
        return {key: rows for key, rows in found.items() if rows}
