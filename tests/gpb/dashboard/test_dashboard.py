import json

import pytest

from gpb.display.units import format_hz, to_precision
from protocol.messages import Log
from tests.support.console import chart_buttons, open_dashboard, trace, traces, x_range
from tests.support.rig import finish
from tests.support.stepped import an_anomaly
from tests.support.tools import eventually


def ladder(page):
    trace(page, "ladder", "coherent")
    return {name: one["y"] for name, one in traces(page, "ladder").items()}


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [(79.38746144123, 3e-8, "79.38746144"), (79.38746144123, 1.2e-8, "79.387461441"), (50.4, 3, "50")],
)
def test_digits_are_earned(value, sigma, text):
    assert to_precision(value, sigma) == text
    assert [format_hz(hz) for hz in (0.537, 9.996e-7, 2.54e-9)] == ["537 mHz", "1.0 µHz", "2.5 nHz"]


def test_opened_late_it_draws_history_on_a_laptop_and_a_phone(embedded_rig, page):
    rig = embedded_rig
    rig.ground()
    finish(rig.spacecraft(rig.scenario(gyros=(1, 3)), 7))
    tap = rig.tap()
    tap.until("status/ground", lambda status: status["settled"])
    open_dashboard(rig, page)

    points = ladder(page)
    assert min(len(points[stage]) for stage in ("interpolation", "phase_difference", "snapshot_fit")) > 20
    assert max(points["phase_difference"]) < 5e-6  # against the instantaneous truth, so without the swing
    assert points["coherent"][-1] < 1e-10
    estimate = tap.until("gyro1/spin")
    shown = page.inner_text("#gyro1 .frequency").replace("\u2009", "")
    assert shown == f"{to_precision(estimate['frequency_hz'], estimate['frequency_sigma_hz'])} Hz"
    assert page.inner_text("#clock") == "day 0, 07:00:00"
    page.wait_for_selector("#gyro1[data-state=ok] .age:has-text('s old in mission time')")
    assert "scenario scenario0.toml" in page.inner_text("#identity")
    assert page.is_hidden("#tabs [data-page=controls]")
    assert page.locator("#bins .point").count() == 19
    assert page.locator("#orbit .burst").count() >= 2
    assert [page.locator(f"#{plot} .trace").count() for plot in ("swing", "wave", "spectrum")] == [1, 1, 1]
    assert chart_buttons(page) == {"Zoom", "Pan", "Zoom in", "Zoom out"}  # none sends the data anywhere

    page.click("#tabs [data-page=spin]")
    assert max(map(abs, trace(page, "steps", "spin")["y"][-20:])) < 5
    assert trace(page, "spin-down", "spin")["y"][-1] == pytest.approx(-0.1581e-3 * 7 * 3600, abs=1)
    assert max(map(abs, trace(page, "timing", "coherent")["y"])) < 5
    page.click("#tabs [data-page=overview]")

    page.click("#gyro3")
    page.wait_for_selector("#swing-note:has-text('82.09')")
    page.set_viewport_size({"width": 375, "height": 700})
    eventually(lambda: page.evaluate("document.querySelector('#ladder svg').clientWidth") < 375, "a narrow ladder")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375

    tap.publish("truth/gyro3", b"", retain=True)
    page.wait_for_selector("#ladder-note:has-text('stated uncertainty')")
    sigmas_hz = tap.last("gyro3/history")["stages"]["interpolation"]["frequency_sigma_hz"]
    eventually(lambda: ladder(page)["interpolation"] == sigmas_hz, "the stated uncertainties")


def test_a_withdrawn_anomaly_stays_in_the_list_and_loses_its_marks(embedded_rig, page):
    rig = embedded_rig
    rig.ground()
    finish(rig.spacecraft(rig.scenario(), 0.5))
    run = (tap := rig.tap()).until("status/ground", lambda status: status["received"])["run"]
    open_dashboard(rig, page)
    trace(page, "ladder", "interpolation")
    marks = "document.getElementById('ladder').layout.shapes.filter(({name}) => name).length"
    for withdrawn in (False, True, False):
        anomalies = [
            an_anomaly(run=run, id="a", earliest_s=300, latest_s=360),
            an_anomaly(run=run, id="b", earliest_s=900, latest_s=960, withdrawn=withdrawn),
        ]
        tap.publish("log/other", Log(craft="gpb1", run=run, events=[], anomalies=anomalies).to_bytes(), retain=True)
        standing = 2 - withdrawn
        eventually(lambda standing=standing: page.evaluate(marks) == standing, "the marks")
        assert (page.locator("#orbit .mark").count(), page.inner_text("#log-count")) == (standing, str(standing))
        lines = page.locator("#log li span", has_text="frequency step").all_text_contents()
        assert [line.startswith("withdrawn: frequency step") for line in lines] == [withdrawn, False]


