"""An MQTT connection that reconnects by itself."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.client import Client, LinkBroken
from protocol.link.tasks import cancel
from protocol.topics import Publication, Received

log = logging.getLogger(__name__)

T = TypeVar("T")
Pacer = Callable[[Sequence[Publication]], Awaitable[object]]  # given each batch sent, it may delay the next

_FIRST_BACKOFF_S, _MOST_BACKOFF_S = 0.1, 2.0  # a broker that restarts is back within a few seconds
_LASTING_S = 3.0  # a broker that objects to a subscription or a message has dropped the client by then
_MOST_FILTERS = 8  # in one request; AWS IoT drops a client that sends more
_FAREWELL_TIMEOUT_S = 1  # so that a stalled broker cannot hold up an exit
_BROKEN = "no connection to %s (%s); retrying"
_DROPPED = (
    "no connection to %s (%s): it accepted the login, and then dropped us; retrying. "
    "If this goes on, check its access rules and limits"
)


class Connection:
    """A live connection. Its methods raise when it breaks, and `stay_connected` starts afresh."""

    def __init__(self, client: Client, pace: Pacer | None = None) -> None:
        self._client, self._pace = client, pace

    async def publish(self, publications: Sequence[Publication]) -> None:
        """Send in order, and return once the socket has taken all of it and the broker all that is QoS 1."""
        for count, publication in enumerate(publications, 1):
            # Writes keep their order, so at QoS 0 it is enough to wait for the last.
            await self._client.publish(publication, wait=publication.qos > 0 or count == len(publications))
        if self._pace:
            await self._pace(publications)

    async def subscribe(self, filters: Sequence[str], qos: int = 0, *, optional: Sequence[str] = ()) -> None:
        """Subscribe to all of these. A refusal of one of `filters` raises `GpbError`; any other is only logged."""
        asked = [*filters, *optional]
        granted = [answer for batch in _batches(asked) for answer in await self._client.subscribe(batch, qos)]
        refused = [topic for topic, is_granted in zip(asked, granted, strict=False) if not is_granted]
        if needed := [topic for topic in refused if topic in filters]:
            raise GpbError(f"the broker refused the subscription to {', '.join(needed)}; check its access rules")
        if refused:
            log.warning("the broker refused the subscription to %s; going on without it", ", ".join(refused))

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        for batch in _batches(filters):
            await self._client.unsubscribe(batch)


def _batches(filters: Sequence[str]) -> list[Sequence[str]]:
    return [filters[first : first + _MOST_FILTERS] for first in range(0, len(filters), _MOST_FILTERS)]


async def stay_connected(
    address: BrokerAddress,
    *,
    name: str,
    session: Callable[[Connection], Awaitable[T]],
    on_message: Callable[[Received], None],
    farewell: Callable[[], Publication] | None = None,
    will: Callable[[], Publication] | None = None,
    pace: Pacer | None = None,
    turns_per_message: int = 0,
) -> T:
    """Run `session` on a connection, again after every break, until it returns.

    `session` subscribes and publishes; `on_message` must not block. `farewell` is sent on a clean exit, and is also
    the last will unless `will` is given. A refused login or certificate raises `GpbError`, since retrying cannot help.
    """
    will = will or farewell
    backoff_s, is_logged_in, has_lasted = _FIRST_BACKOFF_S, False, False
    reported: set[str] = set()  # each kind of trouble is logged once, until a connection has lasted

    def start_afresh() -> None:
        nonlocal backoff_s, has_lasted
        if _DROPPED in reported:
            log.info("connected to %s", address)
        backoff_s, has_lasted = _FIRST_BACKOFF_S, True
        reported.clear()

    async def work(client: Client) -> T:
        nonlocal is_logged_in
        await client.log_in()
        is_logged_in = True
        if _DROPPED not in reported:  # after that, a login alone proves nothing
            log.info("connected to %s", address)
        lasting = asyncio.get_running_loop().call_later(_LASTING_S, start_afresh)
        try:
            connection = Connection(client, pace)
            await connection.publish([])  # so that a pacer can hold back the first batch too
            return await session(connection)
        finally:
            lasting.cancel()

    async def serve(client: Client) -> T:
        reader = asyncio.ensure_future(client.read(on_message, turns_per_message))
        worker = asyncio.ensure_future(work(client))
        try:
            await asyncio.wait([reader, worker], return_when=asyncio.FIRST_COMPLETED)
            if reader.done():
                reader.result()
            return worker.result()
        finally:
            try:
                await cancel(worker)
                if farewell and is_logged_in and not reader.done():
                    with contextlib.suppress(LinkBroken, TimeoutError):
                        async with asyncio.timeout(_FAREWELL_TIMEOUT_S):
                            await client.publish(farewell(), wait=True)
            finally:
                await cancel(reader)

    while True:
        client = Client(address, f"gpb-{name}-{secrets.token_hex(4)}", will() if will else None)
        is_logged_in = has_lasted = False
        try:
            await client.open()
            return await serve(client)
        except LinkBroken as error:
            trouble = _DROPPED if is_logged_in and not has_lasted else _BROKEN
            if trouble not in reported:
                if address.tls:
                    await asyncio.to_thread(address.check_certificate_accepted)
                log.warning(trouble, address, error)
                reported.add(trouble)
        finally:
            await client.close()
        await asyncio.sleep(backoff_s)
        backoff_s = min(2 * backoff_s, _MOST_BACKOFF_S)
