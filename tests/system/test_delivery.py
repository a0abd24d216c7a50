"""The delivery promise, with real processes on both brokers."""

import json
import resource
import sqlite3
import sys
import zlib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from protocol.packets import encode
from tests.support.checks import assert_archive_whole, assert_undisturbed, simulated
from tests.support.proxy import Proxy
from tests.support.rig import ON_EMBEDDED, ON_MOSQUITTO, finish, gpb
from tests.support.tools import eventually

HOURS = 3
LOCKED_HOURS = 7  # long enough for the fits to lock, and for a survey
pytestmark = pytest.mark.slow


def received(tap, more_than):
    return tap.until("status/ground", lambda s: s["online"] and s["received"] > more_than)


@ON_EMBEDDED
def test_a_clean_run_then_export_and_replay(rig):
    scenario, tap, folder = rig.scenario(), rig.tap(), rig.folder
    rig.ground()
    tap.until("status/ground")
    finish(rig.spacecraft(scenario, LOCKED_HOURS))
    assert_undisturbed(rig, scenario, LOCKED_HOURS)

    # The ground station is still running.
    gpb("export", rig.archive, "--gyro", 1, "--out", folder / "exported.npz")
    gpb("simulate", "--gyro", 1, "--scenario", scenario, "--hours", LOCKED_HOURS, "--out", folder / "simulated.npz")
    with np.load(folder / "exported.npz") as exported, np.load(folder / "simulated.npz") as made:
        assert list(exported) == list(made)
        assert all(np.array_equal(exported[key], made[key]) for key in made)
    gpb("export", rig.archive, "--gyro", 1, "--out", folder / "estimates.csv")
    table = np.genfromtxt(
        folder / "estimates.csv", delimiter=",", names=True, dtype=None, usecols=("stage", "frequency_hz")
    )
    assert (
        table[table["stage"] == "coherent"]["frequency_hz"][-1] == tap.last("gyro1/estimate/coherent")["frequency_hz"]
    )

    rig.ground("--name", "second", archive=folder / "second.sqlite")
    tap.until("status/ground-second")
    finish(rig.start("replay", rig.archive, "--speed", "max"))
    tap.until("status/ground", lambda s: s["duplicated"] >= s["received"])
    tap.until("status/ground-second", lambda s: s["received"] == tap.last("status/ground")["received"])
    assert_undisturbed(rig, scenario, LOCKED_HOURS, status="status/ground-second", archive=folder / "second.sqlite")


def test_each_process_killed_in_turn(rig):
    scenario, tap = rig.scenario(), rig.tap("gpb/gpb1/status/+")
    ground, spacecraft = rig.ground(), rig.spacecraft(scenario, LOCKED_HOURS, speed=1500)
    count = received(tap, 50)["received"]
    ground.kill()
    tap.until("status/ground", lambda s: not s["online"])
    rig.ground()
    count = received(tap, count + 50)["received"]
    spacecraft.kill()
    tap.until("status/spacecraft", lambda s: not s["online"])
    spacecraft = rig.spacecraft(scenario, LOCKED_HOURS, speed=1500)
    received(tap, count + 50)
    rig.kill_broker()
    rig.start_broker()
    finish(spacecraft)
    assert "carrying on" in spacecraft.log.read_text()
    assert_undisturbed(rig, scenario, LOCKED_HOURS)


@ON_MOSQUITTO
def test_spacecraft_first_broker_next_ground_hours_late(idle_rig):
    rig, scenario = idle_rig, idle_rig.scenario()
    spacecraft = rig.spacecraft(scenario, HOURS, speed=3000)
    eventually(lambda: "retrying" in spacecraft.log.read_text(), "a first failed connection")
    rig.start_broker()
    tap = rig.tap()
    tap.until("status/spacecraft", lambda s: s["mission_time_s"] > 2 * 3600)
    assert len(tap.payloads["gpb/gpb1/downlink/gyro1/frame"]) > 100  # it streams with no ground station
    rig.ground()
    finish(spacecraft)
    assert_undisturbed(rig, scenario, HOURS)


@ON_MOSQUITTO
def test_a_restarted_ground_republishes_to_an_empty_broker(idle_rig):
    rig, scenario = idle_rig, idle_rig.scenario()
    ground = rig.ground()
    eventually(lambda: "retrying" in ground.log.read_text(), "a first failed connection")
    rig.start_broker()
    finish(rig.spacecraft(scenario, LOCKED_HOURS))
    ground.kill()
    rig.kill_broker()
    rig.start_broker()
    rig.ground()
    assert_undisturbed(rig, scenario, LOCKED_HOURS)
    history = rig.tap().until("gyro1/history")
    assert history["stages"]["interpolation"]["time_s"][0] < 1
    assert len(history["swing"]["time_s"]) > 100


