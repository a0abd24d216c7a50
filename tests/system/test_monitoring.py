"""Debian's Prometheus on the shipped configuration. Grafana is not run; its queries are."""

import json
import math
import re
import shutil
import signal
import subprocess
from typing import get_args
from urllib.parse import urlencode

import pytest
import yaml

from gpb.api.metrics import StationCollector
from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.instrument import ORBIT_S
from protocol.messages import Alarm
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import samples_in
from tests.support.http import get, get_json, serving_ground
from tests.support.in_memory import exchange, transmitter_for
from tests.support.rig import accepts, finish, quiet_port
from tests.support.tools import ROOT, eventually, program

FOLDER = ROOT / "deploy" / "monitoring"
RULES = [rule for group in yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"] for rule in group["rules"]]


def promtool(*arguments, **options):
    result = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def check_rules(folder, tests, interval="1m"):
    cases = {"rule_files": [str(FOLDER / "alerts.yml")], "evaluation_interval": interval, "tests": tests}
    (folder / "cases.yml").write_text(json.dumps(cases))
    promtool("test", "rules", folder / "cases.yml")


def test_promtool_sees_each_rule_fire_and_only_when_it_should(tmp_path):
    cases = {  # a series, its good value and its bad one
        "GpbStationDown": ('up{job="gpb-ground"}', 1, 0),
        "GpbPacketsMissing": ("gpb_packets_missing", 0, 3),
        "GpbFitsLag": ("gpb_fit_backlog_seconds", 11_700, 35_100),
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
            "promql_expr_test": [
                firing(None, 9),
                firing(name, 12 if name not in ("GpbFitsLag", "GpbSpinSigmaHigh") else 16),
                firing(None, 29),
            ],
        }
        for name, (series, good, bad) in cases.items()
    ]
    promtool("check", "config", FOLDER / "prometheus.yml")
    check_rules(tmp_path, tests)


def fits_with_passes(every_hours, playback_minutes, speed, orbit_cost_s, minutes=30):
    """A promtool test's input: a scrape every 5 s, with a pass 5 minutes in. An orbit takes `orbit_cost_s` to fit."""
    every_s, columns, fitted_s, worked_s = 3600 * every_hours, [], 0, 0
    for wall_s in range(-300, 60 * minutes - 300, 5):
        clock_s = every_s + speed * wall_s
        passes, since_s = divmod(clock_s, every_s)
        stored_s = max(every_s * (passes - 1 + min(since_s / (60 * playback_minutes), 1)), 0)
        worked_s = worked_s + 5 if stored_s - fitted_s >= ORBIT_S else 0
        orbits = min(worked_s // orbit_cost_s, (stored_s - fitted_s) // ORBIT_S)
        fitted_s, worked_s = fitted_s + orbits * ORBIT_S, worked_s - orbits * orbit_cost_s if orbits else worked_s
        columns.append((stored_s - fitted_s, fitted_s, max(clock_s, 0)))
    names = "gpb_fit_backlog_seconds", "gpb_fitted_until_seconds", "gpb_mission_time_seconds"
    values = (" ".join(f"{value:.0f}" for value in column) for column in zip(*columns, strict=True))
    return [{"series": name, "values": text} for name, text in zip(names, values, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "is_behind"),
    [
        ((12, 12, 1, 10), False),
        ((12, 0.01, 1, 100), False),
        ((168, 12, 1, 10), False),
        ((168, 12, 1000, 4), False),
        ((6, 12, 1000, 4), False),
        ((12, 12, 1, math.inf), True),  # the fits have stopped
        ((12, 12, 1000, 8), True),  # they are too slow for this speed
        ((0.1, 0.01, 1000, 8), True),
    ],
)
def test_the_fits_lag_only_if_they_do_not_catch_up_after_a_pass(tmp_path, plan, is_behind):
    inputs = fits_with_passes(*plan)
    fired = {"labels": '{alertname="GpbFitsLag"}', "value": 1}
    expression = 'count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))'
    check = {"expr": expression, "eval_time": "29m", "exp_samples": [fired] * is_behind}
    check_rules(tmp_path, [{"interval": "5s", "input_series": inputs, "promql_expr_test": [check]}], "5s")


@pytest.mark.slow
def test_packets_that_are_still_on_board_are_no_backlog_for_the_fits(tmp_path):
    contact = {"first_hours": 12, "every_hours": 12, "minutes": 12, "rate_bits_per_s": 12_000}
    scenario = scenario_from({"gyro": [{"number": 1}], "contact": contact})
    transmitter = transmitter_for(24, speed=36_000, scenario=scenario)
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        station, collector, now_s = Station(archive, "gpb1", [1]), StationCollector(), 0
        while transmitter.clock.sample < samples_in(14):
            now_s = exchange(station, [transmitter], now_s, 0.1)
        collector.take(station.summary(now_s))
    value = {sample.name: sample.value for family in collector.collect() for sample in family.samples}
    assert value["gpb_fit_lag_seconds"] > 12 * 3600
    assert value["gpb_fit_backlog_seconds"] == pytest.approx(station.progress.intake.spacecraft.recorded_since_s, abs=1)
    assert 0 < value["gpb_fit_backlog_seconds"] < 5 * ORBIT_S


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
