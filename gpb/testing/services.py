"""A test's broker and ground station, each of which can be killed and started again."""

import asyncio
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

from gpb.broker.embedded import Broker, embedded_broker
from ground_station.archive.database import Archive
from ground_station.scheduling.pool import FitPool
from ground_station.service import serve
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel
from protocol.topics import Publication


class OwnBroker:
    def __init__(self) -> None:
        self._stack = ExitStack()
        self.running: Broker = self._stack.enter_context(embedded_broker())

    def restart(self) -> None:
        """On the same ports, with nothing retained."""
        self.running.process.kill()
        self.stop()
        self.running = self._stack.enter_context(embedded_broker(self.running.port, self.running.websocket_port))

    def stop(self) -> None:
        self._stack.close()


class _KillableStation(Station):
    killed = False

    def status(self, now_s: float, *, online: bool = True) -> Publication:
        """It shares the test's process, so it sends its own last will, as the broker would after a kill."""
        return self.last_will() if self.killed else super().status(now_s, online=online)


class OwnGround:
    task: "asyncio.Future[None]"

    def __init__(self, address: BrokerAddress, craft: str, archive_path: Path) -> None:
        self._address, self._craft, self._archive_path = address, craft, archive_path
        self._stack = AsyncExitStack()

    def start(self) -> None:
        pool = self._stack.enter_context(FitPool(1))  # tests take their cores by running side by side
        archive = self._stack.enter_context(Archive(self._archive_path, writable=True))
        self._station = _KillableStation(archive, self._craft)
        self.task = asyncio.ensure_future(serve([self._station], self._address, pool))
        self._stack.push_async_callback(cancel, self.task)

    async def kill(self) -> None:
        self._station.killed = True
        await self.stop()

    async def stop(self) -> None:
        await self._stack.aclose()