@ON_EMBEDDED
def test_a_bad_radio_that_also_loses_the_last_packets(rig):
    faults = "loss = 0.2\nduplication = 0.1\nreordering = 0.1\ncorruption = 0.05\n"
    outages = f"outages = [{{start_hours = 1.0, hours = 1.0}}, {{start_hours = {HOURS - 0.4}, hours = 9.0}}]"
    scenario, tap = rig.scenario(f"[faults]\n{faults}{outages}"), rig.tap("gpb/gpb1/status/+")
    rig.ground()
    tap.until("status/ground")
    finish(rig.spacecraft(scenario, HOURS))
    assert_undisturbed(rig, scenario, HOURS)
    status = tap.last("status/ground")
    assert min(status["duplicated"], status["corrupt"], status["recovered"]) > 20
    assert (status["missing"], status["lag_s"]) == (0, 0)


def test_a_link_that_delays_and_then_silently_stalls(rig):
    scenario, tap, proxy = rig.scenario(), rig.tap("gpb/gpb1/status/+"), Proxy(rig.port)
    rig.callback(proxy.close)
    proxy.delay_s = 0.05
    ground, spacecraft = rig.ground(url=proxy.url), rig.spacecraft(scenario, HOURS, speed=1500, url=proxy.url)
    received(tap, 50)
    proxy.stall()
    finish(spacecraft)
    assert "no connection" in ground.log.read_text()
    assert_undisturbed(rig, scenario, HOURS)


@ON_MOSQUITTO
def test_full_speed_past_the_wrap_of_the_sequence_count(rig):
    scenario = rig.scenario("[schedule]\nsnapshots = false")
    rig.ground("--fit-orbits", 12)
    finish(rig.spacecraft(scenario, 114))
    assert simulated(scenario, 0, 1, 114)[1].frames[-1].index > 2**14
    assert_archive_whole(rig.archive, scenario, 114)


@pytest.mark.parametrize(
    ("idle_rig", "same_archive"), [("embedded", False), ("mosquitto", True)], indirect=["idle_rig"]
)
def test_a_new_run_never_mixes_with_the_old(rig, same_archive):
    old, new = rig.scenario(gyros=(1, 2)), rig.scenario("[ephemeris]\nenabled = false")
    ground = rig.ground()
    finish(rig.spacecraft(old, 1))
    rig.tap().until("gyro2/estimate/coherent")
    if not same_archive:
        ground.kill()
        rig.ground(archive=rig.folder / "other.sqlite")
    finish(rig.spacecraft(new, 0.5, seed=1))
    run = simulated(new, 1, 1, 0.5)[0].run
    rig.tap().until("gyro1/estimate/coherent", lambda estimate: estimate["run"] == run)
    late = rig.tap()
    eventually(lambda: len(late.all("status/ground")) > 1, "the retained messages")
    assert {json.loads(payload)["run"] for payloads in list(late.payloads.values()) for payload in payloads} == {run}
    assert_archive_whole(rig.archive, old, 1)
    assert_archive_whole(rig.archive if same_archive else rig.folder / "other.sqlite", new, 0.5, seed=1)


@ON_EMBEDDED
def test_stale_uplink_does_no_harm(rig):
    scenario, tap = rig.scenario(), rig.tap()
    ground = rig.ground()
    finish(rig.spacecraft(scenario, 1))
    ground.kill()
    everything_stored = tap.payloads["gpb/gpb1/uplink/ack"][-1]
    tap.publish("uplink/ack", everything_stored, retain=True)
    spacecraft = rig.spacecraft(scenario, 1)
    eventually(lambda: "waiting for a ground station" in spacecraft.log.read_text(), "the end of the run")
    for payload in (everything_stored, b"{", b"\xff" * 100):
        tap.publish("uplink/ack", payload)
    rig.ground(archive=rig.folder / "empty.sqlite")
    finish(spacecraft)
    assert_archive_whole(rig.folder / "empty.sqlite", scenario, 1)


@ON_EMBEDDED
def test_stations_split_the_work_by_gyro_and_craft(rig):
    scenario, tap = rig.scenario(gyros=(1, 2)), rig.tap("gpb/+/status/+")
    grounds = [rig.ground("--gyro", gyro, archive=rig.folder / f"{gyro}.sqlite") for gyro in (1, 2)]
    grounds.append(rig.ground("--craft", "other"))
    for spacecraft in [rig.spacecraft(scenario, 0.5), rig.spacecraft(scenario, 0.25, "--craft", "other")]:
        finish(spacecraft)
    for gyro in (1, 2):
        assert_archive_whole(rig.folder / f"{gyro}.sqlite", scenario, 0.5, gyro=gyro)
        tap.until(f"status/ground-gyro{gyro}", lambda s: s["received"] == 180 + 45)
    tap.until("status/ground", lambda s: s["received"] == 2 * (90 + 23), craft="other")
    assert [ground.log.read_text().count("connected to") for ground in grounds] == [1, 1, 1]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@ON_EMBEDDED
