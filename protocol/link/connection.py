"""An MQTT connection, on aiomqtt, that reconnects by itself."""

import asyncio
import logging
import math
import secrets
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext, suppress
from itertools import groupby
from typing import Any, TypeVar, cast

import aiomqtt

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.sockets import HeldSocket
from protocol.link.tasks import cancel
from protocol.messages.status import KEEPALIVE_S
from protocol.topics import Publication, Received

log = logging.getLogger(__name__)
_library_log = log.getChild("aiomqtt")
_library_log.setLevel(logging.CRITICAL)  # it would repeat each trouble at every try, and warn of every batch

T = TypeVar("T")
AroundPublish = Callable[[Sequence[Publication]], AbstractAsyncContextManager[object]]

TIMEOUT_S = 2 * KEEPALIVE_S  # for any answer from the broker
_FIRST_BACKOFF_S, _MOST_BACKOFF_S = 0.1, 2.0  # a broker that restarts is back within a few seconds
_LASTING_S = 3.0  # a broker that objects to a subscription or a message has dropped the client by then
_MOST_FILTERS = 8  # in one request; AWS IoT drops a client that sends more
_MOST_GATHERED = 64  # each of aiomqtt's calls looks through all that are under way
_FAREWELL_TIMEOUT_S = 1  # so that a stalled broker cannot hold up an exit
_DISCONNECT_TIMEOUT_S = 0.5  # DISCONNECT is two bytes; if they cannot be written, the broker has stopped reading
_REFUSED_FILTER = 0x80  # in SUBACK
_REFUSED_LOGINS = (0x86, 0x87)  # the reason codes that aiomqtt gives for CONNACK's 4 and 5
_BROKEN = "no connection to %s (%s); retrying"
_DROPPED = (
    "no connection to %s (%s): it accepted the login, and then dropped us; retrying. "
    "If this goes on, check its access rules and limits"
)


class Connection:
    """A live connection. Its methods raise when it breaks, and `stay_connected` starts afresh."""

    def __init__(self, client: aiomqtt.Client, around_publish: AroundPublish = nullcontext) -> None:
        self._client, self._around_publish = client, around_publish

    async def publish(self, publications: Sequence[Publication]) -> None:
        """Send in order, and return once the socket has taken all of it and the broker all that is QoS 1."""
        async with self._around_publish(publications):
            for qos, alike in groupby(publications, lambda publication: publication.qos):
                # A broker may let a later message overtake one that it has yet to acknowledge.
                for batch in _batches(list(alike), 1 if qos else _MOST_GATHERED):
                    await _in_time(*(self._client.publish(one.topic, one.payload, qos, one.retain) for one in batch))

    async def subscribe(self, filters: Sequence[str], qos: int = 0, *, optional: Sequence[str] = ()) -> None:
        """Subscribe to all of these. A refusal of one of `filters` raises `GpbError`; any other is only logged."""
        refused = []
        for batch in _batches([*filters, *optional], _MOST_FILTERS):
            (codes,) = await _in_time(self._client.subscribe([(topic, qos) for topic in batch]))
            # The answers keep the filters' order (MQTT 3.1.1, 3.9.3-1).
            refused += [topic for topic, code in zip(batch, codes, strict=False) if code == _REFUSED_FILTER]
        if needed := [topic for topic in refused if topic in filters]:
            raise GpbError(f"the broker refused the subscription to {', '.join(needed)}; check its access rules")
        if refused:
            log.warning("the broker refused the subscription to %s; going on without it", ", ".join(refused))

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        for batch in _batches(filters, _MOST_FILTERS):
            await _in_time(self._client.unsubscribe(list(batch)))


