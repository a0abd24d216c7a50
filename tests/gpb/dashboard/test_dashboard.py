import json

import pytest

from gpb.display.units import earned, small_hz
from gpb.runtime.processes import free_port
from tests.support.rig import accepts, finish
from tests.support.tools import eventually

LADDER_POINTS = (
    "Object.fromEntries((document.getElementById('ladder').data ?? []).map(t => [t.name, t.y.filter(Boolean)]))"
)


def open_dashboard(rig, page):
    port = free_port()
    server = rig.start("dashboard", "--port", port)
    eventually(lambda: accepts(port), "the dashboard")
    page.goto(f"http://127.0.0.1:{port}")
    return server, port


def ladder(page):
    return eventually(lambda: (points := page.evaluate(LADDER_POINTS)).get("coherent") and points, "the ladder")


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [(79.38746144123, 3e-8, "79.38746144"), (79.38746144123, 1.2e-8, "79.387461441"), (50.4, 3, "50")],
)
def test_digits_are_earned(value, sigma, text):
    assert earned(value, sigma) == text
    assert [small_hz(hz) for hz in (0.537, 9.996e-7, 2.54e-9)] == ["537 mHz", "1.0 µHz", "2.5 nHz"]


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
    estimate = tap.until("gyro1/estimate/coherent")
    shown = page.inner_text("#gyro1 .frequency").replace("\u2009", "")
    assert shown == f"{earned(estimate['frequency_hz'], estimate['frequency_sigma_hz'])} Hz"
    assert page.inner_text("#clock") == "day 0, 07:00:00"
    assert page.locator("#bins .point").count() == 19
    assert page.locator("#orbit .burst").count() >= 2
    assert [page.locator(f"#{plot} .trace").count() for plot in ("swing", "wave", "spectrum")] == [1, 1, 1]

    page.click("#gyro3")
    page.wait_for_selector("#swing-note:has-text('82.09')")
    page.set_viewport_size({"width": 375, "height": 700})
    eventually(lambda: page.evaluate("document.querySelector('#ladder svg').clientWidth") < 375, "a narrow ladder")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375

    tap.publish("truth/gyro3", b"", retain=True)
    page.wait_for_selector("#ladder-note:has-text('stated uncertainty')")
    sigmas_hz = tap.last("gyro3/history")["stages"]["interpolation"]["frequency_sigma_hz"]
    eventually(lambda: ladder(page)["interpolation"] == sigmas_hz, "the stated uncertainties")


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
        # A last will was written at connection, and must not take the page back there.
        assert page.inner_text("#clock") >= "day 0, 00:10"
        assert int(page.inner_text("#link").split()[0].replace(",", "")) > 30
        start()
        page.wait_for_selector(f"#{name}.up")
    rig.kill_broker()
    page.wait_for_selector("#alarms li:has-text('The broker is gone')")
    rig.start_broker()
    page.wait_for_selector("#ground.up")
    server.kill()
    page.wait_for_selector("#alarms li:has-text('server is gone')")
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
    tap.publish("gyro1/estimate/coherent", json.dumps(tap.last("gyro1/estimate/coherent") | {"reason": markup}))
    tap.publish(
        "status/ground", json.dumps(status | {"alarms": [{"alarm": "archive", "gyro": None, "detail": markup}]})
    )
    page.wait_for_selector("#alarms li:has-text('onerror')")
    assert markup in page.inner_text("#gyro1 .waiting")
    assert page.locator("img, #alarms b, .waiting b").count() == 0
