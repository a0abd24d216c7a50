"""The routes. All are read-only, and each request opens the archive for itself."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import TypeVar

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from starlette.applications import Starlette
from starlette.datastructures import URL
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from gpb.api.metrics import StationCollector
from gpb.api.openapi import WARNING_HEADER, openapi_json
from gpb.history.answer import Answer, Pruned, csv_pieces
from gpb.history.query import PAGE_ROWS, Page, Query, Refusal, Runs
from gpb.history.runs import describe_runs
from gpb.runtime.network import is_loopback
from gpb.runtime.web import unknown_name
from ground_station.archive.connection import ArchiveError
from ground_station.archive.database import Archive
from protocol.errors import GpbError
from protocol.messages import Model

T = TypeVar("T")
_Endpoint = Callable[[Request], Awaitable[Response]]

_LOCAL_ORIGIN = r"https?://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?"
_READERS = 4  # threads. They share one core, and more would only slow the metrics
_MOST_WARNINGS = 5  # in a header, since clients and proxies refuse a long one


def application(
    path: Path, collector: StationCollector, host: str, host_names: Sequence[str], origins: Sequence[str] = ()
) -> Starlette:
    """Build the HTTP application. On loopback, or with `host_names`, it answers only to local names and those.

    Local web pages may read it, and those from `origins`.
    """
    readers, registry = ThreadPoolExecutor(_READERS), CollectorRegistry()
    registry.register(collector)

    def in_a_thread(work: Callable[[], T]) -> Awaitable[T]:
        return asyncio.wrap_future(readers.submit(work))

    async def runs(_: Request) -> Response:
        return _json(await in_a_thread(lambda: _runs(path)))

    async def series(request: Request) -> Response:
        given = request.query_params
        if repeated := [key for key in given if len(given.getlist(key)) > 1]:
            raise GpbError(f"{repeated[0]!r:.60} is given more than once")
        name, query = request.path_params["name"], Query.of(given)
        if query.format == "json":
            return _json(await in_a_thread(lambda: _page(path, name, query, request.url)))
        table = _table(path, name, query)
        warning = await in_a_thread(lambda: next(table))

        async def pieces() -> AsyncIterator[str]:
            try:
                while piece := await in_a_thread(lambda: next(table, "")):
                    yield piece
            except GpbError as error:
                # The status has gone out. Raising breaks the transfer off, which a client of HTTP/1.0 cannot tell.
                yield f"error: {_in_one_line([str(error)]).replace(',', ';')}\r\n"
                raise

        return StreamingResponse(pieces(), media_type="text/csv", headers={WARNING_HEADER: warning} if warning else {})

    async def description(_: Request) -> Response:
        return Response(openapi_json(), media_type="application/json")

    async def metrics(request: Request) -> Response:
        if not collector.is_current:  # old values would show as good ones
            raise HTTPException(503, "the ground station does not answer")
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), headers={"Content-Type": content_type})

    def guarded(endpoint: _Endpoint) -> _Endpoint:
        async def checked(request: Request) -> Response:
            if (is_loopback(host) or host_names) and (name := unknown_name(request, [host, *host_names])):
                raise HTTPException(403, f"it does not answer to the name {name}; add it with --http-host-name")
            return await endpoint(request)

        return checked

    endpoints = {"/api/v1/runs": runs, "/api/v1/series/{name}": series, "/api/v1/openapi.json": description}
    pages = Middleware(
        CORSMiddleware,
        allow_origins=origins,
        allow_origin_regex=_LOCAL_ORIGIN,
        allow_headers=["*"],
        expose_headers=[WARNING_HEADER],
    )
    return Starlette(
        middleware=[pages],
        routes=[Route(route, guarded(endpoint)) for route, endpoint in (endpoints | {"/metrics": metrics}).items()],
        exception_handlers={GpbError: _refusal, HTTPException: _refusal},
    )


def _json(content: Model, status: int = 200) -> Response:
    return Response(content.model_dump_json(), status, {"X-Content-Type-Options": "nosniff"}, "application/json")


async def _refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        hint = "; /api/v1/openapi.json lists the routes" if error.status_code == 404 else ""
        return _json(Refusal(error=error.detail + hint), error.status_code)
    status = 410 if isinstance(error, Pruned) else 503 if isinstance(error, ArchiveError) else 400
    return _json(Refusal(error=str(error)), status)


def _runs(path: Path) -> Runs:
    with Archive(path) as archive:
        return Runs(runs=describe_runs(archive))


def _page(path: Path, name: str, query: Query, url: URL) -> Page:
    with Archive(path) as archive:
        answer, following = Answer(archive, name, query), None
        rows, time_s = list(islice(answer.rows(), PAGE_ROWS + 1)), answer.series.time_s
        if len(rows) > PAGE_ROWS:
            next_s = time_s(rows.pop())
            skip = sum(time_s(row) == next_s for row in rows) + (query.skip if next_s == query.from_s else 0)
            # The run is named, since another may begin before the next page is asked for.
            onward = {**answer.key._asdict(), "from_s": next_s, "skip": skip}
            following = str(url.remove_query_params("from_utc").include_query_params(**onward))
        craft, run = answer.key
        return Page(craft=craft, run=run, rows=rows, next=following, pruned=answer.pruned, warnings=answer.warnings())


def _table(path: Path, name: str, query: Query) -> Generator[str, None, None]:
    """Yield the warning for the header, which may be empty, and then the pieces of the table.

    The header goes first, so the range is read once for its damage. Any that appears later raises `ArchiveError`.
    """
    with Archive(path) as archive:
        answer = Answer(archive, name, query)
        if not query.points:  # thinning reads it all anyway
            answer.look_for_damage()
        rows, warnings = answer.rows(), answer.warnings()
        yield _in_one_line(warnings)
        yield from csv_pieces(answer.series.columns, rows)
        if untold := answer.warnings()[len(warnings) :]:
            raise ArchiveError(untold[0])


def _in_one_line(warnings: Sequence[str]) -> str:
    text = "; ".join(warnings[:_MOST_WARNINGS])
    more = f"; and {len(warnings) - _MOST_WARNINGS} more rows are damaged" if len(warnings) > _MOST_WARNINGS else ""
    return re.sub("[^ -~]", "?", text + more)
