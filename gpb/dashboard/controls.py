"""Commands from the page. It has no login, so the browser's own rules are what keeps other sites out."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from gpb.commanding import NoAnswer, new_command, send_command
from gpb.runtime.web import read_body, unknown_name
from protocol.errors import GpbError, first_problem
from protocol.link.address import BrokerAddress
from protocol.messages.commands import MAX_COMMAND_BYTES
from protocol.topics import check_name

_MOST_UNDER_WAY = 8  # each holds a connection to the broker
_TIMEOUT_S = 8.0  # shorter than the command line's, since a person at the page is waiting


class _Order(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    craft: str
    run: str | None = None
    id: str | None = None  # the page repeats that of a command which got no answer
    name: str
    args: dict[str, Any] = {}


class Controls:
    def __init__(self, address: BrokerAddress, host_names: Sequence[str]) -> None:
        self._address, self._names, self._under_way = address, host_names, 0

    async def answer(self, request: Request) -> Response:
        if objection := self._reason_to_refuse(request):
            return refusal(objection, 403)
        if self._under_way >= _MOST_UNDER_WAY:
            return _unanswered("too many commands are under way", 429)
        self._under_way += 1
        try:
            order = _Order.model_validate_json(await read_body(request, MAX_COMMAND_BYTES))
            fields = order.model_dump(include={"run", "id"}, exclude_none=True)
            command = new_command(check_name(order.craft, "craft name"), order.name, order.args, **fields)
            result = await send_command(self._address, command, timeout_s=_TIMEOUT_S)
        except ValidationError as error:
            return refusal(first_problem(error), 400)
        except NoAnswer:
            return _unanswered(f"no answer came in {_TIMEOUT_S:g} s", 504)
        except GpbError as error:
            return refusal(str(error), 400)
        finally:
            self._under_way -= 1
        return JSONResponse(result.model_dump())

    def _reason_to_refuse(self, request: Request) -> str | None:
        """Say why a request may have come from another site, or return None if it is the page's own.

        Another site can name our address, but not send our Origin. If it points its own name at us, Host shows that.
        """
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        if name := unknown_name(request, self._names):
            return f"the controls do not answer to the name {name}; add it with --host-name"
        if origin not in (f"http://{host}", f"https://{host}"):
            return "only the page itself may send a command"
        if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
            return "a command must be sent as application/json"
        return None


def _unanswered(reason: str, status: int) -> Response:
    """Tell the page to keep the command's id, since this or an earlier try of it may have run."""
    return JSONResponse({"state": "unanswered", "reason": reason}, status)


def refusal(reason: str, status: int) -> Response:
    return JSONResponse({"state": "refused", "reason": reason}, status)
