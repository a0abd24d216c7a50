"""The embedded broker comes back from a failure, or ends with the cause, and no subscriber can fill it."""

import signal
import socket
import sys
from itertools import count

import pytest

from gpb.broker import embedded, nats, server
from gpb.broker.embedded import embedded_broker
from tests.gpb.broker.by_hand import ACCEPTED, PATIENCE_S, connect, subscribe
from tests.support.rig import GPB, Rig, finish, gpb
from tests.support.small_disk import SmallDisk
from tests.support.tools import eventually

SESSION_PRESENT = b"\x20\x02\x01\x00"


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture
def broker(monkeypatch):
    """A broker with a small store, which is checked often."""
    monkeypatch.setattr(embedded, "CHECK_INTERVAL_S", 0.02)
    monkeypatch.setattr(nats, "MAX_STORE_BYTES", 8 << 20)
    monkeypatch.setattr(nats, "MAX_BACKLOG_BYTES", 1 << 20)
    with embedded_broker() as running:
        yield running


def logged(process, words):
    eventually(lambda: words in process.log.read_text(), repr(words))


def assert_retains(rig, broker):
    rig.tap(port=broker.port).client.publish("gpb/gpb1/kept", "1", qos=1, retain=True).wait_for_publish(PATIENCE_S)
    assert rig.tap(port=broker.websocket_port, transport="websockets").until("kept") == 1


def stored_session(broker, client_id, answer=ACCEPTED):
    link = socket.create_connection((broker.host, broker.port), PATIENCE_S)
    link.sendall(connect(client_id, flags=0))
    assert link.recv(4) == answer
    return link


def break_the_store(disk, rig):
    logged(disk.process, "MQTT on")
    tap = rig.tap()
    disk.fill()
    tap.publish("large", bytes(100_000), retain=True)
    logged(disk.process, "no space left on device")


@pytest.mark.slow
def test_after_a_full_disk_the_mission_goes_on_and_what_was_retained_is_back(rig):
    disk = SmallDisk(rig, [*GPB, "broker", "--port", rig.port])
    rig.ground()
    spacecraft = rig.spacecraft(rig.scenario(), 0.2, speed=1)
    gpb("command", "snapshot_burst", "minutes=1", "--broker", rig.url, "--timeout", 60)
    break_the_store(disk, rig)
    disk.clear()
    logged(disk.process, "running again")
    late = rig.tap()
    assert [command["name"] for command in late.until("command/history")["commands"]] == ["snapshot_burst"]
    gpb("command", "set_speed", "speed=max", "--broker", rig.url, "--timeout", 60)
    finish(spacecraft)
    late.until("status/ground", lambda status: status["spacecraft_time_s"] == 720 and not status["missing"])
    disk.process.terminate()
    finish(disk.process)


def test_on_a_disk_that_stays_full_it_ends_with_the_cause(rig):
    code = (
        "import gpb.__main__, gpb.broker.embedded as embedded\n"
        "embedded.CHECK_INTERVAL_S, embedded.RESTART_PATIENCE_S = 0.2, 0\n"
        "gpb.__main__.main()"
    )
    disk = SmallDisk(rig, [sys.executable, "-c", code, "broker", "--port", rig.port])
    logged(disk.process, "MQTT on")
    tap = rig.tap()
    disk.fill_for_good()
    tap.publish("large", bytes(100_000), retain=True)
    assert disk.process.wait(60) == 1
    last_line = disk.process.log.read_text().splitlines()[-1]
    assert last_line.startswith("gpb: the embedded broker failed")
    assert "no space left on device" in last_line.lower()


def test_a_store_that_is_full_of_retained_messages_is_replaced(broker, rig, caplog):
    source = rig.tap("none", port=broker.port)
    for number in range(20):
        source.client.publish(f"hoard/{number}", bytes(500_000), retain=True)
    eventually(lambda: "running again" in caplog.text, "the restart")
    assert "resource limits exceeded" in caplog.text
    assert_retains(rig, broker)


@pytest.mark.parametrize(("fault", "cause"), [(signal.SIGKILL, "status -9"), (signal.SIGSTOP, "timed out")])
def test_a_dead_or_frozen_server_is_replaced_on_the_same_ports(broker, rig, caplog, monkeypatch, fault, cause):
    monkeypatch.setattr(server, "TIMEOUT_S", 1)
    monkeypatch.setattr(embedded, "FAILED_PROBES", 2)
    broker.process.send_signal(fault)
    eventually(lambda: "running again" in caplog.text, "the restart")
    assert cause in caplog.text
    assert_retains(rig, broker)


def test_a_server_that_is_slow_now_and_then_is_left_alone(broker, monkeypatch, caplog):
    probes = count(1)

    def mostly_late(address):
        if next(probes) % embedded.FAILED_PROBES:
            raise TimeoutError
        answered.append(address)

    answered = []
    monkeypatch.setattr(embedded, "probe", mostly_late)
    eventually(lambda: len(answered) > 2, "three rounds of probes")
    assert not caplog.text


def test_wildcard_subscribers_do_not_hear_the_probe(broker, rig):
    everything = rig.tap([("#", 1), ("+/+", 0)], port=broker.port)
    named = rig.tap("$gpb/health", port=broker.port)
    eventually(lambda: len(named.payloads["$gpb/health"]) > 2, "some probes")
    named.publish("marker", b"1")
    everything.until("marker")
    assert list(everything.payloads) == ["gpb/gpb1/marker"]


@pytest.mark.parametrize("leaves", [True, False], ids=["gone", "connected but deaf"])
def test_a_subscriber_that_takes_nothing_loses_its_session_and_nobody_else_does(broker, rig, caplog, leaves):
    source, live = rig.tap("none", port=broker.port), rig.tap([("flood", 1)], port=broker.port)
    with stored_session(broker, b"modest") as modest, stored_session(broker, b"hoarder") as hoarder:
        for link, topic in ((modest, b"rare"), (hoarder, b"#")):
            link.sendall(subscribe(topic, qos=1))
            assert link.recv(5) == b"\x90\x03\0\1\1"
        modest.close()
        if leaves:
            hoarder.close()
        source.client.publish("rare", b"while away", qos=1)
        for sent in range(1, 241):  # more than the store holds
            source.client.publish("flood", bytes(50_000), qos=1)
            eventually(lambda sent=sent: len(live.payloads["flood"]) > sent - 5, "the live subscriber")
            if sent == 40:
                eventually(lambda: caplog.records, "the session's end")
    assert ["'hoarder'" in record.message for record in caplog.records] == [True]
    stored_session(broker, b"hoarder").close()  # which is told that it has no session
    with stored_session(broker, b"modest", SESSION_PRESENT) as modest:
        assert b"while away" in modest.recv(100)
