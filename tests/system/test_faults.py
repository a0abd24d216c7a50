"""Faults as an operator meets them, with real processes."""

import os
from contextlib import suppress

import psutil
import pytest

from tests.support.checks import assert_undisturbed
from tests.support.in_memory import flip_a_bit
from tests.support.rig import finish, gpb
from tests.support.tools import eventually

pytestmark = pytest.mark.slow


def test_an_archive_deleted_in_a_run_stops_the_ground_and_loses_nothing(embedded_rig):
    rig, scenario, tap = embedded_rig, embedded_rig.scenario(), embedded_rig.tap()
    ground, spacecraft = rig.ground(), rig.spacecraft(scenario, 3, speed=1500)
    tap.until("status/ground", lambda status: status["received"] > 50)
    rig.archive.unlink()
    assert ground.wait(30) == 1
    assert "was deleted or moved while in use" in ground.log.read_text().splitlines()[-1]
    assert tap.until("event")["alarm"] == "archive"
    assert not tap.until("status/ground", lambda status: not status["online"])["settled"]
    rig.ground()
    finish(spacecraft)
    assert_undisturbed(rig, scenario, 3)


def test_a_stopped_worker_fails_the_health_check_until_a_retry_succeeds(embedded_rig):
    rig, scenario, tap = embedded_rig, embedded_rig.scenario(), embedded_rig.tap()
    ground = rig.ground()
    tap.until("status/ground")

    def workers():
        with suppress(psutil.NoSuchProcess):
            return [child for child in psutil.Process(ground.pid).children() if "--process-name" in child.cmdline()]

    def stop_the_worker():
        (worker,) = eventually(workers, "a worker")
        worker.suspend()
        return worker

    eventually(lambda: any(worker.nice() > os.nice(0) for worker in workers() or ()), "the worker's start")
    first = stop_the_worker()
    finish(rig.spacecraft(scenario, 3))
    eventually(lambda: not first.is_running(), "the time limit")
    second = stop_the_worker()
    status = tap.until("status/ground", lambda status: status["failures"])
    assert (status["settled"], status["alarms"][0]["alarm"]) == (False, "stale_data")
    health = gpb("health", "ground", "--broker", rig.url, "--timeout", 3, check=False)
    assert (health.returncode, "the worker made no progress" in health.stderr) == (1, True)
    second.resume()
    assert_undisturbed(rig, scenario, 3)
    gpb("health", "ground", "--broker", rig.url)


def test_a_damaged_packet_comes_again_and_a_replay_does_without_it(embedded_rig):
    rig, scenario = embedded_rig, embedded_rig.scenario()
    rig.fill_archive(scenario, 1)
    flip_a_bit(rig.archive, "packets", "kind = 'snapshot' AND number = 7")

    other = rig.ground(archive=rig.folder / "other.sqlite")
    finish(replay := rig.start("replay", rig.archive, "--wait-for-ground"))
    assert "snapshot 7 of gyroscope 1" in replay.log.read_text()
    assert "already holds" not in replay.log.read_text()
    finish(replay := rig.start("replay", rig.archive, "--wait-for-ground"))
    assert "a ground station already holds this run" in replay.log.read_text()
    other.terminate()
    finish(other)

    spacecraft = rig.spacecraft(scenario, 1)
    eventually(lambda: "waiting for a ground station" in spacecraft.log.read_text(), "the end of the run")
    ground = rig.ground()
    finish(spacecraft)
    assert "snapshot 7 of gyroscope 1" in ground.log.read_text()
    assert_undisturbed(rig, scenario, 1)
