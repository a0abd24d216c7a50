import re
import ssl
import subprocess

import pytest

from gpb.runtime.login import broker_address
from protocol.errors import GpbError
from protocol.link.connection import stay_connected
from tests.support.rig import STOCK, Rig
from tests.support.tools import ROOT, program

PASSPHRASE = "battery stäple"
NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
# The steps of the mosquitto-tls manual page, which give the CA no key usage.
AS_MOSQUITTO_DESCRIBES = f"""
openssl req -new -x509 {NEW_KEY} -nodes -days 2 -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt
openssl req -new {NEW_KEY} -nodes -subj /CN=localhost -keyout server.key -out server.csr
openssl x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2
"""
CLIENT = f"""
openssl req -x509 {NEW_KEY} -subj /CN=client -passout 'pass:{PASSPHRASE}' -keyout client.key -out client.crt
openssl req -x509 {NEW_KEY} -subj /CN=other -passout 'pass:{PASSPHRASE}' -keyout other.key -out other.crt
cat client.crt client.key > both.pem
"""


def shell(script, folder):
    program("openssl")
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True, capture_output=True)


@pytest.fixture
def strict(monkeypatch):
    """The checks that Python 3.13 turns on, on any Python."""
    lenient = ssl.create_default_context

    def create(**options):
        context = lenient(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    if not lenient().verify_flags & ssl.VERIFY_X509_STRICT:
        monkeypatch.setattr(ssl, "create_default_context", create)


async def visit(folder):
    async def session(_):
        return "connected"

    with Rig(folder, STOCK) as rig:
        rig.start_broker(f"allow_anonymous true\ncertfile {folder}/server.crt\nkeyfile {folder}/server.key")
        address = broker_address(f"mqtts://localhost:{rig.port}", ca_file=folder / "ca.crt")
        return await stay_connected(address, name="test", session=session, on_message=print)


@pytest.mark.usefixtures("strict")
async def test_a_ca_that_fails_the_strict_checks_is_named(tmp_path):
    shell(AS_MOSQUITTO_DESCRIBES, tmp_path)
    with pytest.raises(GpbError, match=r"strict X.509 checks of Python 3.13 .*(key usage|Key Identifier)"):
        await visit(tmp_path)


@pytest.mark.usefixtures("strict")
async def test_the_manuals_certificates_pass_them(tmp_path):
    (recipe,) = re.findall(r"```sh\n(openssl .*?)```", (ROOT / "docs" / "deployment.md").read_text(), re.S)
    shell(recipe, tmp_path)
    assert await visit(tmp_path) == "connected"


@pytest.mark.parametrize(
    ("cert", "key", "passphrase", "cause"),
    [
        ("client.crt", "client.key", None, "client.key needs a passphrase; set GPB_KEY_PASSPHRASE"),
        ("client.crt", "client.key", "", "needs a passphrase"),
        ("both.pem", None, None, "both.pem needs a passphrase"),
        ("client.crt", "client.key", "battery", "passphrase of the client key .*client.key is wrong"),
        pytest.param("client.crt", "client.key", "battery" * 999, "is wrong", id="too long"),
        ("client.crt", "other.key", PASSPHRASE, "other.key does not belong to"),
        ("client.crt", "absent.key", PASSPHRASE, "absent.key: .*No such file"),
    ],
)
def test_a_fault_in_the_client_key_is_named(tmp_path, monkeypatch, cert, key, passphrase, cause):
    shell(CLIENT, tmp_path)
    if passphrase is not None:
        monkeypatch.setenv("GPB_KEY_PASSPHRASE", passphrase)
    with pytest.raises(GpbError, match=cause) as refusal:
        broker_address("mqtts://127.0.0.1", cert_file=tmp_path / cert, key_file=key and tmp_path / key)
    assert "battery" not in str(refusal.value)


def test_a_passphrase_file_wins_over_the_variable(tmp_path, monkeypatch):
    shell(CLIENT, tmp_path)
    (tmp_path / "secret").write_text(PASSPHRASE + "\n", encoding="utf-8")
    monkeypatch.setenv("GPB_KEY_PASSPHRASE", "overridden")
    monkeypatch.setenv("GPB_KEY_PASSPHRASE_FILE", str(tmp_path / "secret"))
    address = broker_address("mqtts://127.0.0.1", cert_file=tmp_path / "both.pem")
    assert address.key_passphrase == PASSPHRASE
    assert "battery" not in repr(address)
