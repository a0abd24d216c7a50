import subprocess

import psutil
import pytest
import trustme

from gpb.messages import FrameMessage
from gpb.testing import Mission
from tests.support.checks import assert_archive_whole
from tests.support.rig import STOCK, Rig, finish, gpb
from tests.support.tools import eventually, program

PASSWORD = "correct horse $; staple"


@pytest.fixture
def locked(tmp_path):
    """Mosquitto with TLS, client certificates and a password."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "stranger.pem")
    for name, subject in (("server", "127.0.0.1"), ("client", "station.example")):
        issued = authority.issue_cert(subject)
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "station", PASSWORD], check=True)
    files = {"cafile": "ca.pem", "certfile": "server.pem", "keyfile": "server.key", "password_file": "users"}
    with Rig(tmp_path, STOCK) as rig:
        rig.start_broker("require_certificate true\n" + "\n".join(f"{k} {tmp_path / v}" for k, v in files.items()))
        rig.url = rig.url.replace("mqtt:", "mqtts:")
        rig.login = {
            "GPB_USERNAME": "station",
            "GPB_PASSWORD": PASSWORD,
            "GPB_CA_FILE": str(tmp_path / "ca.pem"),
            "GPB_CERT_FILE": str(tmp_path / "client.pem"),
            "GPB_KEY_FILE": str(tmp_path / "client.key"),
        }
        yield rig


@pytest.mark.slow
def test_a_run_over_tls_with_a_login_that_is_never_logged(locked):
    scenario, secret = locked.scenario(), locked.folder / "secret"
    secret.write_text(PASSWORD + "\r\n")
    ground = locked.ground("--password-file", secret, env=locked.login | {"GPB_PASSWORD": "overridden"})
    spacecraft = locked.spacecraft(scenario, 0.5, env=locked.login)
    finish(spacecraft)
    assert_archive_whole(locked.archive, scenario, 0.5)
    assert "horse" not in ground.log.read_text() + spacecraft.log.read_text()


@pytest.mark.parametrize("source", ["variable", "file"])
@pytest.mark.slow
def test_a_client_key_with_a_passphrase(locked, source):
    key, secret = locked.folder / "encrypted.key", locked.folder / "secret"
    secret.write_text(PASSWORD + "\n")
    encrypt = [program("openssl"), "pkey", "-aes256", "-passout", f"file:{secret}"]
    subprocess.run([*encrypt, "-in", locked.login["GPB_KEY_FILE"], "-out", key], check=True)
    login = locked.login | {"GPB_KEY_FILE": str(key)}
    if source == "file":
        ground = locked.ground("--key-passphrase-file", secret, env=login)
    else:
        ground = locked.ground(env=login | {"GPB_KEY_PASSPHRASE": PASSWORD})
    eventually(ground.log.read_text, "its first line")
    assert "connected to mqtts://" in ground.log.read_text()


@pytest.mark.slow
async def test_the_fixture_logs_in_as_the_commands_do(locked, monkeypatch):
    (locked.folder / "secret").write_text(PASSWORD)
    for name, value in (locked.login | {"GPB_PASSWORD": "overridden"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("GPB_PASSWORD_FILE", str(locked.folder / "secret"))
    async with Mission(broker=locked.url, gyros=[1]) as mission:
        await mission.advance(30)
        assert len(mission.messages(FrameMessage)) == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"GPB_PASSWORD": "wrong horse"}, "refused the login of 'station'"),
        ({"GPB_CA_FILE": "stranger.pem"}, "is not trusted"),
        ({"GPB_CA_FILE": ""}, "is not trusted"),
        ({"GPB_CA_FILE": "absent.pem"}, "cannot load the CA file"),
        pytest.param({"GPB_CERT_FILE": "", "GPB_KEY_FILE": ""}, "client certificate", marks=pytest.mark.slow),
        ({"GPB_BROKER": "localhost"}, "mismatch"),
    ],
)
@pytest.mark.slow
def test_a_refusal_is_one_clear_line(locked, change, cause):
    url = locked.url.replace("127.0.0.1", change.get("GPB_BROKER", "127.0.0.1"))
    ground = locked.ground(url=url, env=locked.login | change, cwd=locked.folder)
    assert ground.wait(60) == 1
    last_line = ground.log.read_text().splitlines()[-1]
    assert cause in last_line
    assert "horse" not in ground.log.read_text()
    assert "Traceback" not in ground.log.read_text()


def test_embedded_brokers_listen_on_loopback_and_do_not_collide(embedded_rig):
    other = embedded_rig.folder / "other"
    other.mkdir()
    with Rig(other) as second:
        second.start_broker()
        for rig in (embedded_rig, second):
            eventually(lambda rig=rig: "ws://" in rig.broker.log.read_text(), "its addresses")
            family = [psutil.Process(rig.broker.pid), *psutil.Process(rig.broker.pid).children()]
            listeners = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
            assert listeners == ["127.0.0.1"] * 3
    taken = gpb("broker", "--port", embedded_rig.port, check=False)
    assert (taken.returncode, taken.stderr.count("\n")) == (1, 1)
    assert "in use" in taken.stderr


def test_the_embedded_websocket_is_subscribe_only(embedded_rig):
    rig = embedded_rig
    port = int(
        eventually(lambda: rig.broker.log.read_text().partition("ws://127.0.0.1:")[2].partition("/")[0], "its address")
    )
    inside, browser = rig.tap(), rig.tap(port=port, transport="websockets")
    browser.publish("event", b'"forged"', retain=True)
    browser.subscribed = False
    browser.client.subscribe("gpb/flush")
    eventually(lambda: browser.subscribed, "the broker to have passed the forgery")
    inside.publish("status/ground", b'"real"', retain=True)
    assert browser.until("status/ground") == "real"
    late = rig.tap(port=port, transport="websockets")
    assert late.until("status/ground") == "real"
    assert inside.all("event") == late.all("event") == []
