"""The page's HTTP server. The page polls, so a slow browser sets its own pace and nothing queues up."""

import asyncio
import contextlib
import time
from collections.abc import Generator
from importlib import resources, util
from pathlib import Path
from socket import socket

import uvicorn
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gpb.dashboard.state import State
from gpb.runtime.processes import claim
from protocol.instrument import GYROS
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import first_of

_STATIC = Path(str(resources.files("gpb.dashboard") / "static"))
# Nothing may load from elsewhere, and no text from a topic can run as a script.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
_LAST_REQUESTS_S = 1  # for responses to notice that their clients have gone


def _application(state: State) -> Starlette:
    plotly = util.find_spec("plotly")
    assert plotly
    assert plotly.origin
    plotly_js = Path(plotly.origin).parent / "package_data" / "plotly.min.js"

    async def page(_: Request) -> Response:
        return FileResponse(_STATIC / "index.html", headers={"Content-Security-Policy": _POLICY})

    async def charts(_: Request) -> Response:
        return FileResponse(plotly_js, media_type="text/javascript")

    async def view(request: Request) -> Response:
        gyro = request.query_params.get("gyro", "1")
        if gyro not in map(str, GYROS):
            return PlainTextResponse("gyro must be 1 to 4", 400)
        body = to_json(state.view(int(gyro), time.monotonic()), inf_nan_mode="null")
        return Response(body, media_type="application/json", headers={"Cache-Control": "no-store"})

    async def health(_: Request) -> Response:
        complaint = state.complaint(time.monotonic())
        return PlainTextResponse(complaint or "ok", 503 if complaint else 200)

    routes = [Route("/", page), Route("/plotly.js", charts), Route("/view", view), Route("/health", health)]
    return Starlette(routes=[*routes, Mount("/static", StaticFiles(directory=_STATIC))])


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        yield  # the command handles them

    async def serve(self, sockets: list[socket] | None = None) -> None:
        """Run until cancelled. Uvicorn's own shutdown would wait for a client that has stopped reading."""
        try:
            await super().serve(sockets)
        finally:
            if self.started:
                await self._drop_clients()

    async def _drop_clients(self) -> None:
        for server in self.servers:
            server.close()
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        if responses := self.server_state.tasks:  # cancelling one would log a traceback
            await asyncio.wait(responses, timeout=_LAST_REQUESTS_S)


async def serve_dashboard(address: BrokerAddress, craft: str, host: str, port: int) -> None:
    state = State(craft)
    listener = claim(host, port)
    print(f"Dashboard on http://{host}:{listener.getsockname()[1]}", flush=True)

    async def session(connection: Connection) -> None:
        try:
            await connection.subscribe(state.filters)
            state.connected = True
            await asyncio.Future()
        finally:
            state.connected = False

    config = uvicorn.Config(_application(state), log_level="warning", lifespan="off", ws="none")
    with listener:
        await first_of(
            _Server(config).serve([listener]),
            stay_connected(address, name="page", session=session, on_message=lambda m: state.hear(m, time.monotonic())),
        )
