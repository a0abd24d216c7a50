"""What it costs to fit every orbit, with real processes. Each function that takes a `source` runs that release."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.chain import fresh_rig, resident_mb
from benchmarks.release import ROOT
from protocol.instrument import DAY_S, GYROS, ORBIT_S
from tests.support.rig import gpb
from tests.support.tools import eventually

_RESTART_S = 2.5 * DAY_S
_WARM_UP_S = 12 * 3600  # by when every gyroscope has lock


class Flight(NamedTuple):
    lags_orbits: np.ndarray  # of each gyroscope's newest fit behind the newest packet, twice a second
    memory_mb: float  # the median after the first day
    restart_s: float


def _in(source):
    return {"env": os.environ | {"PYTHONPATH": str(source)}, "cwd": source}


def demo_seconds(source, *options):
    start_s = time.perf_counter()
    gpb("demo", "--hours", 48, "--speed", "max", *options, timeout=900, **_in(source))
    return time.perf_counter() - start_s


def readme_test_seconds(source):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        (test := Path(folder, "test_readme.py")).write_text(example, encoding="utf-8")
        start_s = time.perf_counter()
        subprocess.run([sys.executable, "-m", "pytest", test], check=True, capture_output=True, **_in(source))
        return time.perf_counter() - start_s


def eventful_flight(source):
    """Three days at the demo's speed. Half way through the third, the ground station is killed and started again."""
    with fresh_rig() as rig:
        tap = rig.tap([(f"gpb/gpb1/{rest}", 0) for rest in ("status/ground", "+/estimate/coherent")], keep=False)
        ground, lags_orbits, sizes_mb, restart_s = rig.ground(**_in(source)), [], [], None
        tap.until("status/ground")
        spacecraft = rig.spacecraft("eventful", 72, speed=1000, **_in(source))
        while spacecraft.poll() is None:
            time.sleep(0.5)
            newest_s = tap.last("status/ground")["mission_time_s"] or 0
            if newest_s > _WARM_UP_S:
                fits = [tap.last(f"gyro{gyro}/estimate/coherent") for gyro in GYROS]
                lags_orbits += [(newest_s - (fit["time_s"] if fit else 0)) / ORBIT_S for fit in fits]
            if newest_s > DAY_S and not restart_s:
                sizes_mb.append(resident_mb(ground))
            if newest_s > _RESTART_S and not restart_s:
                ground, restart_s = _restarted(rig, ground, source)
        return Flight(np.array(lags_orbits), float(np.median(sizes_mb)), restart_s)


def _restarted(rig, ground, source):
    """Return the new station, and the time from its start to its first `ok` spin."""
    ground.kill()
    tap = rig.tap("gpb/gpb1/+/spin")
    time.sleep(1)
    tap.payloads.clear()  # those were retained
    start_s, ground = time.perf_counter(), rig.ground(**_in(source))
    eventually(lambda: any(b'"ok"' in one for heard in list(tap.payloads.values()) for one in heard), "a spin", 600)
    return ground, time.perf_counter() - start_s