def test_a_full_disk_makes_the_spacecraft_wait_and_both_say_so(rig):
    scenario, tap = rig.scenario(), rig.tap()
    ground = rig.ground()
    tap.until("status/ground")
    resource.prlimit(ground.pid, resource.RLIMIT_FSIZE, (1_000_000, resource.RLIM_INFINITY))
    spacecraft = rig.spacecraft(scenario, HOURS, wait=False)
    tap.until("event", lambda e: (e["alarm"], e["state"]) == ("archive", "raised"))
    since_s = tap.last("status/spacecraft")["uptime_s"]
    waiting = tap.until("status/spacecraft", lambda s: s["uptime_s"] > since_s + 6 or not s["online"])
    assert (waiting["online"], waiting["ground_stations"], waiting["unacknowledged"] > 0) == (True, 1, True)
    assert "cannot write its archive" in spacecraft.log.read_text()
    assert "nothing is acknowledged" in ground.log.read_text()
    resource.prlimit(ground.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    finish(spacecraft)
    assert ("archive", "cleared") in [(e["alarm"], e["state"]) for e in tap.all("event")]
    assert_undisturbed(rig, scenario, HOURS)


@ON_EMBEDDED
def test_bad_messages_are_counted_and_change_nothing(rig):
    scenario, tap = rig.scenario(), rig.tap("gpb/gpb1/status/+")
    frame = simulated(scenario, 0, 1, HOURS)[1].frames[-1]
    good = encode(frame)
    version_2 = good[:6] + b"\x02" + good[7:-4]
    bad = [
        ("downlink/gyro1/frame", good[:100]),
        ("downlink/gyro1/frame", good[:-4] + b"0000"),
        ("downlink/gyro1/frame", encode(replace(frame, values=np.full(19, np.nan, np.complex64)))),
        ("downlink/gyro1/frame", version_2 + zlib.crc32(version_2).to_bytes(4)),
        ("downlink/gyro1/frame", b"\0" * 900_000),
        ("downlink/gyro1/frame", b""),
        ("downlink/gyro1/frame", encode(replace(frame, start_sample=10**11))),
        ("downlink/gyro1/frame", encode(replace(frame, run="f" * 16, index=0, start_sample=0))),
        ("downlink/gyro2/frame", good),
        ("downlink/gyro1/'--;DROP", good),
        ("ephemeris/gyro1", b'{"frequency_hz": NaN}'),
        ("status/spacecraft", b"[]"),
    ]
    rig.ground()
    spacecraft = rig.spacecraft(scenario, HOURS, speed=3000)
    received(tap, 0)
    for topic, payload in bad:
        tap.publish(topic, payload)
    finish(spacecraft)
    assert_undisturbed(rig, scenario, HOURS)
    assert tap.until("status/ground", lambda s: s["corrupt"] >= len(bad))["corrupt"] == len(bad)
    with closing(sqlite3.connect(rig.archive)) as database:
        reasons = " ".join(reason for (reason,) in database.execute("SELECT reason FROM set_aside"))
    for cause in ("wrong length", "CRC", "NaN", "version", "too large", "future", "another run", "wrong topic"):
        assert cause in reasons


@ON_EMBEDDED
def test_stale_data_and_clipping_raise_and_clear(rig):
    scenario, tap = rig.scenario("[faults]\nsaturations = [{start_hours = 0.1, hours = 0.05}]"), rig.tap()

    def states(alarm):
        return [event["state"] for event in tap.all("event") if event["alarm"] == alarm]

    rig.ground()
    tap.until("status/ground")
    spacecraft = rig.spacecraft(scenario, HOURS, speed=500)
    eventually(lambda: states("clipping") == ["raised", "cleared"], "the clipping alarm")
    spacecraft.kill()
    status = tap.until("status/ground", lambda s: [alarm["alarm"] for alarm in s["alarms"]] == ["stale_data"])
    assert status["data_age_s"] >= 5
    finish(rig.spacecraft(scenario, HOURS))
    eventually(lambda: states("stale_data") == ["raised", "cleared"], "the stale-data alarm")
    assert_undisturbed(rig, scenario, HOURS)


@ON_MOSQUITTO
def test_packets_with_no_tone_outrun_the_analysis_and_cost_nothing(rig):
    weak = "".join(f"[[gyro]]\nnumber = {number}\nsignal_v = 1e-6\n" for number in (1, 2))
    scenario, tap = rig.scenario(weak, gyros=()), rig.tap("gpb/gpb1/status/+")
    ground = rig.ground()
    tap.until("status/ground")
    finish(rig.spacecraft(scenario, 6, speed=1000))
    for gyro in (1, 2):
        assert_archive_whole(rig.archive, scenario, 6, gyro=gyro)
    assert ground.log.read_text().count("connected to") == 1
    assert all(status["online"] and not status["duplicated"] for status in tap.all("status/ground"))