def _batches(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


async def _in_time(*calls: Awaitable[T]) -> list[T]:
    """Make the calls in order under one timer, which costs much less than aiomqtt's timer for each."""
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await asyncio.gather(*calls)
    except TimeoutError:
        raise aiomqtt.MqttError("the broker did not answer in time") from None


async def _connect_once(
    address: BrokerAddress,
    name: str,
    work: Callable[[aiomqtt.Client], Awaitable[T]],
    on_message: Callable[[Received], None],
    farewell: Callable[[], Publication] | None,
    will: Publication | None,
) -> T:
    """Log in, do the work and take leave. Raise `MqttError` if the connection fails, when another try may work."""
    held = HeldSocket(address)
    fault: asyncio.Future[None] = asyncio.Future()  # of `on_message`

    class Handover(asyncio.Queue[aiomqtt.Message]):
        """A queue that keeps nothing. aiomqtt reads faster than it iterates, so a flood would fill a real one."""

        def put_nowait(self, message: aiomqtt.Message) -> None:
            try:
                on_message(Received(message.topic.value, bytes(message.payload), bool(message.retain)))
            except Exception as error:
                if not fault.done():
                    fault.set_exception(error)

    client = aiomqtt.Client(
        address.host,
        address.port,
        identifier=f"gpb-{name}-{secrets.token_hex(4)}",
        username=address.username,
        password=address.password,
        tls_context=cast(ssl.SSLContext, held),
        will=will and aiomqtt.Will(will.topic, will.payload, qos=1, retain=True),
        keepalive=KEEPALIVE_S,  # which also ends a login that gets no answer
        timeout=math.inf,
        queue_type=Handover,
        logger=_library_log,
    )
    broken = asyncio.ensure_future(anext(client.messages))  # no message gets there, so it ends only by raising
    ends: list[asyncio.Future[Any]] = [fault, broken, held.closed]
    tasks: list[asyncio.Future[Any]] = [fault, broken]

    async def while_connected(job: Awaitable[Any], timeout_s: float | None = None) -> Any:
        """Return the job's result, unless the connection or the time ends first. The job is not cancelled."""
        tasks.append(task := asyncio.ensure_future(job))
        await asyncio.wait([task, *ends], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        if fault.done() or task.done():
            return (fault if fault.done() else task).result()
        raise aiomqtt.MqttError("the connection was lost")

    async def take_leave(job: Callable[[], Awaitable[None]], timeout_s: float) -> None:
        if not any(end.done() for end in ends):
            with suppress(aiomqtt.MqttError):
                await while_connected(job(), timeout_s)

    async with AsyncExitStack() as stack:  # its callbacks run from the last to the first
        # aiomqtt logs an error if a login is cancelled while its socket is open.
        stack.push_async_callback(lambda: cancel(*tasks))
        stack.push_async_callback(held.cut, _DISCONNECT_TIMEOUT_S)
        try:
            await while_connected(client.__aenter__())
        except aiomqtt.MqttCodeError as error:
            if error.rc not in _REFUSED_LOGINS:
                raise
            who = f"the login of {address.username!r}" if address.username else "a login with no username"
            raise GpbError(f"{address} refused {who}; check GPB_USERNAME and GPB_PASSWORD") from None
        working = asyncio.ensure_future(work(client))
        try:
            return cast(T, await while_connected(working))
        finally:
            await cancel(working)
            if farewell:
                await take_leave(lambda: Connection(client).publish([farewell()]), _FAREWELL_TIMEOUT_S)
            # DISCONNECT withdraws the last will, so it is sent only behind the farewell.
            await take_leave(lambda: client.__aexit__(None, None, None), _DISCONNECT_TIMEOUT_S)


async def stay_connected(
    address: BrokerAddress,
    *,
    name: str,
    session: Callable[[Connection], Awaitable[T]],
    on_message: Callable[[Received], None],
    farewell: Callable[[], Publication] | None = None,
    will: Callable[[], Publication] | None = None,
    around_publish: AroundPublish = nullcontext,
) -> T:
    """Run `session` on a connection, again after every break, until it returns.

    `session` subscribes and publishes, each batch within `around_publish`; `on_message` must not block. `farewell` is
    sent on a clean exit, and is also the last will unless `will` is given. A refused login or certificate raises
    `GpbError`, since retrying cannot help.
    """
    will = will or farewell
    backoff_s, trouble = _FIRST_BACKOFF_S, _BROKEN  # the second is what a failure would mean
    reported: set[str] = set()  # each kind of trouble is logged once, until a connection has lasted

    def start_afresh() -> None:
        nonlocal backoff_s, trouble
        if _DROPPED in reported:
            log.info("connected to %s", address)
        backoff_s, trouble = _FIRST_BACKOFF_S, _BROKEN
        reported.clear()

    async def work(client: aiomqtt.Client) -> T:
        nonlocal trouble
        trouble = _DROPPED
        if _DROPPED not in reported:  # after that, a login alone proves nothing
            log.info("connected to %s", address)
        lasting = asyncio.get_running_loop().call_later(_LASTING_S, start_afresh)
        try:
            return await session(Connection(client, around_publish))
        finally:
            lasting.cancel()

    while True:
        trouble = _BROKEN
        try:
            return await _connect_once(address, name, work, on_message, farewell, will() if will else None)
        except aiomqtt.MqttError as error:
            if trouble not in reported:
                if address.tls:
                    await asyncio.to_thread(address.check_certificate_accepted)
                log.warning(trouble, address, error)
                reported.add(trouble)
        await asyncio.sleep(backoff_s)
        backoff_s = min(2 * backoff_s, _MOST_BACKOFF_S)
