"""A mission's own subscriber, which sets the pace for its services.

aiomqtt takes three turns of the event loop over a message, while a service sends hundreds in one. Left alone, a test's
client falls behind until the broker drops it. So this subscriber reads every topic a little more slowly still, and each
service waits until it has heard the last batch. Any other such client on the loop has then read that batch too.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager

from gpb.testing.listener import Listener
from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.connection import TIMEOUT_S, Connection, stay_connected
from protocol.link.tasks import first_of
from protocol.topics import Publication, Received, Topics, model_for

_TURNS_PER_MESSAGE = 4  # one more than aiomqtt takes
_TOPICS = ("status/+", "truth/+", "ephemeris/+", "event", "log/#", "uplink/ack", "command", "command/+")


def check_event_loop() -> None:
    """Raise `GpbError` on an event loop that cannot watch a socket, as Windows's default one cannot."""
    loop = asyncio.get_running_loop()
    with socket.socket() as probe:
        try:
            loop.add_reader(probe, lambda: None)
        except NotImplementedError:
            raise GpbError(
                f"the MQTT client cannot run on {type(loop).__name__}, which has no add_reader; "
                "use asyncio.SelectorEventLoop"
            ) from None
        loop.remove_reader(probe)


class Subscriber:
    def __init__(self, topics: Topics, gyros: Iterable[int], listener: Listener) -> None:
        self._filters = [topics.under(rest) for rest in (*_TOPICS, *(f"gyro{gyro}/#" for gyro in gyros))]
        self._downlink, self._listener = topics.under("downlink/#"), listener
        self.is_subscribed, self.connection_lost = asyncio.Event(), asyncio.Event()
        self._last: dict[str, bytes] = {}  # by topic
        self._awaited: dict[asyncio.Future[bool], Publication] = {}
        self._arrived: asyncio.Queue[Received] = asyncio.Queue()

    async def run(self, address: BrokerAddress) -> None:
        link = stay_connected(address, name="test", session=self._session, on_message=self._arrived.put_nowait)
        await first_of(link, self._read_slowly())

    @asynccontextmanager
    async def pace(self, batch: Sequence[Publication]) -> AsyncIterator[None]:
        """Hold a batch until this subscriber is on the broker, and then its sender until it has been heard or lost."""
        await self.is_subscribed.wait()
        yield
        await self.hears(batch)

    async def hears(self, batch: Sequence[Publication]) -> bool:
        """Wait until the batch's last JSON message has come. Return False if it has been lost."""
        publication = next((one for one in reversed(batch) if one.payload and model_for(one.topic)), None)
        if not publication or self._last.get(publication.topic) == publication.payload:
            return True
        if not self.is_subscribed.is_set():
            return False
        heard = asyncio.get_running_loop().create_future()
        self._awaited[heard] = publication
        try:
            await asyncio.wait([heard], timeout=TIMEOUT_S)
            return heard.done() and heard.result()
        finally:
            del self._awaited[heard]

    async def _session(self, connection: Connection) -> None:
        self.connection_lost.clear()
        try:
            await connection.subscribe(self._filters, optional=[self._downlink])
            self.is_subscribed.set()
            await asyncio.Future()
        finally:
            self.is_subscribed.clear()
            self.connection_lost.set()
            for heard in self._awaited:
                if not heard.done():
                    heard.set_result(False)

    async def _read_slowly(self) -> None:
        while True:
            self._hear(await self._arrived.get())
            for _ in range(_TURNS_PER_MESSAGE):
                await asyncio.sleep(0)

    def _hear(self, message: Received) -> None:
        if model_for(message.topic):
            self._listener.hear(message)
            self._last[message.topic] = message.payload
            for heard, awaited in self._awaited.items():
                if (awaited.topic, awaited.payload) == (message.topic, message.payload) and not heard.done():
                    heard.set_result(True)
