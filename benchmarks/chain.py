"""Timings of the whole chain, as real processes on the embedded broker."""

import asyncio
import multiprocessing
import socket
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import aiomqtt
import numpy as np
import psutil

from ground_station.archive.database import Archive
from ground_station.scheduling.pool import FitPool
from ground_station.scheduling.record import Fitted
from ground_station.service import serve
from ground_station.station import Station
from protocol.instrument import middle_time_s
from protocol.link.address import BrokerAddress
from protocol.packets import decode
from tests.support.rig import Rig, finish, strict_json
from tests.support.tools import ROOT, eventually

IN_FLIGHT = 64  # where aiomqtt's throughput peaks
NODELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


class Run(NamedTuple):
    seconds: float
    ground_mb: float
    export_mb: float = 0


def resident_mb(process):
    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        return sum(p.memory_info().rss for p in [parent, *parent.children()]) / 1e6
    return 0


@contextmanager
def fresh_rig():
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        rig.start_broker()
        yield rig


def mission(rig, days=1, crafts=1):
    """From the spacecraft's first status to the ground's last fit. Start-up is left out, as it is for bare MQTT."""
    names, tap = [f"gpb{k + 1}" for k in range(crafts)], rig.tap("gpb/+/status/+", keep=False)
    ground = rig.ground(*(f"--craft={name}" for name in names))
    tap.until("status/ground")
    fleet = [rig.spacecraft("default", 24 * days, "--craft", name, seed=seed) for seed, name in enumerate(names)]
    eventually(lambda: any(tap.last("status/spacecraft", name) for name in names), "a spacecraft")
    start_s, peak_mb = time.perf_counter(), 0

    def ended(name):
        spacecraft, station = tap.last("status/spacecraft", name), tap.last("status/ground", name)
        made = spacecraft and sum(
            s["ranges"][0][1] for s in spacecraft["made"] if s["ranges"] and s["kind"] != "ephemeris"
        )
        return spacecraft and spacecraft["finished"] and station and station["received"] == made and station["settled"]

    while not all(map(ended, names)):
        assert time.perf_counter() - start_s < 120 * days * crafts, "the mission has stalled"
        peak_mb = max(peak_mb, resident_mb(ground))
        time.sleep(0.1)
    seconds = time.perf_counter() - start_s
    for spacecraft in fleet:
        finish(spacecraft)
    return Run(seconds, peak_mb)


def record_a_day():
    """Every message of one mission day, by sender."""
    with fresh_rig() as rig:
        tap = rig.tap()
        mission(rig)
        sent = defaultdict(list)
        for topic, payloads in list(tap.payloads.items()):
            level = topic.split("/")[2]
            sender = (
                "spacecraft"
                if level in ("downlink", "truth", "ephemeris") or topic.endswith("spacecraft")
                else "ground"
            )
            sent[sender] += [(topic, payload) for payload in payloads]
    return sent


def _bare_client(port, messages, listen_to, ready, results):
    async def main():
        async with aiomqtt.Client("127.0.0.1", port, socket_options=NODELAY) as client:
            client.pending_calls_threshold = IN_FLIGHT
            await client.subscribe(listen_to[0])
            ready.wait()
            start_s = time.perf_counter()
            for first in range(0, len(messages), IN_FLIGHT):
                await asyncio.gather(*(client.publish(*message) for message in messages[first : first + IN_FLIGHT]))
            for _ in range(listen_to[1]):
                await asyncio.wait_for(anext(client.messages), 30) if not len(client.messages) else await anext(
                    client.messages
                )
            results.put(time.perf_counter() - start_s)

    asyncio.run(main())


def bare_day(sent):
    """Two processes publish the recorded messages at QoS 0 and hear what the real ones hear, with no other work."""
    everything = sent["spacecraft"] + sent["ground"]
    roles = []
    for sender, prefix in (("spacecraft", "gpb/gpb1/uplink/"), ("ground", "gpb/gpb1/downlink/")):
        roles.append((sent[sender], (prefix + "#", sum(topic.startswith(prefix) for topic, _ in everything))))
    context = multiprocessing.get_context("spawn")
    ready, results = context.Barrier(2), context.Queue()
    with fresh_rig() as rig:
        clients = [context.Process(target=_bare_client, args=(rig.port, *role, ready, results)) for role in roles]
        for client in clients:
            client.start()
        seconds = max(results.get(timeout=120) for _ in clients)
        for client in clients:
            client.join()
    return seconds


def frame_delays_s(fits, watch_s=100):  # long enough for two orbits to end
    """At 100× real time with a full day in the window: from a frame's packet to its estimate, and to its spin."""
    with fresh_rig() as rig:
        ground = rig.ground() if fits else rig.run([sys.executable, "-m", __name__, rig.url, rig.archive], cwd=ROOT)
        finish(rig.spacecraft("default", 24.3))
        heard = listen_for_delays(rig)
        rig.spacecraft("default", 48, speed=100)
        time.sleep(watch_s)
        assert ground.poll() is None
    assert (len({payload for _, topic, payload in heard if topic.endswith("coherent")}) > 10) == fits
    return delays_in(heard)


def listen_for_delays(rig):
    """Return a list that fills with the time, the topic and the payload of each frame and result."""
    tap, heard = rig.tap("gpb/gpb1/downlink/+/frame"), []
    tap.client.on_message = lambda _c, _d, message: heard.append((time.perf_counter(), message.topic, message.payload))
    tap.client.subscribe([(f"gpb/gpb1/+/{t}", 0) for t in ("estimate/interpolation", "estimate/coherent", "spin")])
    return heard


def delays_in(heard):
    sent_s, delays_s = {}, {"interpolation": {}, "spin": {}}
    for at_s, topic, payload in heard:
        if topic.endswith("frame"):
            packet = decode(payload)
            sent_s[packet.gyro, middle_time_s(packet.start_sample)] = at_s
        elif (kind := topic.rpartition("/")[2]) in delays_s:
            result = strict_json(payload)
            if (key := (result["gyro"], result["time_s"])) in sent_s:
                delays_s[kind].setdefault(key, at_s - sent_s[key])  # a later copy is not the answer
    return {kind: np.array(list(each.values())) for kind, each in delays_s.items()}


class StationWithNoFits(Station):
    """A ground station that keeps no record, to compare with."""

    @classmethod
    def serve(cls, broker_url, archive_path):
        with Archive(Path(archive_path), writable=True) as archive:
            asyncio.run(serve([cls(archive, "gpb1")], BrokerAddress.parse(broker_url), FitPool(1)))

    def record_job(self, _chain, _now_s):
        return None

    def step(self, now_s):
        self.progress = replace(self.progress, fitted=Fitted([], {}, {}))  # or it would be a day behind
        return super().step(now_s)


if __name__ == "__main__":
    StationWithNoFits.serve(*sys.argv[1:])
