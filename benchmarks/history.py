"""What a query costs as the archive grows, and what it costs the packets."""

import sqlite3
import statistics
import sys
import time
from contextlib import closing, contextmanager
from urllib.request import urlopen

import psutil

from benchmarks.chain import delays_in, fresh_rig, listen_for_delays
from ground_station.archive.database import Archive
from ground_station.archive.record import Entry
from ground_station.archive.rows import Batch, RunKey
from ground_station.pipeline.messages import MessageFactory
from protocol.instrument import DAY_S, GYROS, SAMPLE_RATE_HZ
from tests.support.http import serving_ground
from tests.support.tools import ROOT

KEY = RunKey("filled", "0" * 16)
_WARM_UP_S = 10  # for the spacecraft to start, and the station to build its models
_INTERVAL_S = 20  # about the mean between stretches


def fill(path, days, gyros=GYROS):
    """Write made-up spins, as many as a mission makes, and a row for each in the index of packets."""
    with Archive(path, writable=True) as archive:
        archive.store(Batch(opened=[KEY]))
        for day, gyro in ((day, gyro) for day in range(days) for gyro in gyros):
            times_s = range(round(day * DAY_S), round((day + 1) * DAY_S), _INTERVAL_S)
            spins = [MessageFactory(*KEY, gyro).spin(t, 80 - 1.6e-10 * t, 1e-10, None) for t in times_s]
            archive.store(Batch(entries=[Entry(*KEY, gyro, 1, spins=spins)]))
    with closing(sqlite3.connect(path)) as db, db:
        place = f"CAST(time_s / {_INTERVAL_S} AS INTEGER), CAST(time_s * {SAMPLE_RATE_HZ} AS INTEGER)"
        db.execute(f"INSERT INTO packets SELECT run_id, gyro, 'frame', {place}, x'', NULL FROM spins")


@contextmanager
def _served(days):
    """Yield the URL of the spins, and the process that serves them."""
    with fresh_rig() as rig:
        fill(rig.archive, days)
        ground, station = serving_ground(rig)
        (server,) = (one for one in psutil.Process(ground.pid).children() if "gpb.api.server" in one.cmdline())
        yield f"{station}/api/v1/series/spin", server


def delays_s(clients, watch_s=30):
    """At 50× real time, the times from a frame to its estimate while this many clients stream ten days of spins."""
    with fresh_rig() as rig:
        fill(rig.archive, 10)
        _, station = serving_ground(rig)
        url = f"{station}/api/v1/series/spin?format=csv&craft={KEY.craft}"
        streaming = [rig.run([sys.executable, "-m", __name__, url], cwd=ROOT) for _ in range(clients)]
        time.sleep(3 * clients)  # for them to start
        rig.spacecraft("default", 3, speed=50)
        time.sleep(_WARM_UP_S)
        heard = listen_for_delays(rig)
        time.sleep(watch_s)
        assert all(client.poll() is None for client in streaming)
    return delays_in(heard)["interpolation"]


def query_costs(days):
    """Return the median time of an hour's query in mid-run, and the server's peak memory over the whole series."""
    with _served(days) as (url, server):
        from_s, seconds, peak_mb = days * DAY_S / 2, [], 0
        for _ in range(41):
            start_s = time.perf_counter()
            with urlopen(f"{url}?gyro=2&from_s={from_s}&to_s={from_s + 3600}") as response:
                assert response.read().count(b"frequency_hz") == 3600 / _INTERVAL_S
            seconds.append(time.perf_counter() - start_s)
        lines = 0
        with urlopen(f"{url}?format=csv") as response:
            while piece := response.read(1 << 18):
                lines, peak_mb = lines + piece.count(b"\n"), max(peak_mb, server.memory_info().rss / 1e6)
        assert lines == 1 + len(GYROS) * days * DAY_S / _INTERVAL_S
    return statistics.median(seconds), peak_mb


if __name__ == "__main__":  # a client that asks for a whole table again and again
    while True:
        with urlopen(sys.argv[1]) as table:
            while table.read(1 << 18):
                pass
