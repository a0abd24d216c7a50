"""Acting from the page, and who may."""

import csv
import http.client
import json

import pytest

from tests.support.console import open_dashboard, start_dashboard, trace, x_range
from tests.support.tools import eventually


def post(port, body, **headers):
    own = f"127.0.0.1:{port}"
    given = {"Host": own, "Origin": f"http://{own}", "Content-Type": "application/json"} | headers
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("POST", "/command", body, {name: value for name, value in given.items() if value})
    answer = connection.getresponse()
    content = json.load(answer)
    connection.close()
    return answer.status, content["reason"]


def test_only_the_page_itself_can_send_a_command(embedded_rig):
    rig, pause = embedded_rig, json.dumps({"craft": "gpb1", "name": "pause"})
    rig.spacecraft(rig.scenario(), 9, speed=1)
    (_, off), (_, port) = start_dashboard(rig), start_dashboard(rig, "--controls", "--host-name", "Ops.example")
    assert post(off, pause) == (403, "the controls are off; start gpb dashboard with --controls")
    for headers in (
        {"Origin": "http://elsewhere.example"},
        {"Origin": f"http://127.0.0.1:{off}"},
        {"Origin": "null"},
        {"Origin": None},
        {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
        {"Content-Type": "text/plain"},
    ):
        assert post(port, pause, **headers)[0] == 403, headers
    for body, cause in (("{", "JSON"), (" " * 2000, "larger than"), (pause.replace("gpb1", "+"), "craft name")):
        status, reason = post(port, body)
        assert (status, cause in reason) == (400, True)
    tap = rig.tap()
    assert tap.until("command/history")["commands"] == []
    assert post(port, pause, Host="ops.example", Origin="https://ops.example") == (200, None)
    tap.until("status/spacecraft", lambda status: status["paused"])


@pytest.mark.slow
def test_step_the_frequency_and_watch_the_ground_find_it(embedded_rig, page):
    rig = embedded_rig
    rig.ground()
    rig.spacecraft(rig.scenario(), 99, speed=1000)
    open_dashboard(rig, page, "--controls")
    page.click("#tabs [data-page=controls]")
    eventually(lambda: len(trace(page, "steps", "spin")["y"]) > 8, "a steady spin", 120)

    page.locator("#steps").scroll_into_view_if_needed()
    box = page.locator("#steps .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.5 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 0.5 * box["height"], steps=4)
    page.mouse.up()
    page.wait_for_selector("#live")
    zoomed = x_range(page, "steps")
    page.click("#step")
    page.wait_for_selector("#commands li:has-text('frequency step of 50 nHz on gyroscope 1: executed')")
    found = page.wait_for_selector("#log li.anomaly span", timeout=200_000).inner_text()
    assert float(found.removeprefix("frequency step of ").split()[0]) == pytest.approx(50, abs=8)
    assert x_range(page, "steps") == zoomed
    with page.expect_download() as download:
        page.click("section:has(#steps) .csv")
    heading, *rows = csv.reader(download.value.path().read_text("utf-8-sig").splitlines())
    assert heading[:5] == ["series", "time_s", "frequency_hz", "sigma_hz", "departure_nhz"]
    assert all(zoomed[0] <= float(row[1]) / 3600 <= zoomed[1] for row in rows)
    assert rows
    page.click("#live")
    eventually(lambda: x_range(page, "steps")[1] > zoomed[1] + 0.5, "the live range")
    assert page.evaluate("document.getElementById('steps').layout.shapes.map(shape => shape.name)") == ["anomaly"]

    page.click("#pause")
    page.wait_for_selector("#spacecraft.paused")
    page.click("#tabs [data-page=rotor]")
    page.wait_for_selector("#polhode-note:has-text('Q² 0.')", timeout=200_000)
    assert max(trace(page, "polhode", "measured")["x"]) == pytest.approx(5, abs=0.02)
    ours, true = trace(page, "scale-factor", "measured"), trace(page, "scale-factor", "truth")
    assert ours["y"][ours["x"].index(0.5)] == pytest.approx(true["y"][true["x"].index(0.5)], abs=0.05)
