"""Debian's Prometheus on the shipped configuration. Grafana is not run; its queries are."""

import json
import re
import shutil
import signal
import subprocess
from typing import get_args
from urllib.parse import urlencode

import pytest
import yaml

from protocol.messages import Alarm
from tests.support.http import get, get_json, serving_ground
from tests.support.rig import accepts, finish, quiet_port
from tests.support.tools import ROOT, eventually, program

FOLDER = ROOT / "deploy" / "monitoring"
RULES = [rule for group in yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"] for rule in group["rules"]]


def promtool(*arguments, **options):
    result = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_promtool_sees_each_rule_fire_and_only_when_it_should(tmp_path):
    cases = {  # a series, its good value and its bad one
        "GpbStationDown": ('up{job="gpb-ground"}', 1, 0),
        "GpbPacketsMissing": ("gpb_packets_missing", 0, 3),
        "GpbFitsLag": ("gpb_fit_lag_seconds", 11_700, 35_100),
        "GpbNewAnomaly": ("gpb_anomalies_total", 2, 3),
        "GpbSpinSigmaHigh": ("gpb_spin_frequency_sigma_hertz", 1e-9, 1e-4),
    }
    for alarm in get_args(Alarm):
        cases["Gpb" + alarm.title().replace("_", "")] = (f'gpb_alarm_active{{alarm="{alarm}"}}', 0, 1)
    assert set(cases) == {rule["alert"] for rule in RULES}

    def firing(name, minutes):
        expression = 'count by (alertname) (ALERTS{alertstate="firing"})'
        samples = [{"labels": f'{{alertname="{name}"}}', "value": 1}] if name else []
        return {"expr": expression, "eval_time": f"{minutes}m", "exp_samples": samples}

    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": series, "values": f"{good:.9f}x9 {bad:.9f}x9 {good:.9f}x9"}],
            "promql_expr_test": [firing(None, 9), firing(name, 12 if "Sigma" not in name else 16), firing(None, 29)],
        }
        for name, (series, good, bad) in cases.items()
    ]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(FOLDER / "alerts.yml")], "tests": tests}))
    promtool("check", "config", FOLDER / "prometheus.yml")
    promtool("test", "rules", tmp_path / "cases.yml")


@pytest.mark.slow
def test_alerts_fire_and_clear_and_every_panel_has_data(embedded_rig):
    rig, tap = embedded_rig, embedded_rig.tap()
    ground, url = serving_ground(rig)
    settings = (FOLDER / "prometheus.yml").read_text().replace("ground:8051", url.removeprefix("http://"))
    (rig.folder / "prometheus.yml").write_text(settings)
    shutil.copy(FOLDER / "alerts.yml", rig.folder)
    port = quiet_port()
    own_files = ["--config.file=prometheus.yml", "--storage.tsdb.path=metrics"]
    rig.run([program("prometheus"), *own_files, f"--web.listen-address=127.0.0.1:{port}"], cwd=rig.folder)
    eventually(lambda: accepts(port) and get(f"http://127.0.0.1:{port}/-/ready")[0] == 200, "Prometheus")

    def values(expression):
        answer = get_json(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': expression})}")
        return [float(one["value"][1]) for one in answer["data"]["result"]]

    panels = {panel["title"]: panel for panel in json.loads((FOLDER / "grafana-dashboard.json").read_text())["panels"]}
    light, stale = panels["Spin"]["targets"][0]["expr"], 'ALERTS{alertname="GpbStaleData", cause="link"}'
    spacecraft = rig.spacecraft(rig.scenario(), 5.5)
    finish(spacecraft)
    tap.until("status/ground", lambda status: status["settled"])
    eventually(lambda: values(light) == [1], "a green light")
    last_hz = tap.last("gyro1/spin")["frequency_hz"]
    eventually(lambda: values("gpb_spin_frequency_hertz") == [last_hz], "a scrape of the last spin", 15)
    assert values("gpb_packets_received_total") == [tap.last("status/ground")["received"]]
    assert (len(values("gpb_estimate_ok")), values("ALERTS")[1:], values(stale)) == (5, [], [])
    promtool("check", "metrics", input=get(f"{url}/metrics")[2])

    rig.kill_broker()
    eventually(lambda: values(stale) and values(light) == [0], "the alert")
    rig.start_broker()
    eventually(lambda: not values(stale) and values(light) == [1], "the alert to clear")
    for panel in panels.values():
        for target in panel["targets"]:
            assert values(re.sub(r"offset 1m", "offset 5s", target["expr"])), panel["title"]

    ground.send_signal(signal.SIGSTOP)
    rig.callback(ground.kill)
    eventually(lambda: values('ALERTS{alertname="GpbStationDown"}'), "the station to count as down")
    assert values("gpb_spin_ok or gpb_packets_missing") == values(light) == []
