"""One MQTT connection that comes back by itself."""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby
from typing import TypeVar

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.client import Client
from protocol.link.received import Received
from protocol.link.tasks import cancel, cancellation_check
from protocol.link.tls import distrust
from protocol.topics import Publication

log = logging.getLogger(__name__)
# aiomqtt warns of every reconnection, which is normal here.
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.setLevel(logging.CRITICAL)

T = TypeVar("T")
Pacer = Callable[[Sequence[Publication]], Awaitable[None]]  # given each batch sent, it may delay the next

KEEPALIVE_S = 5  # a silent stall is noticed within twice this
TIMEOUT_S = 10
MAX_BACKOFF_S = 2.0
_FAREWELL_TIMEOUT_S = 1  # after that, the last will has to speak for us
_REFUSED_LOGIN = (4, 5, 134, 135)  # as MQTT 3.1.1 numbers them, and as paho renumbers them
_REFUSED_SUBSCRIPTION = 0x80  # MQTT 3.1.1, 3.9.3


class Connection:
    """A live connection. Its methods raise when it breaks, and `stay_connected` starts afresh."""

    def __init__(self, client: Client, pace: Pacer | None = None) -> None:
        self._client, self._pace = client, pace

    async def publish(self, publications: Sequence[Publication]) -> None:
        """Send in order, and return once the socket has taken all of it and the broker all that is QoS 1."""
        for qos, group in groupby(publications, key=lambda publication: publication.qos):
            *first, last = group
            if qos:
                for p in (*first, last):
                    await self._client.publish(p.topic, p.payload, qos=qos, retain=p.retain)
                continue
            # Writes keep their order, so waiting for the last one is enough.
            if first:
                self._client.queue(first)
            await self._client.publish(last.topic, last.payload, retain=last.retain)
        if self._pace:
            await self._pace(publications)

    async def subscribe(self, filters: Sequence[str], qos: int = 0, *, optional: Sequence[str] = ()) -> None:
        """Raises `GpbError` if the broker refuses one of `filters`. A refusal of an `optional` one is only logged."""
        asked = [*filters, *optional]
        # aiomqtt hands back a refusal like any other code. They come in the order asked (MQTT 3.1.1, 3.9.3-1).
        codes = await self._client.subscribe([(topic, qos) for topic in asked])
        refused = [topic for topic, refusal in zip(asked, map(_is_refusal, codes), strict=False) if refusal]
        if needed := [topic for topic in refused if topic in filters]:
            raise GpbError(f"the broker refused the subscription to {', '.join(needed)}; check its access rules")
        if refused:
            log.warning("the broker refused the subscription to %s; going on without it", ", ".join(refused))

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._client.unsubscribe(list(filters))


def _is_refusal(code: int | ReasonCode) -> bool:
    return (code if isinstance(code, int) else code.value) >= _REFUSED_SUBSCRIPTION


async def stay_connected(
    address: BrokerAddress,
    *,
    name: str,
    session: Callable[[Connection], Awaitable[T]],
    on_message: Callable[[Received], None],
    farewell: Callable[[], Publication] | None = None,
    will: Callable[[], Publication] | None = None,
    pace: Pacer | None = None,
    reads_in_bulk: bool = True,
) -> T:
    """Run `session` on a connection, again after every break, until it returns.

    `session` subscribes and publishes; `on_message` must not block. `farewell` is sent on a clean exit, and is also
    the last will unless `will` is given. A refused login or certificate raises `GpbError`, since retrying cannot help.
    """
    will = will or farewell
    backoff_s, reported = 0.1, False
    raise_if_cancelled = cancellation_check()
    while True:
        # A used client can claim to be connected, so each attempt has a new one.
        client = _client(address, name, will() if will else None)
        client.reads_in_bulk = reads_in_bulk
        try:
            async with client:
                raise_if_cancelled()
                log.info("connected to %s", address)
                backoff_s, reported = 0.1, False
                return await _serve(client, session, on_message, farewell, pace)
        except aiomqtt.MqttError as error:
            raise_if_cancelled()
            _raise_if_refused(address, error)
            if address.tls and not reported:
                await asyncio.to_thread(address.check_certificate_accepted)
            if not reported:
                log.warning("no connection to %s (%s); retrying", address, error)
                reported = True
        await asyncio.sleep(backoff_s)
        backoff_s = min(2 * backoff_s, MAX_BACKOFF_S)


def _client(address: BrokerAddress, name: str, will: Publication | None) -> Client:
    return Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        identifier=f"gpb-{name}-{secrets.token_hex(4)}",
        keepalive=KEEPALIVE_S,
        timeout=TIMEOUT_S,
        will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True) if will else None,
        tls_context=address.tls_context(),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_client_log,
    )


async def _serve(
    client: Client,
    session: Callable[[Connection], Awaitable[T]],
    on_message: Callable[[Received], None],
    farewell: Callable[[], Publication] | None,
    pace: Pacer | None,
) -> T:
    async def receive() -> None:
        async for first in client.messages:
            for message in (first, *client.take_waiting()):
                on_message(Received(message.topic.value, message.payload, bool(message.retain)))

    async def work() -> T:
        connection = Connection(client, pace)
        await connection.publish([])  # so that a pacer can hold back the first batch too
        return await session(connection)

    receiver, worker = asyncio.ensure_future(receive()), asyncio.ensure_future(work())
    try:
        await asyncio.wait([receiver, worker], return_when=asyncio.FIRST_COMPLETED)
        if receiver.done():
            receiver.result()
        return worker.result()
    finally:
        connected = not receiver.done()
        await cancel(receiver, worker)
        if farewell and connected:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                await asyncio.wait_for(Connection(client).publish([farewell()]), _FAREWELL_TIMEOUT_S)


def _raise_if_refused(address: BrokerAddress, error: aiomqtt.MqttError) -> None:
    code = getattr(error, "rc", None)
    if isinstance(error, aiomqtt.exceptions.MqttConnectError) and code in _REFUSED_LOGIN:
        who = f"the login of {address.username!r}" if address.username else "a login with no username"
        raise GpbError(f"{address} refused {who}; check GPB_USERNAME and GPB_PASSWORD") from None
    if isinstance(error.__context__, ssl.SSLCertVerificationError):  # aiomqtt's own error keeps only its text
        raise distrust(str(address), error.__context__) from None
