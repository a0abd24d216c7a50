"""Every service stops promptly and quietly, whatever its clients and its broker do."""

import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import pytest

from gpb.runtime.foreground import STOP_LIMIT_S
from tests.gpb.broker.by_hand import ACCEPTED, PING, PONG, ask, connect, publish, subscribe, websocket
from tests.support.rig import GPB, STOCK, Rig
from tests.support.tools import eventually

FLOOD_MB = 16  # more than the socket buffers between the broker and a client hold


def printed(process, pattern):
    return eventually(lambda: re.search(pattern, process.log.read_text()), pattern)[0]


def assert_stops_cleanly(process):
    """One that had to be ended at the limit has status 1."""
    assert process.wait(STOP_LIMIT_S + 10) == 0, process.log.read_text()
    assert not re.search("Traceback|ERROR", process.log.read_text())


def slow_socket(url):
    """With a small buffer, which is soon full."""
    slow = socket.socket()
    slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    slow.connect(("127.0.0.1", urlsplit(url).port))
    return slow


@contextmanager
def stuck_clients(mqtt_url, websocket_url):
    """On each port, one that says nothing, one that stops halfway through its greeting, and one that stops reading."""
    with ExitStack() as stack:
        for url, half in ((mqtt_url, connect()[:5]), (websocket_url, b"GET /mqtt HTTP/1.1\r\n")):
            stack.enter_context(slow_socket(url))
            stack.enter_context(slow_socket(url)).sendall(half)
        stack.enter_context(slow_socket(mqtt_url)).sendall(connect(b"deaf") + subscribe(b"flood"))
        deaf = stack.enter_context(websocket(websocket_url, sock=slow_socket(websocket_url), max_queue=1))
        stack.callback(deaf.socket.close)
        assert ask(deaf, connect()) == ACCEPTED
        ask(deaf, subscribe(b"flood"))
        with socket.create_connection(("127.0.0.1", urlsplit(mqtt_url).port), 60) as source:
            source.sendall(connect(b"source"))
            assert source.recv(4) == ACCEPTED
            source.sendall(publish(b"flood", bytes(10_000), retain=False) * (100 * FLOOD_MB) + PING)
            assert source.recv(2) == PONG
        yield


@pytest.mark.parametrize(
    ("arguments", "stop"),
    [
        (["broker"], signal.SIGINT),
        pytest.param(["demo", "--dashboard-port", 0], signal.SIGTERM, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_broker_stops_with_stuck_clients(tmp_path, arguments, stop):
    with Rig(tmp_path) as rig:
        process = rig.run([*GPB, *arguments, "--port", 0], env={"COLUMNS": "200"})
        with stuck_clients(printed(process, r"mqtt://[\d.:]+"), printed(process, r"ws://\S+/mqtt")):
            process.send_signal(stop)
            assert_stops_cleanly(process)
    assert not list(tmp_path.glob("gpb-*"))


@pytest.mark.slow
def test_a_mission_ends_with_stuck_clients(tmp_path):
    code = (
        "import asyncio, pathlib, gpb.testing\n"
        "async def main():\n"
        "    async with gpb.testing.Mission(gyros=[1]) as mission:\n"
        "        print(mission.broker_url, mission.websocket_url, flush=True)\n"
        "        while not pathlib.Path('end').exists():\n"
        "            await asyncio.sleep(0.05)\n"
        "asyncio.run(main())\n"
    )
    with Rig(tmp_path) as rig:
        process = rig.run([sys.executable, "-c", code], cwd=tmp_path)
        with stuck_clients(*printed(process, r"mqtt://\S+ ws://\S+/mqtt").split()):
            (tmp_path / "end").touch()
            assert_stops_cleanly(process)


def test_the_dashboard_stops_with_stuck_clients(embedded_rig):
    dashboard = embedded_rig.start("dashboard", "--port", 0)
    url = printed(dashboard, r"http://[\d.:]+\n").strip()
    with slow_socket(url), slow_socket(url) as halfway, slow_socket(url) as deaf:
        halfway.sendall(b"GET / HTTP/1.1\r\n")
        deaf.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: here\r\n\r\n" * 4)
        assert deaf.recv(12) == b"HTTP/1.1 200"
        dashboard.terminate()
        assert_stops_cleanly(dashboard)


@pytest.mark.slow
@pytest.mark.parametrize("broker_signal", [signal.SIGSTOP, signal.SIGTERM], ids=["frozen", "stopped with them"])
def test_the_services_stop_whatever_becomes_of_the_broker(tmp_path, broker_signal):
    with Rig(tmp_path, STOCK) as rig:
        rig.start_broker()
        rig.callback(rig.broker.kill)
        tap = rig.tap("gpb/+/status/+")
        services = [rig.ground(), rig.spacecraft("default", 1000), rig.start("dashboard", "--port", 0)]
        tap.until("status/ground", lambda status: status["received"] > 500)
        printed(services[-1], "connected to")
        rig.broker.send_signal(broker_signal)
        for service in services:
            service.terminate()
        for service in services:
            assert_stops_cleanly(service)


@pytest.mark.slow
def test_a_service_that_is_blocked_on_its_output_still_ends(tmp_path):
    code = (
        "import gpb.runtime.foreground as foreground\n"
        "async def main():\n"
        "    print('x' * 10_000_000)\n"
        "foreground.run_service('blocked', main())\n"
    )
    with Rig(tmp_path) as rig:
        process = rig.run([sys.executable, "-c", code], stdout=subprocess.PIPE)
        with process.stdout:
            assert process.stdout.read(1) == b"x"
            process.terminate()
            assert process.wait(STOP_LIMIT_S + 10) == 1
        assert "still blocked" in process.log.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["health ground", "save-scenario saved.toml", "command pause"])
def test_a_command_that_is_cut_short_does_not_claim_success(tmp_path, command):
    with Rig(tmp_path) as rig, socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"mqtt://127.0.0.1:{silent.getsockname()[1]}"
        process = rig.run([*GPB, *command.split(), "--broker", url, "--timeout", 60])
        with silent.accept()[0]:
            process.terminate()
            assert process.wait(30) == 130
