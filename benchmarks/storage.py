"""Storing packets and getting them out again, with no estimators."""

import re
import socket
import sys
import time

from benchmarks.chain import StationWithNoFits, fresh_rig, resident_mb
from protocol.packets import encode
from protocol.specs.xtce import xtce_xml
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.rig import GPB, finish
from tests.support.tools import ROOT, eventually
from tests.support.yamcs import Yamcs


def export_mb(rig):
    """The most that any format takes, for all four gyroscopes."""
    gyros, peaks_mb = [f"--gyro={gyro}" for gyro in (1, 2, 3, 4)], []
    for name in ("out.npz", "out.csv", "out.bin"):
        process = rig.run([*GPB, "export", rig.archive, *gyros, "--out", rig.folder / name])
        peaks_mb.append(_until(lambda process=process: process.poll() is not None, [process], every_s=0.005)[1])
        finish(process)
    return max(peaks_mb)


def _until(condition, processes, every_s=0.05):
    """The seconds that it takes, and the processes' peak memory."""
    start_s, peak_mb = time.perf_counter(), 0
    while not condition():
        assert time.perf_counter() - start_s < 300, "it has stalled"
        peak_mb = max(peak_mb, sum(map(resident_mb, processes)))
        time.sleep(every_s)
    return time.perf_counter() - start_s, peak_mb


def _bare_ground(rig, archive):
    return rig.run([sys.executable, "-m", __name__, rig.url, archive], cwd=ROOT)


def _ours():
    """From a replay through the broker, with each batch synced to disk before it is acknowledged."""
    with fresh_rig() as rig:
        first = _bare_ground(rig, rig.archive)
        finish(rig.spacecraft("default", 24))
        first.kill()
        rig.kill_broker()  # and with it what is retained
        rig.start_broker()
        ground, tap = _bare_ground(rig, rig.folder / "second.sqlite"), rig.tap("gpb/gpb1/status/+", keep=False)
        tap.until("status/ground")
        rig.start("replay", rig.archive, "--wait-for-ground")
        tap.until("status/spacecraft")
        return _until(lambda: not tap.last("status/spacecraft")["online"], [ground, rig.broker])


def _yamcs():
    """From memory over TCP. It is spared the calibration to volts, which our ingest does not do either."""
    simulator = Simulator(load_scenario(), 0)
    days = [simulator.recording(gyro, 24) for gyro in simulator.gyros]
    packets = sorted((p for day in days for p in (*day.frames, *day.snapshots)), key=lambda p: p.start_sample)
    stream = b"".join(map(encode, packets))
    xtce = re.sub(r'<SpaceSystem name="Calibrated">.*?</SpaceSystem>', "", xtce_xml(), flags=re.S)
    assert "VOLTS_0" not in xtce
    with fresh_rig() as rig, socket.create_server(("127.0.0.1", 0)) as server:
        yamcs = Yamcs(rig, server.getsockname()[1], xtce)
        eventually(lambda: yamcs.get("links/gpb/bridge"), "the link")
        with server.accept()[0] as link:
            start_s = time.perf_counter()
            link.sendall(stream)
            last = str(packets[-1].start_sample)
            _, peak_mb = _until(lambda: yamcs.value("START_SAMPLE").get("uint64Value") == last, [yamcs.process])
            return time.perf_counter() - start_s, max(peak_mb, resident_mb(yamcs.process))


def a_days_packets():
    """Seconds and megabytes, for our ground station and for Yamcs. Start-up is left out of both."""
    return _ours(), _yamcs()


class _StoringStation(StationWithNoFits):
    def analysis_job(self, _now_s):
        return None


if __name__ == "__main__":
    _StoringStation.serve(*sys.argv[1:])
