"""The HTTP routes of a real station."""

import json
import socket
import sqlite3
from contextlib import closing, suppress

import psutil
import pytest

from benchmarks.history import KEY, fill
from gpb.history import Pruned, read
from ground_station.archive.database import Archive
from ground_station.archive.rows import Batch
from protocol.messages import Event
from tests.support.http import get, get_json, serves, serving_ground
from tests.support.rig import Rig, accepts, finish, gpb, quiet_port
from tests.support.tools import eventually

pytestmark = pytest.mark.xdist_group("routes")
EVENTS = 20_500


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("routes")) as rig:
        fill(rig.archive, days=3)
        alike = {"gyro": None, "alarm": "clash", "state": "raised", "time_s": 5, "time_utc": None, **KEY._asdict()}
        events = [Event(**alike, detail=f"={number}") for number in range(EVENTS)]
        with Archive(rig.archive, writable=True) as archive:
            archive.store(Batch(events=[(event, event.to_bytes()) for event in events]))
            with archive.transaction() as db:
                db.execute("DELETE FROM spins WHERE gyro = 4 AND time_s < 3600")
                db.execute("DELETE FROM packets WHERE gyro = 4 AND start_sample < 3600 * 2200")
                db.execute("INSERT INTO pruned VALUES (1, 4, 'frame', '[[0, 180]]')")
        rig.start_broker()
        yield rig, *serving_ground(rig)


@pytest.fixture
def series(station):
    return f"{station[2]}/api/v1/series"


@pytest.mark.slow
def test_pages_have_a_limit_and_join_up(series):
    first = get_json(f"{series}/spin?gyro=1&from_s=&to_s=&run=&craft=filled")
    second = get_json(first["next"])
    assert (len(first["rows"]), second["next"]) == (10_000, None)
    assert [row["time_s"] for row in first["rows"] + second["rows"]] == list(range(0, 3 * 86_400, 20))


@pytest.mark.slow
def test_pages_that_end_among_rows_of_one_time_lose_none(station):
    assert read(station[2], "events", craft="filled")["detail"].tolist() == [f"={number}" for number in range(EVENTS)]


def test_a_table_keeps_text_as_text(series):
    assert ",'=0," in get(f"{series}/events?format=csv&craft=filled&points=20")[2]


def test_a_local_station_is_asked_directly_whatever_the_proxy(station, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{quiet_port()}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for url in (station[2], station[2].replace("127.0.0.1", "localhost")):
        assert read(url, "spin", 1, to_s=40, craft="filled")["time_s"].tolist() == [0, 20]


def test_a_pruned_range_is_reported(station, series):
    for form in ("json", "csv"):
        status, _, text = get(f"{series}/spin?gyro=4&to_s=600&format={form}&craft=filled")
        assert (status, "pruned for gyroscope 4 before 3600 s" in text) == (410, True)
    assert get_json(f"{series}/spin?to_s=600&craft=filled")["pruned"] == [{"gyro": 4, "from_s": 0, "to_s": 3600}]
    assert "gyroscope 4" in get(f"{series}/spin?to_s=600&format=csv&craft=filled")[1]["GPB-Warning"]
    with pytest.raises(Pruned):
        read(station[2], "spin", 4, to_s=600, craft="filled")


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("%3Cb%3E", "no series '<b>'"),
        ("spin?gyro=5", "gyro: "),
        ("spin?gyro=1&gyro=2", "'gyro' is given more than once"),
        ("spin?from_s=5h", "from_s: "),
        ("spin?from_s=9&to_s=5", "is not before"),
        ("spin?to_s=inf", "finite"),
        ("spin?points=0", "points: "),
        ("spin?points=10001", "10000"),
        ("spin?format=xml", "'json' or 'csv'"),
        ("spin?form_s=1", "form_s: no such"),
        ("spin?run=" + "f" * 16, "no such craft and run"),
        ("events?quality=ok", "have no quality"),
    ],
)
def test_a_mistake_gets_a_400_that_names_it(series, rest, cause):
    status, _, text = get(f"{series}/{rest}")
    assert status == 400
    assert cause in json.loads(text)["error"]


@pytest.mark.parametrize("route", ["metrics", "api/v1/runs", "api/v1/series/spin"])
def test_another_sites_name_is_refused(station, route):
    assert get(f"{station[2]}/{route}", Host="other.example:8051")[0] == 403
    status, headers, _ = get(f"{station[2]}/{route}", Host="localhost:8051", Origin="http://other.example")
    assert (status != 403, headers["Access-Control-Allow-Origin"]) == (True, None)


@pytest.mark.slow
def test_a_port_that_is_taken_is_refused_in_one_line(station, tmp_path):
    port = station[2].rpartition(":")[2]
    result = gpb("ground", "--broker", station[0].url, "--http-port", port, check=False, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (
        1,
        f"gpb: cannot listen on 127.0.0.1:{port}: Address already in use\n",
    )


@pytest.mark.slow
def test_neither_a_stalled_client_nor_a_stopped_server_holds_up_the_station(station):
    rig, ground, url = station
    port = int(url.rpartition(":")[2])
    (server,) = (one for one in psutil.Process(ground.pid).children() if "gpb.api.server" in one.cmdline())
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(("127.0.0.1", port))
        client.sendall(b"GET /api/v1/series/spin?format=csv&craft=filled HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 200"
        finish(rig.spacecraft(rig.scenario(), 0.1))
        with closing(sqlite3.connect(rig.archive, timeout=20)) as db:
            assert db.execute("PRAGMA wal_checkpoint(RESTART)").fetchone()[0] == 0  # no reader is in the way
    server.suspend()
    finish(rig.spacecraft(rig.scenario(), 0.5))
    eventually(lambda: not server.is_running(), "the hung server to be ended")
    eventually(lambda: serves(port), "another server")
    assert len(get_json(f"{url}/api/v1/series/interpolation")["rows"]) == 180


@pytest.mark.slow
def test_health_fails_with_the_cause_for_as_long_as_the_routes_are_not_served(embedded_rig):
    rig, tap = embedded_rig, embedded_rig.tap()
    ground, url = serving_ground(rig)
    port = int(url.rpartition(":")[2])
    finish(rig.spacecraft(rig.scenario(), 0.1))

    def complaint_once(failure):
        tap.until("status/ground", lambda status: status["http_failure"] == failure)
        return gpb("health", "ground", "--broker", rig.url, "--timeout", 2 if failure else 20, check=False).stderr

    tap.until("status/ground", lambda status: not status["http_failure"])
    (server,) = (one for one in psutil.Process(ground.pid).children() if "gpb.api.server" in one.cmdline())
    server.suspend()
    assert "not healthy: the HTTP server" in complaint_once("the HTTP server does not answer")
    psutil.Process(ground.pid).suspend()  # so that the port can be taken before another server has it
    try:
        with suppress(psutil.NoSuchProcess):
            server.kill()
        eventually(lambda: not accepts(port), "the server to go")
        squatter = socket.create_server(("127.0.0.1", port))
    finally:
        psutil.Process(ground.pid).resume()
    with squatter:
        taken = f"the HTTP server cannot listen on 127.0.0.1:{port}: Address already in use"
        assert taken in complaint_once(taken)
    assert complaint_once(None) == ""
    assert get(f"{url}/metrics")[0] == 200
