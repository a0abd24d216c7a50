"""Serving HTTP beside other work on an event loop, and checking what a request brings."""

import asyncio
import contextlib
import socket
from collections.abc import Generator, Iterable
from urllib.parse import urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send

from gpb.runtime.network import LOOPBACK, reachable
from protocol.errors import GpbError
from protocol.link.tasks import cancel


async def serve_http(application: Starlette, listener: socket.socket) -> None:
    """Serve until cancelled."""
    # asyncio leaves Nagle's rule on for a listener that it did not make, which delays each answer's body by 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        with contextlib.suppress(asyncio.CancelledError):  # at the end, when uvicorn would log a traceback
            await application(scope, receive, send)

    config = uvicorn.Config(answer, log_config=None, log_level="warning", lifespan="off", ws="none")
    with listener:
        await _Server(config).serve([listener])


def unknown_name(request: Request, names: Iterable[str]) -> str | None:
    """Quote the name in `Host`, unless it is a loopback name or one of these. Refusing it defeats DNS rebinding."""
    try:
        name = urlsplit(f"//{request.headers.get('host', '')}").hostname
    except ValueError:
        name = None
    is_own = name in ("localhost", LOOPBACK, "::1", *(reachable(own.lower()) for own in names))
    return None if is_own else f"{name!r:.60}"


async def read_body(request: Request, most_bytes: int) -> bytes:
    body = b""
    try:
        async for piece in request.stream():
            if len(body := body + piece) > most_bytes:
                raise GpbError(f"the request is larger than {most_bytes} bytes")
    except ClientDisconnect:
        raise GpbError("the request broke off") from None
    return body


class _Server(uvicorn.Server):
    """A uvicorn server that leaves signals alone, and stops at once when it is cancelled."""

    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        yield  # the command handles them

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        """Run until cancelled. Uvicorn's own shutdown would wait for a client that has stopped reading."""
        try:
            await super().serve(sockets)
        finally:
            if self.started:
                for server in self.servers:
                    server.close()
                for connection in list(self.server_state.connections):
                    connection.transport.abort()
                await asyncio.sleep(0)  # in which the responses learn that their clients have gone
                await cancel(*self.server_state.tasks)
