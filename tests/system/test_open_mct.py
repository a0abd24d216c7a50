"""NASA's Open MCT on the topics and the history, from a page on another port."""

import sys
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np

from gpb.history import read
from protocol.instrument import EPOCH
from tests.support.http import get, serving_ground
from tests.support.rig import accepts, quiet_port
from tests.support.tools import eventually, node_example

# A plot keeps its series in Open MCT's own store, which only its Vue component leads to.
PLOTTED_MS = """() => {
  const found = [];
  const search = (node) => {
    const { proxy, subTree } = node?.component ?? {};
    if (proxy?.$options.methods?.loadSeriesData) found.push(...proxy.config?.series.models[0]?.getSeriesData() ?? []);
    else if (subTree) search(subTree);
    else if (Array.isArray(node?.children)) node.children.forEach(search);
  };
  search(document.querySelector(".l-shell__main-container .gl-plot")?.closest("[data-v-app]")?._vnode ?? {});
  return found.map((datum) => [datum.utc, datum.quick_look]);
}"""


def test_one_unbroken_plot_runs_from_the_past_into_the_present(embedded_rig, page):
    rig, tap = embedded_rig, embedded_rig.tap()
    _, history = serving_ground(rig)
    rig.run(
        [sys.executable, "-m", "http.server", port := quiet_port(), "--bind", "127.0.0.1"], cwd=node_example("openmct")
    )
    rig.spacecraft(rig.scenario(), 4.9, speed="max").wait()
    rig.spacecraft(rig.scenario(), 99, speed=50)
    tap.until("gyro1/spin", lambda spin: spin["time_s"] > 4.95 * 3600)
    eventually(lambda: accepts(port), "the page's server")
    query = urlencode({"history": history, "websocket": rig.broker.log.read_text().split()[-1]})
    page.goto(f"http://127.0.0.1:{port}/?{query}#/browse/gpb:craft/gpb:gyro1")

    def plotted():
        points = page.evaluate(PLOTTED_MS)
        return points if [is_quick for _, is_quick in points[-10:]] == [None] * 10 and points[0][1] is False else None

    points = eventually(plotted, "the past, and ten spins from the topic")
    assert page.locator(".gl-plot canvas").first.bounding_box()["height"] > 300
    assert {is_quick for _, is_quick in points} == {False, True, None}
    times_s = np.unique([ms / 1000 - EPOCH.timestamp() for ms, _ in points])
    every_s = eventually(
        lambda: (t := read(history, "spin", 1, live=True)["time_s"])[-1] > times_s[-1] and t.tolist(), "more"
    )
    np.testing.assert_allclose(times_s, every_s[: len(times_s)], atol=0.002)


def test_a_page_from_elsewhere_may_read_only_if_it_is_named(embedded_rig):
    _, history = serving_ground(embedded_rig, "--allow-origin", "HTTPS://Boards.example:443/d/spin")
    for origin, allowed in (("https://boards.example", "https://boards.example"), ("http://boards.example", None)):
        assert get(f"{history}/api/v1/runs", Origin=origin)[1]["Access-Control-Allow-Origin"] == allowed
    headers = {"Origin": "https://boards.example", "Access-Control-Request-Method": "GET"}
    with build_opener(ProxyHandler({})).open(
        Request(f"{history}/metrics", headers=headers, method="OPTIONS")
    ) as answer:
        assert answer.status == 200
