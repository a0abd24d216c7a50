"""The page as an operator uses it. One paused mission serves all of these."""

import csv
import json

import pytest

from protocol.instrument import utc
from tests.support.console import fly_to, start_dashboard, trace, x_range, zoom
from tests.support.rig import Rig, gpb
from tests.support.tools import eventually

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("operating")]
SCENARIO = "[contact]\nevery_hours = 2\nminutes = 12\n"
PAUSED_S = 4 * 3600 + 600


class Desk:
    def __init__(self, rig):
        self.rig, self.tap = rig, rig.tap()
        rig.ground()
        self.server, self.port = start_dashboard(rig, "--controls")
        rig.spacecraft(rig.scenario(SCENARIO, gyros=(1, 3)), 99, speed=1)
        fly_to(rig, self.tap, PAUSED_S)

    def open(self, page, address):
        page.goto(f"http://127.0.0.1:{self.port}/#{address}/")
        page.wait_for_selector("#spacecraft.paused")

    def injected(self):
        return [one["args"]["size"] for one in self.tap.last("command/history")["commands"] if one["name"] == "inject"]


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("desk")) as rig:
        rig.start_broker()
        yield Desk(rig)


def top(page, selector):
    return page.eval_on_selector(selector, "node => node.getBoundingClientRect().top + scrollY")


def test_a_size_is_understood_or_refused_and_one_press_sends_one_command(desk, page):
    desk.open(page, "3/controls")
    for kind, typed, shown in [
        ("frequency_step", "0,5", "of 0.5 nHz on gyroscope 3"),
        ("frequency_step", " 2 µHz", "of 2000 nHz"),
        ("frequency_step", "−5e-8 hz", "of -50 nHz"),
        ("frequency_step", "5e-8", "Add the unit that you mean"),
        ("frequency_step", "0.00000005", "Add the unit that you mean"),
        ("frequency_step", "1,000", "thousands or decimals"),
        ("frequency_step", "10²", "Type one number"),
        ("frequency_step", "1½", "Type one number"),
        ("frequency_step", "0", "would change nothing"),
        ("frequency_step", "1 000", "Type one number"),
        ("frequency_step", "2 MHz", 'cannot be in "MHz"'),
        ("clock_step", "3 ms", "of 3000 µs on every gyroscope"),
        ("clock_step", "3 pHz/s", "cannot be in"),
        ("gain_step", "150%", "must be from -90% to 100%"),
    ]:
        page.select_option("[name=kind]", kind)
        page.fill("[name=size]", typed)
        assert shown in page.inner_text("#preview")
    page.press("[name=size]", "Enter")
    assert page.inner_text("#answer").startswith("Not sent")
    page.select_option("[name=kind]", "frequency_step")
    page.fill("[name=size]", "0,5")
    page.dblclick("#inject button")
    page.wait_for_selector("#commands li:has-text('step of 0.5 nHz on gyroscope 3: executed')")
    page.dblclick("#step", delay=150)
    page.wait_for_selector("#step[aria-disabled=false]")
    page.focus("[name=size]")
    for _ in range(8):  # held down
        page.keyboard.down("Enter")
        page.wait_for_timeout(300)
    page.keyboard.up("Enter")
    page.wait_for_selector("#commands li:has-text('run at full speed: executed')")
    gpb("command", "inject", "kind=gain_step", "size=1.5", "--broker", desk.rig.url, check=False)
    page.wait_for_selector("#commands li:has-text('of 150% on every gyroscope: refused, the size must be from -90%')")
    assert desk.injected() == [5e-10, 5e-8, 5e-10, 1.5]
    for width in (375, 720, 800, 900, 1100):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.locator("#commands").bounding_box()["height"] > 60


