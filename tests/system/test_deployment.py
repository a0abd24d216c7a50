"""All of the compose deployment that can be checked without a Docker engine, and installs outside the checkout."""

import getpass
import os
import re
import shutil
import stat
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import psutil
import pytest
import yaml

from tests.support.http import get
from tests.support.rig import Rig, accepts, gpb, quiet_port, strict_json
from tests.support.tools import ROOT, eventually, program

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = {name: service for name, service in COMPOSE["services"].items() if "profiles" not in service}
DOCKERFILE = (ROOT / "Dockerfile").read_text()
# One worker runs them all, so that the slow install is made once.
pytestmark = [pytest.mark.xdist_group("install"), pytest.mark.timeout(600)]


def run(*command, **options):
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_privately(source, target):
    """With the modes of a checkout that was made under umask 077."""
    (shutil.copytree if source.is_dir() else shutil.copy)(source, target)
    run("chmod", "-R", "go=", target)


def with_defaults(text):
    return re.sub(r"\$\{\w+:-(\w*)\}", r"\1", text)


class Host:
    """This machine in place of the containers. Only addresses and paths change."""

    def __init__(self, folder):
        self.folder, self.ports = folder, {port: str(quiet_port()) for port in ("1883", "1884", "9001", "8050", "8051")}
        for made in (folder, folder / "mounted", folder / "mosquitto", folder / "mosquitto/config", folder / "data"):
            made.mkdir(exist_ok=True)
            made.chmod(0o755)
        for mount in COMPOSE["services"]["mosquitto"]["volumes"]:
            source, target, _ = mount.split(":")
            mounted = Path(self.here(target))
            copy_privately(ROOT / source, mounted)
            mounted.write_text(self.here(mounted.read_text()))

    def here(self, text):
        text = re.sub("|".join(self.ports), lambda port: self.ports[port[0]], with_defaults(text))
        text = text.replace("//mosquitto:", "//127.0.0.1:").replace("0.0.0.0", "127.0.0.1")
        if os.geteuid():  # only root can give a file away, and Mosquitto then stays the user who started it
            text = text.replace("-o mosquitto -g mosquitto", f"-o {getpass.getuser()}")
        return re.sub("/mosquitto/config|/mounted|/data", lambda path: f"{self.folder}{path[0]}", text)


@pytest.fixture
def host():
    # Not under pytest's own folder, which Mosquitto cannot enter once it has given up root.
    with tempfile.TemporaryDirectory() as folder:
        yield Host(Path(folder))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The Dockerfile's build stage, run line by line, with /opt/gpb in a temporary folder."""
    source, prefix = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("opt") / "gpb"
    for instruction, _, rest in (line.partition(" ") for line in DOCKERFILE.split("\nFROM")[0].splitlines()):
        if instruction == "COPY":
            for name in rest.split()[:-1]:
                assert f"!{name}\n" in (ROOT / ".dockerignore").read_text()
                copy_privately(ROOT / name, source / name)
        elif instruction == "RUN":
            command = rest.replace("/opt/gpb", str(prefix)).replace("python ", f"{sys.executable} ")
            run("sh", "-c", command, cwd=source, umask=0o022)  # a build's own, whatever the checkout's was
    shutil.rmtree(source)
    return prefix


def test_the_compose_file_is_valid_and_safe():
    run(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )
    services = COMPOSE["services"]
    published = [with_defaults(port) for service in services.values() for port in service.get("ports", [])]
    assert published == [f"127.0.0.1:{port}:{port}" for port in (1883, 9001, 8051, 8050, 9090, 3000)]
    assert list(SERVICES) == ["mosquitto", "spacecraft", "ground", "dashboard"]
    monitoring = (ROOT / "deploy" / "monitoring" / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY --chown=\d+ (.*) /", monitoring, re.M) for name in line.split()]
    assert {*copied, "Dockerfile"} == {path.name for path in (ROOT / "deploy" / "monitoring").iterdir()}
    assert {service["restart"] for service in services.values()} == {"unless-stopped"}
    for name in [services["mosquitto"]["image"], *re.findall(r"^FROM (\S+)", DOCKERFILE, re.M)]:
        assert re.search(r":\d+\.\d+\.\d+", name)
    for name in re.findall(r"^FROM (\S+)", monitoring, re.M):
        assert re.search(r":v?\d+\.\d+\.\d+", name)  # Prometheus's tags begin with v
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.M)
    assert services["ground"]["environment"]["GPB_ARCHIVE"].startswith(services["ground"]["volumes"][0].split(":")[1])


def test_mosquitto_reads_its_rules_from_a_private_checkout(host, tmp_path):
    path = os.pathsep.join([str(Path(program("mosquitto")).parent), os.environ["PATH"]])
    with Rig(tmp_path) as rig:
        broker = rig.run(map(host.here, COMPOSE["services"]["mosquitto"]["command"]), env={"PATH": path}, umask=0o077)
        eventually(lambda: broker.poll() is not None or " running" in broker.log.read_text(), "Mosquitto")
        assert broker.poll() is None, broker.log.read_text()
        assert "Warning" not in broker.log.read_text()
        rules = Path(host.here("/mosquitto/config/read-only.acl")).stat()
        assert psutil.Process(broker.pid).uids().effective == rules.st_uid != 0
        assert stat.S_IMODE(rules.st_mode) == 0o600
        inside, outside = rig.tap(port=int(host.ports["1884"])), rig.tap(port=int(host.ports["1883"]))
        outside.client.publish("gpb/gpb1/event", b'"forged"', qos=1).wait_for_publish(20)
        inside.publish("event", b'"real"')
        assert outside.until("event") == inside.until("event") == "real"
        assert inside.all("event") == ["real"]


