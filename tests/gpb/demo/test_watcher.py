"""Anomalies in the terminal view."""

import pytest
from rich.console import Console

from gpb.demo.watcher import Watcher
from gpb.display.terminal import beside_truth
from gpb.display.words import anomaly_line
from protocol.messages import STAGES, CommandHistory, Estimate
from protocol.topics import Received
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.stepped import an_anomaly

SIMULATOR = Simulator(load_scenario(), 0)


def shown(anomalies, live=False):
    watcher, console = Watcher(SIMULATOR, echo_json=False), Console(width=120)
    for fields in anomalies:
        anomaly = an_anomaly(**{"run": SIMULATOR.run} | fields)
        watcher.hear(Received(watcher.topics.anomaly(anomaly.gyro), anomaly.to_bytes(), False))
    watcher.hear(Received(watcher.topics.anomaly(1), b"not a message", False))
    with console.capture() as capture:
        console.print(watcher.view(live=live))
    return [line for line in capture.get().splitlines() if " step of " in line]


@pytest.mark.parametrize(
    ("kind", "size", "sigma", "words"),
    [
        ("frequency_step", -50.04e-9, 0.4e-9, "frequency step of -50.0 ± 0.4 nHz"),
        ("decay_step", 1.0123e-11, 3e-14, "decay step of 10.12 ± 0.03 pHz/s"),
        ("phase_step", 7.94e-5, 1.2e-6, "phase step of 0.0794 ± 0.0012 millicycles"),
        ("gain_step", 0.01002, 3e-5, "gain step of 1.002 ± 0.003%"),
        ("flux_change", 0.034, 0.005, "flux change of 3.4 ± 0.5%"),
    ],
)
def test_each_kind_has_its_unit(kind, size, sigma, words):
    assert anomaly_line(an_anomaly(kind=kind, size=size, size_sigma=sigma)) == f"{words}, day 0, 01:00:00 to 01:01:01"


def test_an_interval_over_midnight_names_both_days():
    line = anomaly_line(an_anomaly(earliest_s=86_390.5, latest_s=86_410.5))
    assert line.endswith("day 0, 23:59:50 to day 1, 00:00:11")


def test_an_old_fit_shows_its_age_and_is_not_ok():
    fit = Estimate(
        craft="gpb1", run=SIMULATOR.run, gyro=1, stage="coherent", time_s=3600, time_utc=None, quality="ok",
        frequency_hz=79.387461, frequency_sigma_hz=1e-11,
    )  # fmt: skip
    for clock_h, ending in ((1.5, ["30", "min", "ok"]), (40, ["39.0", "h", "stale"])):
        with (console := Console(width=80)).capture() as capture:
            console.print(beside_truth([fit], lambda _: 79.387461, 3600 * clock_h, live=True))
        assert capture.get().split()[-3:] == ending


def test_a_refined_anomaly_replaces_its_line():
    assert shown([{}, {"gyro": 3, "latest_s": 3700}, {"size": 60e-9}]) == [
        "G1 frequency step of 60.0 ± 0.4 nHz, day 0, 01:00:00 to 01:01:01",
        "G3 frequency step of 50.0 ± 0.4 nHz, day 0, 01:00:00 to 01:01:41",
    ]


def test_a_withdrawn_anomaly_says_so_until_it_is_found_again():
    words = "frequency step of 50.0 ± 0.4 nHz, day 0, 01:00:00 to 01:01:01"
    assert shown([{}, {"withdrawn": True}]) == [f"G1 withdrawn: {words}"]
    assert shown([{}, {"withdrawn": True}, {}]) == [f"G1 {words}"]


def test_the_live_view_has_the_newest_four_and_the_last_view_has_all():
    anomalies = [{"id": str(hour), "latest_s": 3600 * hour} for hour in (7, 2, 3, 4, 5, 6)]
    assert [line[-8:-6] for line in shown(anomalies)] == ["02", "03", "04", "05", "06", "07"]
    assert shown(anomalies, live=True) == shown(anomalies)[2:]


def test_another_runs_anomaly_is_not_shown():
    assert shown([{"run": "f" * 16}]) == []


def test_the_live_view_fits_a_small_terminal_and_its_truth_follows_commands():
    watcher, console, ours = (
        Watcher(SIMULATOR, echo_json=False),
        Console(width=80),
        {"craft": "gpb1", "run": SIMULATOR.run},
    )
    for gyro in SIMULATOR.gyros:
        values = {"frequency_hz": SIMULATOR.true_frequency_hz(gyro, "coherent", 3600), "frequency_sigma_hz": 1e-12}
        for stage in STAGES:
            estimate = Estimate(**ours, **values, gyro=gyro, stage=stage, time_s=3600, time_utc="", quality="ok")
            watcher.hear(Received(watcher.topics.estimate(gyro, stage), estimate.to_bytes(), False))
        watcher.hear(Received(watcher.topics.anomaly(gyro), an_anomaly(**ours, gyro=gyro).to_bytes(), False))
    scenario = {"event": [{"at_hours": 0.5, "kind": "frequency_step", "size": 5e-8}]}
    history = CommandHistory(**ours, commands=[], accepted_count=1, branch=None, seed=0, scenario=scenario)
    watcher.hear(Received(watcher.topics.command_history, history.to_bytes(), True))
    with console.capture() as capture:
        console.print(watcher.view(live=True, lines=19))
    lines = capture.get().splitlines()
    assert len(lines) == 19
    assert ["-50 nHz" in line for line in lines if "coherent" in line] == [True] * 4
