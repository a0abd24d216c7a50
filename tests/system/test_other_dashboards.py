import json
import os
import re
import subprocess
import sys

import jsonschema
import paho.mqtt.client as mqtt
import psutil
import pytest

from protocol.specs.asyncapi import asyncapi_json
from tests.gpb.broker.by_hand import (
    ACCEPTED,
    CLEAN,
    PATIENCE_S,
    PING,
    PONG,
    USERNAME,
    WILL,
    ask,
    connect,
    field,
    publish,
    subscribe,
    websocket,
)
from tests.support.rig import GPB, Rig, finish, gpb, quiet_port, strict_json
from tests.support.tools import ROOT, eventually, lacking, program

PARSE = """
const { Parser } = require("@asyncapi/parser");
new Parser().validate(require("fs").readFileSync(0, "utf8")).then((found) =>
  console.log(JSON.stringify(found.filter((d) => d.severity === 0).map((d) => d.message))));
"""
SERVERS = """
const { Parser } = require("@asyncapi/parser");
new Parser().parse(require("fs").readFileSync(0, "utf8")).then(({ document }) =>
  console.log(JSON.stringify(document.channels().all().map((c) => [c.id(), c.servers().all().map((s) => s.id())]))));
"""


def official_parser(script, text):
    modules = ROOT / ".venv" / "node_modules"
    if not (modules / "@asyncapi" / "parser").is_dir():
        lacking("@asyncapi/parser (make test-all installs it)")
    options = {"input": text, "capture_output": True, "text": True, "env": os.environ | {"NODE_PATH": str(modules)}}
    return json.loads(subprocess.run([program("node"), "-e", script], check=True, **options).stdout)


def test_the_official_parser_accepts_the_asyncapi_document():
    assert official_parser(PARSE, asyncapi_json()) == []
    assert official_parser(PARSE, asyncapi_json().replace('"send"', '"shout"'))


def test_what_users_publish_is_not_offered_on_the_subscribe_only_server():
    servers = dict(official_parser(SERVERS, asyncapi_json()))
    assert servers.pop("command") == servers.pop("acknowledgement") == ["mqtt"]
    assert {tuple(names) for names in servers.values()} == {("mqtt", "websocket")}


def test_the_document_in_the_docs_is_current():
    assert (ROOT / "docs" / "asyncapi.json").read_text(encoding="utf-8") == asyncapi_json(), "run gpb spec asyncapi"


def pattern_of(channel):
    levels = {level: "|".join(one.get("enum") or [one["default"]]) for level, one in channel["parameters"].items()}
    return channel["address"].format(**{level: f"({choices})" for level, choices in levels.items()})


def test_real_traffic_conforms_to_the_document(embedded_rig):
    rig, document = embedded_rig, json.loads(asyncapi_json())
    tap = rig.tap()
    rig.ground()
    tap.until("status/ground")
    event = '[[event]]\nat_hours = 4\nkind = "gain_step"\nsize = 0.01\n'
    scenario = rig.scenario(event + "[faults]\nsaturations = [{start_hours = 0.1, hours = 0.02}]")
    spacecraft = rig.spacecraft(scenario, 7, speed=1)
    gpb("command", "set_speed", "speed=max", "--broker", rig.url)
    finish(spacecraft)
    tap.until("gyro1/anomaly")
    tap.until("gyro1/flux", lambda flux: flux["volts"], timeout_s=200)
    tap.until("gyro1/estimate/nelder_mead", lambda estimate: estimate["quality"] == "ok")
    seen = set()
    for topic, payloads in list(tap.payloads.items()):
        channels = document["channels"].items()
        ((name, channel),) = [(n, c) for n, c in channels if re.fullmatch(pattern_of(c), topic)]
        seen.add(name)
        if "$ref" in (schema := channel["messages"][name]["payload"]):
            validator = jsonschema.Draft7Validator(schema | {"components": document["components"]})
            fields = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]["properties"]
            for message in map(strict_json, payloads[:: len(payloads) // 10 + 1] + payloads[-1:]):
                validator.validate(message)
                assert message.keys() == fields.keys()
            assert not validator.is_valid(message | {"craft": 1})
    assert seen == document["channels"].keys() - {"namedLog"}


@pytest.mark.slow
def test_the_recipes_and_republishing(embedded_rig):
    rig = embedded_rig
    rig.ground()
    finish(rig.spacecraft(rig.scenario(), 2))
    subscriber = rig.run([sys.executable, ROOT / "examples" / "subscriber.py", rig.port])
    eventually(lambda: "gyro 1: 79.38746" in subscriber.log.read_text(), "the Python recipe's output")

    (recipe,) = re.findall(r"^mosquitto_sub .*", (ROOT / "docs" / "dashboards.md").read_text(), re.M)
    # -R ignores what is retained, as some tools do, so this ends only on a republished value.
    command = f"{recipe.replace('mosquitto_sub', program('mosquitto_sub')).replace('1883', str(rig.port))} -R -C 1"
    output = subprocess.run(command, shell=True, capture_output=True, timeout=60, check=True).stdout
    assert strict_json(output)["frequency_hz"] == pytest.approx(79.38746, abs=1e-5)


@pytest.mark.slow
def test_our_mosquitto_serves_every_client_and_lets_no_web_page_publish(tmp_path):
    program("mosquitto")
    with Rig(tmp_path) as rig:
        ports = ["--port", rig.port, "--websocket-port", websocket_port := quiet_port()]
        broker = rig.run([*GPB, "broker", "--own-broker", "mosquitto", *ports])
        eventually(lambda: "MQTT on" in broker.log.read_text(), "Mosquitto")
        links = [link for child in psutil.Process(broker.pid).children() for link in child.net_connections()]
        assert [link.laddr.ip for link in links if link.status == "LISTEN"] == ["127.0.0.1"] * 2
        taps = [
            rig.tap(protocol=mqtt.MQTTv5),
            rig.tap(protocol=mqtt.MQTTv5, port=websocket_port, transport="websockets"),
            rig.tap(protocol=mqtt.MQTTv31),
            rig.tap(client_id="a.b"),
            rig.tap("$share/group/gpb/#"),
        ]
        rig.ground()
        for tap in taps:
            tap.until("status/ground")

        will = field(b"gpb/gpb1/forged") + field(b"1")
        for flags, login in ((0, b""), (USERNAME, field(b"anyone"))):
            with websocket(f"ws://127.0.0.1:{websocket_port}/mqtt") as page:
                assert ask(page, connect(b"page", CLEAN | WILL | flags, will + login)) == ACCEPTED
                page.send(publish(b"gpb/gpb1/forged", b"1"))
                assert ask(page, PING) == PONG
                ask(page, subscribe(b"gpb/gpb1/status/ground"))
                assert b"status/ground" in page.recv(PATIENCE_S)
        taps[0].publish("marker", b"1")
        taps[0].until("marker")
        assert taps[0].all("forged") == []
