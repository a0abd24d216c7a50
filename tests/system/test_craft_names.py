"""Two senders under one craft name, and a spacecraft's exit status, with real processes."""

import json
import signal

import pytest

from ground_station.archive.database import Archive
from protocol.streams import Stream
from tests.support.rig import ON_EMBEDDED, finish, gpb
from tests.support.tools import eventually

pytestmark = pytest.mark.slow


def last_line(process):
    assert process.wait(60) == 1, process.log.read_text()
    return process.log.read_text().splitlines()[-1]


@ON_EMBEDDED
def test_a_second_spacecraft_is_refused_and_the_ground_says_so(rig):
    scenario, tap = rig.scenario(), rig.tap()
    ground, first = rig.ground(), rig.spacecraft(scenario, 100, speed=100)
    run = tap.until("status/ground", lambda status: status["received"])["run"]
    assert "--craft NAME" in last_line(rig.spacecraft(scenario, 100, seed=1))
    tap.until("event", lambda event: (event["alarm"], event["state"]) == ("clash", "raised"))
    health = gpb("health", "ground", "--broker", rig.url, "--timeout", 2, check=False)
    assert (health.returncode, "a second spacecraft" in health.stderr) == (1, True)
    assert {(status["run"] or run, status["corrupt"]) for status in tap.all("status/ground")} == {(run, 0)}
    assert {message["run"] for rest in ("truth/gyro1", "ephemeris/gyro1") for message in tap.all(rest)} == {run}

    ground.kill()
    tap.until("status/spacecraft", lambda status: not status["ground_stations"] and status["online"])
    first.terminate()
    assert "fell silent" in last_line(first)


def test_a_replay_beside_a_live_mission_needs_another_name(embedded_rig):
    rig, scenario = embedded_rig, embedded_rig.scenario()
    rig.fill_archive(scenario, 0.1)
    tap, live = rig.tap(), rig.spacecraft(rig.scenario(gyros=(2,)), 100, speed=1, wait=False)
    tap.until("status/spacecraft", lambda status: status["online"])
    assert "--as-craft NAME" in last_line(rig.start("replay", rig.archive))
    assert not [topic for topic in list(tap.payloads) if "downlink/gyro1" in topic]

    rig.ground("--craft", "again", archive=rig.folder / "again.sqlite")
    finish(rig.start("replay", rig.archive, "--as-craft", "again", "--wait-for-ground"))
    with Archive(rig.folder / "again.sqlite") as archive:
        (key,) = archive.runs()
        assert {row.item.craft for row in archive.in_order(key, Stream(1, "ephemeris"))} == {key.craft} == {"again"}
        assert len(archive.indices(key, Stream(1, "frame"))) == 36
    live.terminate()
    finish(live)
    assert "no ground station has stored anything of this run" in live.log.read_text()


def test_what_a_second_spacecraft_retained_is_put_right_when_it_leaves(embedded_rig):
    rig, tap = embedded_rig, embedded_rig.tap()
    first = rig.spacecraft(rig.scenario(), 100, speed=1)
    status = tap.until("status/spacecraft", lambda status: status["sent"])
    first.send_signal(signal.SIGSTOP)
    rig.callback(first.send_signal, signal.SIGCONT)
    # As the broker would after a longer stall, so that the second finds the name free.
    tap.publish("status/spacecraft", json.dumps(status | {"online": False, "last_will": True}), retain=True)
    second = rig.spacecraft(rig.scenario(gyros=(1, 2)), 100, speed=1)
    tap.until("ephemeris/gyro2")
    first.send_signal(signal.SIGCONT)
    assert "another spacecraft is live" in last_line(second)
    eventually(lambda: not tap.last("ephemeris/gyro2") and not tap.last("truth/gyro2"), "the topics to be cleared")
    for rest in ("status/spacecraft", "truth/gyro1", "ephemeris/gyro1", "command/history"):
        assert rig.tap().until(rest, lambda message: message["run"] == status["run"])