def test_zooms_labels_and_files_belong_to_what_is_shown(desk, page):
    desk.open(page, "1/overview")
    trace(page, "ladder", "coherent")
    assert "in contact · the recorder is empty · next pass in 110 min" in page.inner_text("#contact")
    assert "ago by the wall clock" in page.inner_text("#data-age")
    assert "off the truth at that instant" in page.inner_text("#gyro1")
    area = page.locator("#ladder .nsewdrag").bounding_box()
    assert all(
        label.bounding_box()["x"] >= area["x"] + area["width"] - 1 for label in page.locator(".annotation").all()
    )
    zoom(page, "ladder", x=(1, 3), y=(-5.8, -3.2))
    eventually(lambda: page.locator("#ladder .ytick:has-text('Hz')").count() >= 2, "labels within the zoom")
    page.click("#gyro3")
    page.wait_for_selector("#swing-note:has-text('82.09')")
    assert (x_range(page, "ladder"), page.evaluate("ladder.layout.yaxis.range")) == ([1, 3], [-13, 0.6])
    with page.expect_download() as download:
        page.click("section:has(#ladder) .csv")
    run, rows = desk.tap.last("status/ground")["run"], download.value.path().read_text("utf-8-sig").splitlines()
    assert {(row["craft"], row["run"], row["gyro"]) for row in csv.DictReader(rows)} == {("gpb1", run, "3")}
    for row in csv.DictReader(rows):
        assert (float(row["sigma_hz"]) > 0, row["quality"] in ("ok", "provisional")) == (True, True)
        assert row["time_utc"][:19] == utc(float(row["time_s"]))[:19]
        assert not row["error_hz"] or abs(float(row["error_hz"])) != float(row["sigma_hz"])
    assert download.value.suggested_filename == f"ladder-gpb1-{run}-gyro3.csv"
    zoom(page, "swing", x=(0.8, 1.2))
    page.wait_for_selector("#swing .empty:has-text('Nothing is in this zoom')")
    page.click("#live")

    page.click("#tabs [data-page=rotor]")
    page.wait_for_selector("#flux-note:has-text('gyroscope 3, from the data of day 0')")
    page.go_back()
    page.go_back()
    page.wait_for_selector("#swing-note:has-text('79.38')")
    page.click("#tabs [data-page=rotor]")
    flux = desk.tap.until("gyro1/flux", lambda flux: flux["volts"])

    def warns():
        """The station repeats its own message every ten seconds, which may replace this one before it is drawn."""
        desk.tap.publish("gyro1/flux", json.dumps(flux | {"quality": "provisional", "reason": "too few laps"}))
        return page.locator("#flux-warning:has-text('artefacts: too few laps')").is_visible()

    eventually(warns, "the warning")
    page.wait_for_selector("#flux .xtitle:has-text('longitude')")
    page.click("#gyro2")
    page.wait_for_selector("#flux .empty:has-text('not surveyed')")


def test_on_a_phone_the_toolbar_covers_nothing_and_a_zoom_leaves_the_page_scrolling(desk, page):
    phone = page.context.browser.new_context(viewport={"width": 375, "height": 700}, has_touch=True, is_mobile=True)
    desk.open(page := phone.new_page(), "1/overview")
    trace(page, "ladder", "coherent")
    assert top(page, "#tabs") < 450
    page.locator("#ladder").scroll_into_view_if_needed()
    page.tap("#ladder [data-title=Zoom]")
    toolbar, area = (page.locator(f"#ladder {part}").bounding_box() for part in (".modebar", ".nsewdrag"))
    assert toolbar["y"] + toolbar["height"] <= area["y"] + 1
    touch = phone.new_cdp_session(page)

    def swipe():
        before = page.evaluate("scrollY")
        points = [[{"x": area["x"] + 30 + 8 * k, "y": area["y"] + 140 - 15 * k}] for k in range(9)]
        for kind, at in [("Start", points[0]), *(("Move", at) for at in points[1:]), ("End", [])]:
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": at})
        return before

    assert swipe() == page.evaluate("scrollY")
    page.wait_for_selector("#live")
    page.wait_for_function("() => ladder.layout.dragmode === false")
    before = swipe()
    eventually(lambda: page.evaluate("scrollY") > before + 50, "the page to scroll", 10)


def test_the_past_stays_put_and_so_do_the_buttons_when_all_is_gone(desk, page):
    desk.open(page, "1/controls")
    before = trace(page, "steps", "coherent")
    gpb("command", "inject", "kind=decay_step", "size=1e-11", "gyro=1", "--broker", desk.rig.url)
    fly_to(desk.rig, desk.tap, PAUSED_S + 4 * 3600)
    page.reload()
    eventually(lambda: trace(page, "steps", "coherent")["x"][-1] > 6, "newer fits")
    after = trace(page, "steps", "coherent")
    assert (after["x"][0], after["y"][0]) == (before["x"][0], before["y"][0])

    tops = {}
    for is_gone in (False, True):
        for width in (375, 800, 1366):
            page.set_viewport_size({"width": width, "height": 700})
            assert tops.setdefault(width, top(page, "#step")) == top(page, "#step")
        if not is_gone:
            desk.server.kill()
            page.wait_for_selector("#alarms li:has-text('server is gone')")
    assert page.is_disabled("#step")
    assert (page.inner_text("#data-age"), page.inner_text("#utc")) == ("", "when last heard")
    page.click("#tabs [data-page=rotor]")
    page.wait_for_selector("#flux .empty:has-text('server is gone')")
    page.click("#tabs [data-page=spin]")
    assert trace(page, "spin-down", "coherent")["x"][-1] > 6
