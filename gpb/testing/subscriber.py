"""A mission's own subscriber, which sets the pace for its services.

aiomqtt takes three turns of the event loop over a message, while a service sends hundreds in one. Left alone, a test's
client falls behind until the broker drops it. So this subscriber reads every topic a little more slowly still, and each
service waits until it has heard the last batch. Any other such client on the loop has then read that batch too.
"""

import asyncio
from collections.abc import Iterable, Sequence

from gpb.testing.listener import Listener
from protocol.link.address import BrokerAddress
from protocol.link.client import TIMEOUT_S
from protocol.link.connection import Connection, stay_connected
from protocol.topics import Publication, Received, Topics, model_for

_TURNS_PER_MESSAGE = 4  # one more than aiomqtt takes
_TOPICS = ("status/+", "truth/+", "ephemeris/+", "event", "log/#", "uplink/ack", "command", "command/+")


class Subscriber:
    def __init__(self, topics: Topics, gyros: Iterable[int], listener: Listener) -> None:
        self._filters = [topics.under(rest) for rest in (*_TOPICS, *(f"gyro{gyro}/#" for gyro in gyros))]
        self._downlink, self._listener = topics.under("downlink/#"), listener
        self._is_subscribed, self.connection_lost = asyncio.Event(), asyncio.Event()
        self._last: dict[str, bytes] = {}  # by topic
        self._awaited: dict[asyncio.Future[bool], Publication] = {}

    async def run(self, address: BrokerAddress) -> None:
        await stay_connected(
            address, name="test", session=self._session, on_message=self._hear, turns_per_message=_TURNS_PER_MESSAGE
        )

    async def pace(self, batch: Sequence[Publication]) -> bool:
        """Wait until this subscriber is on the broker and has heard the batch's last JSON message, or has lost it."""
        await self._is_subscribed.wait()
        last = next((one for one in reversed(batch) if one.payload and model_for(one.topic)), None)
        return not last or await self._hears(last)

    async def _hears(self, publication: Publication) -> bool:
        """Wait until this message has come. Return False if it has been lost."""
        if self._last.get(publication.topic) == publication.payload:
            return True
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
            self._is_subscribed.set()
            await asyncio.Future()
        finally:
            self._is_subscribed.clear()
            self.connection_lost.set()
            for heard in self._awaited:
                if not heard.done():
                    heard.set_result(False)

    def _hear(self, message: Received) -> None:
        if model_for(message.topic):
            self._listener.hear(message)
            self._last[message.topic] = message.payload
            for heard, awaited in self._awaited.items():
                if (awaited.topic, awaited.payload) == (message.topic, message.payload) and not heard.done():
                    heard.set_result(True)
