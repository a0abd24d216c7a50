"""Timings of a test's mission, through the fixture and over HTTP."""

import json
import subprocess
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from gpb.messages import Spin
from gpb.testing import SyncMission
from tests.support.rig import GPB


def seconds_to_a_good_spin(hours, flown):
    start_s = time.perf_counter()
    with SyncMission(flown_hours=hours * flown) as mission:
        mission.advance(hours=hours * (not flown))
        mission.wait_for(Spin, lambda spin: spin.time_s > 3600 * hours - 5850, quality="ok")
        return time.perf_counter() - start_s


def advance_seconds(count=200):
    """Return the mean time of a 60 s advance over HTTP, and through the fixture. They take turns."""
    command = [*GPB, "mission", "--gyro=1"]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as served,
        SyncMission(gyros=[1]) as own,
    ):
        control, times_s = HTTPConnection(urlsplit(json.loads(served.stdout.readline())["control_url"]).netloc), []
        for _ in range(count):
            start_s = time.perf_counter()
            control.request("POST", "/advance", '{"seconds": 60}')
            assert b"time_s" in control.getresponse().read()
            between_s = time.perf_counter()
            own.advance(60)
            times_s.append((between_s - start_s, time.perf_counter() - between_s))
    return np.mean(times_s, axis=0)