@pytest.mark.slow
def test_the_images_user_can_read_what_was_built_from_a_private_checkout(image):
    files = [path for path in image.rglob("*") if not path.is_symlink()]
    assert any(path.name == "index.html" for path in files)
    assert [path for path in files if not path.stat().st_mode & stat.S_IROTH] == []


@pytest.mark.slow
def test_each_services_own_command_and_health_check(image, host, tmp_path):
    ports, here = host.ports, host.here
    path = os.pathsep.join([str(image / "bin"), str(Path(program("mosquitto")).parent), "/usr/bin", "/bin"])

    def environment(name):
        own = {key: here(value) for key, value in SERVICES[name].get("environment", {}).items()}
        return own | {"PATH": path, "GPB_HISTORY_HOST": "127.0.0.1"}

    def health(name):
        kind, *command = COMPOSE["services"][name]["healthcheck"]["test"]
        assert kind == "CMD"
        return subprocess.Popen(
            list(map(here, command)), env=environment(name), stdout=subprocess.DEVNULL, cwd=tmp_path
        )

    with Rig(tmp_path) as rig:
        running = {}
        for name, service in SERVICES.items():
            entrypoint = strict_json(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1]) if name != "mosquitto" else []
            running[name] = rig.run([*entrypoint, *map(here, service["command"])], env=environment(name), cwd=tmp_path)
        eventually(lambda: accepts(int(ports["1884"])), "Mosquitto")
        inside = rig.tap(port=int(ports["1884"]))
        outsiders = [rig.tap(port=int(ports["1883"])), rig.tap(port=int(ports["9001"]), transport="websockets")]
        for outsider in outsiders:
            outsider.publish("forged", b"1", retain=True)
            outsider.until("gyro1/estimate/coherent", lambda estimate: estimate["quality"] == "ok")
        run(
            "mosquitto_pub", "-p", ports["1883"], "-u", "anyone", "-t", "gpb/gpb1/forged", "-m", "1", env={"PATH": path}
        )
        for name in running:
            eventually(lambda name=name: health(name).wait() == 0, f"{name} to be healthy")
        assert inside.all("forged") == []
        outside = gpb("command", "pause", "--broker", f"mqtt://127.0.0.1:{ports['1883']}", "--timeout", 3, check=False)
        assert "may be a read-only port" in outside.stderr
        # As `docker compose exec spacecraft` would run it.
        run(image / "bin" / "gpb", "command", "snapshot_burst", "minutes=5", env=environment("spacecraft"))
        assert [command["name"] for command in inside.until("command/history")["commands"]] == ["snapshot_burst"]
        assert Path(here("/data/gpb.sqlite")).is_file()
        metrics = f"http://127.0.0.1:{ports['8051']}/metrics"
        assert [get(metrics, Host=name)[0] for name in ("ground", "localhost", "other.example")] == [200, 200, 403]
        for file in ("", "plotly.js", "static/page.js", "static/plot.js", "static/page.css"):
            with urllib.request.urlopen(f"http://127.0.0.1:{ports['8050']}/{file}") as response:
                assert len(response.read()) > 1000

        running["spacecraft"].kill()
        running["ground"].kill()
        inside.until("status/ground", lambda status: not status["online"])
        checks = {name: health(name) for name in running}
        assert [name for name, check in checks.items() if check.wait() == 0] == []


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_outside_the_checkout(image, tmp_path, origin):
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    else:
        program("git")
        package = f"git+{ROOT.as_uri()}"
    python, command = image / "bin" / "python", image / "bin" / "gpb"
    run(python, "-m", "pip", "install", "--force-reinstall", "--no-deps", package)
    run(python, "-m", "pip", "install", "-c", ROOT / "requirements-dev.lock", "pytest", "pytest-asyncio")

    assert re.fullmatch(r"gpb \d+\.\d+\.\d+\n", run(command, "--version"))
    options = ["--scenario", "flight", "--hours", 0.2, "--speed", "max", "--port", 0, "--dashboard-port", 0, "--json"]
    assert '"coherent"' in run(command, "demo", *options, cwd=tmp_path)
    (tmp_path / "test_it.py").write_text(
        "import pytest, gpb, pathlib\n"
        "@pytest.mark.asyncio\n"
        "async def test_it(gpb_mission):\n"
        "    await gpb_mission.advance(30)\n"
        "    assert (pathlib.Path(gpb.__file__).parent / 'dashboard/static/index.html').is_file()\n"
        "    assert 'site-packages' in gpb.__file__\n"
    )
    assert "1 passed" in run(python, "-m", "pytest", cwd=tmp_path)
