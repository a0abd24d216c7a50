"""The page's HTTP server. The page polls, so a slow browser sets its own pace and nothing queues up."""

import mimetypes
import time
from importlib import resources
from pathlib import Path

import numpy as np
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gpb.dashboard.controls import Controls, refusal
from gpb.dashboard.latest import State
from gpb.dashboard.past import Past
from gpb.dashboard.series import Series
from gpb.dashboard.view import View
from gpb.runtime.network import claim
from gpb.runtime.web import serve_http
from protocol.instrument import GYROS
from protocol.link.address import BrokerAddress
from protocol.link.connection import stay_connected
from protocol.link.tasks import first_of

_STATIC = Path(str(resources.files("gpb.dashboard") / "static"))
_PLOTLY_JS = str(resources.files("plotly") / "package_data" / "plotly.min.js")
# Nothing may load from elsewhere, and no text from a topic can run as a script.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"


def _application(state: State, controls: Controls | None, past: Past) -> Starlette:
    # Windows's registry may give these other types, and a browser then refuses the files.
    for suffix, media_type in {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}.items():
        mimetypes.add_type(media_type, suffix)

    # In another site's frame, a click meant for that site could land on a control.
    policy = f"{_POLICY}; frame-ancestors 'none'" if controls else _POLICY

    def views() -> dict[str, View]:
        now_s = time.monotonic()
        return {name: View(latest, state.broker_state(now_s), now_s) for name, latest in state.crafts.items()}

    async def page(_: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": policy})

    async def charts(_: Request) -> Response:
        return FileResponse(_PLOTLY_JS)

    async def view(request: Request) -> Response:
        gyro = request.query_params.get("gyro", "1")
        if gyro not in map(str, GYROS):
            return PlainTextResponse("gyro must be 1 to 4", 400)
        every, craft = views(), request.query_params.get("craft")
        flying = [name for name, one in every.items() if one.is_flying]
        if craft not in every:
            craft = flying[0] if flying and not every[state.default].is_heard_of else state.default
        state.follow(craft)
        series = Series(state.crafts[craft], past, int(gyro), every[craft].run, _zoom_s(request))
        content = every[craft].summary() | {
            "crafts": [{"name": name, "flying": name in flying} for name in sorted(every)],
            "controls": controls is not None,
            "series": series.of_page(request.query_params.get("page", "")),
        }
        body = to_json(content, inf_nan_mode="null", fallback=np.ndarray.tolist)
        return Response(body, media_type="application/json", headers={"Cache-Control": "no-store"})

    async def health(_: Request) -> Response:
        complaint = views()[state.default].complaint()
        return PlainTextResponse(complaint or "ok", 503 if complaint else 200)

    async def command(request: Request) -> Response:
        if not controls:
            return refusal("the controls are off; start gpb dashboard with --controls", 403)
        return await controls.answer(request)

    routes = [Route("/", page), Route("/plotly.js", charts), Route("/view", view), Route("/health", health)]
    routes += [Route("/command", command, methods=["POST"])]
    return Starlette(routes=[*routes, Mount("/static", StaticFiles(directory=_STATIC))])


def _zoom_s(request: Request) -> tuple[float, float] | None:
    try:
        from_s, to_s = (float(request.query_params[name]) for name in ("from_s", "to_s"))
    except (KeyError, ValueError):
        return None
    return max(from_s, 0), to_s


async def serve_dashboard(
    address: BrokerAddress, craft: str, host: str, port: int, controls: Controls | None, history_host: str
) -> None:
    state, listener = State(craft), claim(host, port)
    print(f"Dashboard on http://{host}:{listener.getsockname()[1]}", flush=True)
    await first_of(
        serve_http(_application(state, controls, Past(history_host)), listener),
        stay_connected(address, name="page", session=state.session, on_message=state.hear),
    )