@pytest.mark.slow
def test_it_says_what_is_gone_and_recovers(embedded_rig, page):
    rig, scenario = embedded_rig, embedded_rig.scenario()
    starters = {"spacecraft": lambda: rig.spacecraft(scenario, 999, speed=300), "ground": rig.ground}
    running = {name: start() for name, start in starters.items()}
    server, port = open_dashboard(rig, page)
    for name, start in starters.items():
        page.wait_for_selector(f"#{name}.up")
        eventually(lambda: "day 0, 00:10" < page.inner_text("#clock") < "day 9", "ten mission minutes")
        running[name].kill()
        page.wait_for_selector(f"#alarms li:has-text('The {name}')")
        page.wait_for_selector("#gyro1[data-state=stale]")
        # A last will was written at connection, and must not take the page back there.
        assert page.inner_text("#clock") >= "day 0, 00:10"
        assert int(page.inner_text("#link").split()[0].replace(",", "")) > 30
        before = ladder(page)["interpolation"]
        start()
        page.wait_for_selector(f"#{name}.up")
        eventually(lambda before=before: len(ladder(page)["interpolation"]) > len(before) + 2, "more dots")
        assert ladder(page)["interpolation"][:3] == before[:3]
    rig.kill_broker()
    page.wait_for_selector("#alarms li:has-text('The broker is gone')")
    rig.start_broker()
    page.wait_for_selector("#ground.up")
    server.kill()
    page.wait_for_selector("#alarms li:has-text('server is gone')")
    assert page.locator(".chip.up, [data-state=ok]").count() == 0
    rig.start("dashboard", "--port", port)
    page.wait_for_selector("#spacecraft.up")


def test_topic_text_stays_text_and_nonsense_is_ignored(embedded_rig, page):
    rig, markup = embedded_rig, "<img src=x onerror=alert(1)><b>bold</b>"
    ground = rig.ground()
    finish(rig.spacecraft(rig.scenario(), 0.1))
    tap = rig.tap()
    status, history = tap.until("status/ground", lambda s: s["settled"]), tap.until("gyro1/history")
    ground.terminate()
    ground.wait()
    open_dashboard(rig, page)
    page.wait_for_selector("#gyro1 .frequency:has-text('79.387')")
    history["stages"]["interpolation"]["frequency_hz"] = []
    tap.publish("gyro1/history", json.dumps(history))
    tap.publish("gyro1/frame", b"\xff{")
    tap.publish("gyro1/spin", json.dumps(tap.last("gyro1/spin") | {"reason": markup}))
    event = {"run": status["run"], "craft": "gpb1", "gyro": 1, "alarm": "clipping", "state": "raised", "detail": markup}
    tap.publish("log", json.dumps(tap.last("log") | {"events": [event | {"time_s": 9, "time_utc": None}]}))
    tap.publish(
        "status/ground", json.dumps(status | {"alarms": [{"alarm": "archive", "gyro": None, "detail": markup}]})
    )
    page.wait_for_selector("#alarms li:has-text('onerror')")
    assert markup in page.inner_text("#gyro1 .reason")
    assert markup in page.text_content("#log")
    assert page.locator("img, #alarms b, .reason b, #log span b").count() == 0


def test_a_gap_shows_and_the_log_survives_a_reload_and_a_restart(embedded_rig, page):
    rig = embedded_rig
    ground = rig.ground()
    rig.tap("gpb/gpb1/status/ground").until("status/ground")  # packets that it missed would raise a third alarm
    gaps = "[schedule]\ngaps = [{start_hours = 1, hours = 4}, {start_hours = 6, hours = 9}]"
    finish(rig.spacecraft(rig.scenario(gaps), 10))
    ground.terminate()
    ground.wait()
    rig.kill_broker()
    rig.start_broker()
    rig.ground()
    rig.tap("gpb/gpb1/status/ground").until("status/ground")
    finish(rig.spacecraft(rig.scenario(gaps), 10))
    open_dashboard(rig, page)
    page.wait_for_selector("#gyro1[data-state=stale] .reason:has-text('two mission hours old')")
    page.wait_for_selector("#orbit .frames")
    bars = page.eval_on_selector_all("#orbit .frames", "all => all.map(bar => parseFloat(bar.style.left) * 0.12 - 2)")
    assert bars == pytest.approx([0, 5], abs=0.02)
    ladder(page)
    assert x_range(page, "ladder")[1] >= 10
    page.click("#tabs [data-page=log]")
    page.reload()
    page.wait_for_selector("#log li.raised:has-text('stale data')")
    assert page.locator("#orbit .mark.raised").count() == 2


def test_before_any_spacecraft_it_waits_and_then_it_names_the_others(embedded_rig, page):
    rig = embedded_rig
    open_dashboard(rig, page)
    page.wait_for_selector("#broker.up")
    assert (page.inner_text("#spacecraft"), page.is_hidden("#alarms")) == ("waiting for the spacecraft", True)
    dark = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != dark

    rig.ground("--craft", "alpha")
    spacecraft = rig.spacecraft(rig.scenario(), 9, "--craft", "alpha", speed=30)
    page.wait_for_selector("#identity:has-text('alpha')")
    page.wait_for_selector("#gyro1 .frequency:has-text('79.387')")
    page.select_option("#craft", "gpb1")
    page.wait_for_selector("#others:has-text('On this broker now: alpha')")

    spacecraft.terminate()
    spacecraft.wait()
    rig.start("replay", rig.archive, "--speed", 0.01)
    page.select_option("#craft", "alpha")
    page.wait_for_selector("#mode:has-text('replay')")
