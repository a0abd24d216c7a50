"""A mission's methods as HTTP routes, and their description in OpenAPI."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from gpb.api.openapi import document, json_content, schemas_of
from gpb.history.query import Refusal
from gpb.runtime.web import read_body, unknown_name
from gpb.testing.mission import Mission, Service
from protocol.errors import GpbError, first_problem
from protocol.messages import CommandResult, Stage
from protocol.messages.commands import MAX_COMMAND_BYTES


class Clock(BaseModel):
    time_s: float


class Frequency(BaseModel):
    frequency_hz: float


class Done(BaseModel):
    pass


class _Call(BaseModel):
    """A request's body or query. Its route is its name in lower case."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    method: ClassVar[str] = "POST"
    answer: ClassVar[type[BaseModel]] = Done

    async def on(self, mission: Mission) -> BaseModel:
        raise NotImplementedError


class Advance(_Call):
    """Move the clock on. It answers when every packet is stored and, with `fits`, in the published fits."""

    answer = Clock
    seconds: float = 0
    hours: float = 0
    fits: bool = True
    timeout_s: float | None = Field(None, gt=0)

    async def on(self, mission: Mission) -> Clock:
        await mission.advance(self.seconds, hours=self.hours, fits=self.fits, timeout_s=self.timeout_s)
        return Clock(time_s=mission.time_s)


class Command(_Call):
    """Send a command. It answers once that is executed, or accepted if it has `at_s` or waits for a pass."""

    answer = CommandResult
    name: str
    args: dict[str, Any] = {}
    at_s: float | None = None

    async def on(self, mission: Mission) -> CommandResult:
        if "at_s" in self.args:
            raise GpbError("at_s belongs beside args, and not in it")
        return await mission.command(self.name, self.at_s, **self.args)


class Stop(_Call):
    """Kill a service, and hold it down."""

    service: Service

    async def on(self, mission: Mission) -> Done:
        await mission.stop(self.service)
        return Done()


class Start(_Call):
    """Start a service again. It answers when the mission has recovered."""

    service: Service

    async def on(self, mission: Mission) -> Done:
        await mission.start(self.service)
        return Done()


class Truth(_Call):
    """Give the true value of what a stage measures, now or at `time_s`."""

    method, answer = "GET", Frequency
    gyro: int
    time_s: float | None = None
    stage: Stage = "coherent"

    async def on(self, mission: Mission) -> Frequency:
        return Frequency(frequency_hz=mission.truth_hz(self.gyro, self.time_s, self.stage))


_CALLS = {f"/{call.__name__.lower()}": call for call in _Call.__subclasses__()}
_REFUSALS = {
    "400": "The input is wrong, or the mission refuses it.",
    "403": "The host name is not a local one, or a web page sent the request.",
    "504": "The mission did not get there in time.",
}


def application(mission: Mission, host_names: Sequence[str]) -> Starlette:
    """Build the HTTP application. It serves one request at a time, in the order in which they came."""
    turn = asyncio.Lock()

    def endpoint(call: type[_Call]) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            _refuse_strangers(request, host_names)
            if call.method == "GET":
                asked = call.model_validate(dict(request.query_params))
            elif request.query_params:
                raise GpbError("give the values in a JSON body, and not in the URL")
            else:
                asked = call.model_validate_json(await read_body(request, MAX_COMMAND_BYTES), strict=True)
            async with turn:
                return Response((await asked.on(mission)).model_dump_json(), media_type="application/json")

        return answer

    async def description(request: Request) -> Response:
        _refuse_strangers(request, host_names)
        return Response(control_openapi_json(), media_type="application/json")

    routes = [Route(path, endpoint(call), methods=[call.method]) for path, call in _CALLS.items()]
    handlers = dict.fromkeys((GpbError, ValidationError, TimeoutError, HTTPException), _refusal)
    return Starlette(routes=[*routes, Route("/openapi.json", description)], exception_handlers=handlers)


def _refuse_strangers(request: Request, names: Sequence[str]) -> None:
    """Refuse what a web page may have sent. There is no login, and any page can name a local port."""
    host, headers = request.headers.get("host", ""), request.headers
    if name := unknown_name(request, names):
        raise HTTPException(403, f"it does not answer to the name {name}; add it with --host-name")
    is_own_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    if headers.get("origin") not in (None, f"http://{host}") or not is_own_site:
        raise HTTPException(403, "it takes no request from a web page of another origin")


async def _refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        hint = "; /openapi.json lists the routes" * (error.status_code != 403)
        return JSONResponse({"error": error.detail + hint}, error.status_code)
    cause = first_problem(error) if isinstance(error, ValidationError) else str(error)
    return JSONResponse({"error": cause}, 504 if isinstance(error, TimeoutError) else 400)


def control_openapi_json() -> str:
    models: list[type[BaseModel]] = [Refusal, *_CALLS.values(), *(call.answer for call in _CALLS.values())]
    schemas, paths = schemas_of(dict.fromkeys(models), "validation"), {}
    for path, call in _CALLS.items():
        responses = {status: json_content(Refusal, description=text) for status, text in _REFUSALS.items()}
        responses["200"] = json_content(call.answer, description="It is done.")
        operation: dict[str, Any] = {"operationId": path[1:], "summary": call.__doc__, "responses": responses}
        if call.method == "GET":
            query = schemas.pop(call.__name__)
            operation["parameters"] = [
                {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
                for name, schema in query["properties"].items()
            ]
        else:
            operation["requestBody"] = json_content(call, required=True)
        paths[path] = {call.method.lower(): operation}
    return document("gpb mission", "A simulated mission whose clock a test moves.", paths, schemas)
