"""Opening the dashboard and reading its charts."""

from tests.support.rig import accepts, gpb, quiet_port
from tests.support.tools import eventually


def start_dashboard(rig, *options):
    server = rig.start("dashboard", "--port", port := quiet_port(), *options)
    eventually(lambda: accepts(port), "the dashboard")
    return server, port


def open_dashboard(rig, page, *options):
    server, port = start_dashboard(rig, *options)
    page.goto(f"http://127.0.0.1:{port}")
    return server, port


def fly_to(rig, tap, time_s):
    """Run a spacecraft on to this time and pause it. Return the ground's status once it has settled."""
    for command in (["pause", "--at", time_s], ["resume"], ["set_speed", "speed=max"]):
        gpb("command", *command, "--broker", rig.url)
    return tap.until("status/ground", lambda status: status["spacecraft_time_s"] == time_s and status["settled"])


def traces(page, plot):
    listed = page.evaluate("id => (document.getElementById(id).data ?? []).map(({name, x, y}) => ({name, x, y}))", plot)
    return {trace["name"]: trace for trace in listed}


def trace(page, plot, name):
    return eventually(lambda: traces(page, plot).get(name), f"{name} in {plot}")


def x_range(page, plot):
    return page.evaluate("id => document.getElementById(id).layout.xaxis.range", plot)


def chart_buttons(page):
    """The titles of all that can be pressed or followed on the page's charts."""
    page.wait_for_selector(".modebar-btn", state="attached")
    found = page.locator(".js-plotly-plot :is(.modebar-btn, a)")
    return set(found.evaluate_all("all => all.map((one) => one.dataset.title)"))


def zoom(page, plot, **ranges):
    change = {f"{axis}axis.range[{end}]": ends[end] for axis, ends in ranges.items() for end in (0, 1)}
    page.evaluate("([id, change]) => Plotly.relayout(id, change)", [plot, change])
