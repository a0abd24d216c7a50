"""Real processes on loopback: a broker that can be killed, `gpb` commands, and a client to watch them."""

import ctypes
import getpass
import json
import os
import random
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from functools import partial

import paho.mqtt.client as mqtt
import pytest

from gpb.runtime.network import free_port
from tests.support.tools import eventually, program

GPB = [sys.executable, "-m", "gpb"]
BROKERS = ("embedded", "mosquitto")
# Where the broker makes no difference, one is enough. A stock Mosquitto gets the floods, since its queue overflows.
STOCK = "stock mosquitto"
ON_EMBEDDED, ON_MOSQUITTO = (pytest.mark.parametrize("idle_rig", [kind], indirect=True) for kind in ("embedded", STOCK))


def gpb(*arguments, check=True, timeout=200, **options):
    result = subprocess.run([*GPB, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)
    assert not check or result.returncode == 0, result.stderr
    return result


def quiet_port():
    """Below the ports that the system hands out, so that no connection takes it while its server is down."""
    return free_port(random.SystemRandom().randrange(20_000, 32_000))


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def strict_json(payload):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(payload, parse_constant=refuse)


class Tap:
    """A plain paho client, which shares no code with the product."""

    def __init__(self, port, topic="gpb/#", keep=True, **client_options):
        self.payloads, self.subscribed = defaultdict(list), False
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, **client_options)
        if client_options.get("transport") == "websockets":
            self.client.ws_set_options(path="/mqtt")

        def on_message(_client, _data, message):
            heard = self.payloads[message.topic]
            heard.append(message.payload)
            if not keep:
                del heard[:-1]

        self.client.on_message = on_message
        self.client.on_connect = lambda client, *_: client.subscribe(topic)
        self.client.on_subscribe = lambda *_: setattr(self, "subscribed", True)
        self.client.reconnect_delay_set(0.1, 0.5)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        eventually(lambda: self.subscribed, "the subscription")

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, rest, payload, retain=False):
        self.client.publish(f"gpb/gpb1/{rest}", payload, retain=retain).wait_for_publish(10)

    def all(self, rest, craft="gpb1"):
        return [strict_json(payload) for payload in list(self.payloads[f"gpb/{craft}/{rest}"]) if payload]

    def last(self, rest, craft="gpb1"):
        heard = self.payloads[f"gpb/{craft}/{rest}"]
        return strict_json(heard[-1]) if heard and heard[-1] else None

    def until(self, rest, condition=lambda _: True, craft="gpb1", timeout_s=60):
        def matching():
            return (message := self.last(rest, craft)) and condition(message) and message

        try:
            return eventually(matching, f"a matching message on {rest}", timeout_s)
        except AssertionError as error:
            raise AssertionError(f"{error}; the last was {self.last(rest, craft)}") from None


def stop(processes):
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class Rig(ExitStack):
    def __init__(self, folder, broker="embedded"):
        super().__init__()
        self.folder, self._kind, self.processes = folder, broker, []
        self.port = quiet_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.archive = folder / "ground.sqlite"
        self.callback(lambda: stop(self.processes))

    def run(self, command, **options):
        log = self.folder / f"process{len(self.processes)}.log"
        options["env"] = (
            os.environ | {"TMPDIR": str(self.folder), "XDG_STATE_HOME": str(self.folder)} | options.get("env", {})
        )
        if sys.platform == "linux":  # PR_SET_PDEATHSIG, so that a test run that is killed leaves nothing behind
            options["preexec_fn"] = partial(ctypes.CDLL(None).prctl, 1, signal.SIGKILL)
        with log.open("wb") as output:
            usual = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, "start_new_session": True}
            process = subprocess.Popen([str(part) for part in command], **usual | options)
        process.log = log
        self.processes.append(process)
        return process

    def start_broker(self, mosquitto_settings="allow_anonymous true"):
        """Start `gpb broker`, or else a bare Mosquitto, which a test can freeze or give a login, TLS or rules."""
        if self._kind == "mosquitto":
            program("mosquitto")
        if self._kind != STOCK:
            self.broker = self.run([*GPB, "broker", "--port", self.port, "--own-broker", self._kind])
        else:
            # Everything else is Mosquitto's default, its queue limit included.
            settings = self.folder / "mosquitto.conf"
            settings.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{mosquitto_settings}\n")
            self.broker = self.run([program("mosquitto"), "-c", settings])
        eventually(lambda: accepts(self.port), "the broker")

    def kill_broker(self):
        self.broker.kill()
        eventually(lambda: not accepts(self.port), "the broker to go")

    def start(self, command, *arguments, url=None, **options):
        return self.run([*GPB, command, "--broker", url or self.url, *arguments], **options)

    def ground(self, *arguments, archive=None, **options):
        return self.start("ground", "--archive", archive or self.archive, *arguments, **options)

    def spacecraft(self, scenario, hours, *arguments, speed="max", seed=0, wait=True, **options):
        settings = ["--scenario", scenario, "--hours", hours, "--speed", speed, "--seed", seed]
        return self.start("spacecraft", *settings, *["--wait-for-ground"] * wait, *arguments, **options)

    def fill_archive(self, scenario, hours):
        """Fly a mission into the archive, and leave neither service running."""
        ground = self.ground()
        finish(self.spacecraft(scenario, hours))
        ground.terminate()
        finish(ground)

    def tap(self, topic="gpb/#", port=None, **options):
        tap = Tap(port or self.port, topic, **options)
        self.callback(tap.close)
        return tap

    def scenario(self, text="", gyros=(1,)):
        path = self.folder / f"scenario{len(list(self.folder.glob('*.toml')))}.toml"
        path.write_text(text + "\n" + "".join(f"[[gyro]]\nnumber = {number}\n" for number in gyros))
        return path


def finish(process, timeout_s=200):
    assert process.wait(timeout_s) == 0, process.log.read_text()
