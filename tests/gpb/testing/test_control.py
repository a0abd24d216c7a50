"""`gpb mission`, as a test in another language would use it."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from openapi_spec_validator import validate

from gpb.testing.control import control_openapi_json
from tests.support.http import get, get_json, post
from tests.support.rig import GPB, Rig, finish, gpb, quiet_port
from tests.support.tools import eventually, node_example, program

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("control")]


def start(rig, *options, **settings):
    process = rig.run([*GPB, "mission", "--gyro", 1, *options], stdout=subprocess.PIPE, **settings)
    line = process.stdout.readline()
    assert line, process.log.read_text()
    return process, json.loads(line)


@pytest.fixture(scope="module")
def ready(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("mission")) as rig:
        yield start(rig, "--faults", '{"loss": 0.1}')[1]


def test_a_test_moves_the_clock_commands_and_asks_for_the_truth(ready):
    url = ready["control_url"]
    assert list(ready) == ["broker_url", "websocket_url", "http_url", "control_url", "craft", "run"]
    before_s = post(url + "/advance", {"seconds": 100})[1]["time_s"]
    usual = get_json(f"{url}/truth?gyro=1&time_s={before_s + 50}")["frequency_hz"]
    result = post(url + "/command", {"name": "inject", "args": {"kind": "frequency_step", "size": 1e-6}})[1]
    assert (result["state"], result["run"], result["time_s"]) == ("executed", ready["run"], before_s)
    assert post(url + "/stop", {"service": "ground"}) == (200, {})
    assert post(url + "/advance", {"seconds": 50}) == (200, {"time_s": before_s + 50})
    assert post(url + "/start", {"service": "ground"}) == (200, {})
    assert get_json(url + "/truth?gyro=1")["frequency_hz"] - usual == pytest.approx(1e-6)
    rows = get_json(ready["http_url"] + "/api/v1/series/interpolation?gyro=1")["rows"]
    assert len(rows) == (before_s + 50) / 10


def test_requests_that_overlap_are_served_in_turn(ready):
    url = ready["control_url"] + "/advance"
    before_s = post(url, {})[1]["time_s"]
    with ThreadPoolExecutor(5) as clients:
        answers = clients.map(lambda _: post(url, {"seconds": 20})[1]["time_s"] - before_s, range(5))
    assert sorted(answers) == [20, 40, 60, 80, 100]


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        ("/advance", b"{", "JSON"),
        ("/advance", b"", "JSON"),
        ("/advance?hours=1", {}, "in a JSON body"),
        ("/advance", {"minutes": 1}, "minutes"),
        ("/advance", {"hours": "1"}, "hours"),
        ("/advance", {"hours": True}, "hours"),
        ("/advance", b'{"hours": NaN}', "finite"),
        ("/advance", {"hours": -1}, "only moves forward"),
        ("/advance", b" " * 2000, "larger than"),
        ("/command", {"name": "explode"}, "explode"),
        ("/command", {"name": "pause", "args": {"at_s": 1}}, "beside args"),
        ("/command", {"name": "pause", "args": {"self": 1}}, "self"),
        ("/command", {"name": "inject", "args": {"kind": "gain_step", "size": 0.1, "gyro": 2}}, "no gyroscope 2"),
        ("/stop", {"service": "spacecraft"}, "'broker' or 'ground'"),
        ("/truth", None, "gyro"),
        ("/truth?gyro=2", None, "gyroscope 2"),
        ("/truth?gyro=1&time_s=-1", None, "time_s"),
        ("/truth?gyro=1&stage=best", None, "stage"),
    ],
)
def test_bad_input_gets_a_400_with_the_cause(ready, route, body, cause):
    status, answer = post(ready["control_url"] + route, body)
    assert (status, cause in answer["error"]) == (400, True), answer


@pytest.mark.parametrize(
    "headers", [{"Host": "example.org"}, {"Origin": "http://localhost:1"}, {"Sec-Fetch-Site": "cross-site"}]
)
def test_no_web_page_can_move_the_clock(ready, headers):
    url = ready["control_url"]
    before = post(url + "/advance", {})
    assert post(url + "/advance", {"seconds": 10}, **headers)[0] == get(url + "/truth?gyro=1", **headers)[0] == 403
    assert post(url + "/advance", {}) == before


def test_the_description_is_valid_openapi(ready):
    validate(document := json.loads(control_openapi_json()))
    assert list(document["paths"]) == ["/advance", "/command", "/stop", "/start", "/truth"]
    assert get_json(ready["control_url"] + "/openapi.json") == document == json.loads(gpb("spec", "mission").stdout)


@pytest.mark.parametrize("ending", ["input", signal.SIGTERM, signal.SIGINT])
def test_it_ends_cleanly_in_the_middle_of_an_advance(tmp_path, ending):
    with Rig(tmp_path) as rig, ThreadPoolExecutor(1) as client:
        port = quiet_port()
        process, ready = start(rig, "--control-port", port, stdin=subprocess.PIPE)
        listeners = [c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"]
        assert set(listeners) == {"127.0.0.1"}
        process.stdin.write(b"this is not the end\n")
        process.stdin.flush()
        client.submit(post, f"http://127.0.0.1:{port}/advance", {"hours": 1000})
        eventually(lambda: get_json(ready["http_url"] + "/api/v1/series/spin?gyro=1")["rows"], "a fit")
        family = psutil.Process(process.pid).children(recursive=True)
        process.stdin.close() if ending == "input" else process.send_signal(ending)
        finish(process, 10)
        assert (process.stdout.read(), "Traceback" in process.log.read_text()) == (b"", False), process.log.read_text()
        eventually(lambda: all(not p.is_running() or p.status() == "zombie" for p in family), "its children to end")
        assert not list(tmp_path.glob("gpb-*"))


def test_the_node_example_finds_its_step():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": node_example("node"), "env": os.environ | {"PATH": path}, "capture_output": True, "text": True}
    result = subprocess.run([program("npm"), "test"], **options)
    assert (result.returncode, "pass 1" in result.stdout) == (0, True), result.stdout + result.stderr
