"""What the page says when the link, a command or the history does not do as it should."""

import json
import signal

import pytest

from gpb.dashboard.latest import Latest
from gpb.dashboard.view import View
from gpb.messages import Anomaly, GroundStatus
from gpb.testing import SyncMission
from protocol.topics import Received
from tests.support.console import fly_to, open_dashboard, trace, zoom
from tests.support.rig import finish
from tests.support.tools import eventually

pytestmark = pytest.mark.slow


def summary(mission):
    """The page's summary of the newest message on each topic."""
    latest = Latest(mission.craft)
    for heard in list(mission._mission._listener._heard):
        latest.hear(Received(heard.received.topic, heard.received.payload, False), 0)
    return View(latest, "up", 0).summary()


def test_cards_wait_through_a_healthy_pass_and_a_cut_link_says_until_when():
    contact = {"first_hours": 4.1, "every_hours": 4, "minutes": 12, "rate_bits_per_s": 30_000}
    with SyncMission(scenario={"gyro": [{"number": 1}], "contact": contact}) as mission:
        mission.advance(hours=4.11, fits=False)
        assert (summary(mission)["mission"]["in_contact"], summary(mission)["cut"]) == (True, None)
        assert summary(mission)["gyros"][0]["state"] == "waiting"
        mission.advance(hours=3.89, fits=False)
        mission.command("outage", hours=1)
        mission.command("outage", at_s=8.5 * 3600, hours=1)
        mission.advance(hours=0.15, fits=False)
        view = summary(mission)
        assert view["cut"] == view["gyros"][0]["reason"].split(";")[0] == "the link is cut until day 0, 09:30:00"
        assert (view["mission"]["in_contact"], view["gyros"][0]["state"]) == (False, "stale")
        mission.advance(hours=1.35, fits=False)
        assert summary(mission)["cut"] is None


def test_the_last_packet_goes_on_ageing_when_an_ephemeris_comes_in_an_outage():
    with SyncMission(gyros=[1], start_hours=23.5) as mission:
        mission.advance(hours=0.4, fits=False)
        mission.command("outage", hours=1)
        before = mission.wait_for(GroundStatus, lambda status: (status.data_age_s or 0) > 2, fresh=True).data_age_s
        mission.advance(hours=0.2, fits=False)
        assert mission.wait_for(GroundStatus, fresh=True).data_age_s > before


def test_a_clock_step_is_one_row_of_the_log_in_microseconds():
    with SyncMission(gyros=[1, 3]) as mission:
        mission.command("inject", at_s=5 * 3600, kind="clock_step", size=2e-6)
        mission.advance(hours=8)
        assert {one.gyro for one in mission.messages(Anomaly, kind="phase_step")} == {1, 3}
        (entry,) = summary(mission)["log"]
        assert (entry["gyro"], " µs, " in entry["text"]) == (None, True)
        assert float(entry["text"].removeprefix("clock step of ").split()[0]) == pytest.approx(2, rel=0.05)


def test_a_command_that_got_no_answer_runs_once_however_often_it_is_pressed(embedded_rig, page):
    rig, tap = embedded_rig, embedded_rig.tap()
    spacecraft = rig.spacecraft(rig.scenario(), 9, speed=1)
    open_dashboard(rig, page, "--controls")
    page.click("#tabs [data-page=controls]")
    page.wait_for_selector("#spacecraft.up")
    page.wait_for_selector("#step:enabled")
    spacecraft.send_signal(signal.SIGSTOP)
    page.click("#step")
    page.wait_for_selector("#answer:has-text('cannot run it twice')")
    page.wait_for_selector("#alarms li")
    for part in ("#step", "#inject button", "#answer"):  # in sight at 1366×768, and under nothing
        is_on_top = (
            "n => { const b = n.getBoundingClientRect(); return n === document.elementFromPoint(b.x + 5, b.y + 5) }"
        )
        assert page.eval_on_selector(part, is_on_top), part
    spacecraft.send_signal(signal.SIGCONT)
    for count in (1, 2):
        page.wait_for_selector("#step[aria-disabled=false]:enabled")
        page.click("#step")
        page.wait_for_selector("#answer:has-text('executed')")
        tap.until("command/history", lambda history, count=count: history["accepted_count"] == count)


def test_a_zoom_holds_its_points_and_an_empty_chart_says_why(embedded_rig, page):
    rig, tap = embedded_rig, embedded_rig.tap()
    ground = rig.ground()
    rig.spacecraft(rig.scenario(), 99, speed=1)
    status = fly_to(rig, tap, 4 * 3600)
    open_dashboard(rig, page)
    wave, swing = trace(page, "wave", "snapshot"), trace(page, "swing", "phase_difference")
    zoom(page, "wave", x=(10, 20))
    page.wait_for_selector("#wave-note:has-text('held by the zoom')")
    note = page.inner_text("#spectrum-note")
    fly_to(rig, tap, 7 * 3600)
    eventually(lambda: page.inner_text("#spectrum-note") != note, "a newer snapshot")
    assert trace(page, "wave", "snapshot") == wave
    assert trace(page, "swing", "phase_difference")["y"][:10] == swing["y"][:10]

    page.click("#tabs [data-page=spin]")
    trace(page, "timing", "coherent")
    zoom(page, "timing", x=(8, 9))
    page.wait_for_selector("#timing .empty:has-text('residuals are kept, from day 0')")
    page.wait_for_selector("#steps .empty:has-text('serves no history')")
    ground.terminate()
    finish(ground)
    tap.publish("status/ground", json.dumps(status | {"http_port": rig.port}))  # which speaks no HTTP
    page.wait_for_selector("#steps .empty:has-text('cannot be read')")


def test_a_new_flight_of_the_same_run_starts_with_a_clean_page(embedded_rig, page):
    rig, step = embedded_rig, '[[event]]\nat_hours = 1\nkind = "frequency_step"\nsize = 5e-8\n'
    rig.ground()
    finish(rig.spacecraft(rig.scenario(step), 6))
    open_dashboard(rig, page)
    page.click("#tabs [data-page=spin]")
    trace(page, "steps", "coherent")
    page.evaluate("""for (const key of Object.keys(sessionStorage)) if (key.startsWith("zero")) {
        const zero = JSON.parse(sessionStorage[key]);
        sessionStorage[key] = JSON.stringify({ ...zero, line_start_hz: zero.line_start_hz + 5e-8 });
    }""")
    eventually(lambda: trace(page, "steps", "spin")["y"][-1] < -40, "a baseline that is not this flight's")
    zoom(page, "steps", x=(1, 6))
    finish(rig.spacecraft(rig.scenario(step), 6))
    page.wait_for_selector("#live", state="hidden")
    eventually(lambda: abs(trace(page, "steps", "spin")["y"][-1]) < 10, "a new baseline")
