"""What it costs to fit every orbit, with real processes."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.chain import fresh_rig
from protocol.instrument import GYROS, ORBIT_S
from tests.support.rig import finish, gpb
from tests.support.tools import eventually


class Flight(NamedTuple):
    lags_orbits: list  # of each gyroscope's newest fit behind the newest packet, twice a second
    start_s: float  # from the first start, with no archive, to the first status
    restart_s: float  # from the second start to an `ok` spin


def demo_seconds(hours):
    start_s = time.perf_counter()
    gpb("demo", "--hours", hours, "--speed", "max", timeout=900)
    return time.perf_counter() - start_s


def offline_seconds(hours):
    """The demo's packets, fits and surveys with no broker, archive or console, and a gyroscope on each core."""

    def simulate_and_analyze(gyro):
        gpb("simulate", "--gyro", gyro, "--hours", hours, "--out", path := Path(folder, f"{gyro}.npz"))
        gpb("analyze", path, timeout=900)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        start_s = time.perf_counter()
        list(pool.map(simulate_and_analyze, GYROS))
        return time.perf_counter() - start_s


def eventful_flight(hours):
    """Fly at the demo's speed, then kill the settled station and start it again. Lags are from the second half."""
    with fresh_rig() as rig:
        tap = rig.tap([(f"gpb/gpb1/{rest}", 0) for rest in ("status/ground", "+/estimate/coherent")], keep=False)
        ground, start_s = _started(rig, lambda: tap.last("status/ground"))
        spacecraft, lags_orbits = rig.spacecraft("eventful", hours, speed=1000), []
        while spacecraft.poll() is None:
            if (newest_s := tap.last("status/ground")["mission_time_s"] or 0) > hours * 3600 / 2:
                fits = [tap.last(f"gyro{gyro}/estimate/coherent") for gyro in GYROS]
                lags_orbits += [(newest_s - (fit["time_s"] if fit else 0)) / ORBIT_S for fit in fits]
            time.sleep(0.5)
        finish(spacecraft)
        tap.until("status/ground", lambda status: status["settled"], timeout_s=600)
        ground.kill()
        spins = rig.tap("gpb/gpb1/+/spin")
        time.sleep(1)
        spins.payloads.clear()  # those were retained
        _, restart_s = _started(rig, lambda: any(b'"ok"' in b"".join(own) for own in list(spins.payloads.values())))
        return Flight(lags_orbits, start_s, restart_s)


def _started(rig, is_up):
    """Start a ground station, and return it with the seconds until it `is_up`."""
    start_s, ground = time.perf_counter(), rig.ground()
    eventually(is_up, "the ground station", 120)
    return ground, time.perf_counter() - start_s
