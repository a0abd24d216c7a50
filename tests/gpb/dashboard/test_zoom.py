"""The charts on a station's history."""

import pytest

from gpb.history import read
from tests.support.console import open_dashboard, trace
from tests.support.http import serving_ground
from tests.support.rig import finish
from tests.support.tools import eventually


@pytest.mark.slow
def test_a_zoom_shows_every_point_and_the_spin_down_the_whole_run(embedded_rig, page):
    rig = embedded_rig
    _, url = serving_ground(rig, "--fit-orbits", 4)
    finish(rig.spacecraft(rig.scenario("[schedule]\nsnapshots = false"), 34))
    rig.tap().until("status/ground", lambda status: status["settled"])
    open_dashboard(rig, page)
    trace(page, "ladder", "interpolation")

    def hours(series, from_h, to_h):
        rows = read(url, series, 1, from_h * 3600, to_h * 3600)
        return (rows["time_s"][rows["quality"] == "ok"] / 3600).tolist()

    def shows(plot, series):
        def in_view():
            return [x for x in trace(page, plot, series)["x"] if 8 <= x < 9]

        expected = hours(series, 8, 9)
        assert len(expected) > 200
        eventually(lambda: in_view() == expected, f"every point of {series} in {plot}")

    page.click("#tabs [data-page=spin]")
    first_h = hours("spin", 0, 34)[0]
    assert first_h < 34 - 24
    eventually(lambda: trace(page, "spin-down", "spin")["x"][0] == first_h, "the start of the run")
    page.evaluate("Plotly.relayout('spin-down', {'xaxis.range[0]': 8, 'xaxis.range[1]': 9})")
    shows("spin-down", "spin")
    shows("steps", "spin")
    page.click("#tabs [data-page=overview]")
    shows("ladder", "interpolation")
    shows("swing", "phase_difference")
