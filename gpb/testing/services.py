"""A test's broker and ground station, each of which can be killed and started again."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from pathlib import Path

from gpb.broker.embedded import Broker, embedded_broker
from gpb.testing.subscriber import Subscriber
from ground_station.archive.database import Archive
from ground_station.progress import Progress
from ground_station.scheduling.pool import FitPool
from ground_station.service import serve
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel
from protocol.messages import GroundStatus, SpacecraftStatus
from protocol.topics import Publication


class OwnBroker:
    def __init__(self) -> None:
        self._stack = ExitStack()
        self.running: Broker = self._stack.enter_context(embedded_broker())

    def restart(self) -> None:
        """Kill the broker and start another on the same ports, with nothing retained."""
        self.running.process.kill()
        self.stop()
        self.running = self._stack.enter_context(embedded_broker(self.running.port, self.running.websocket_port))

    def stop(self) -> None:
        self._stack.close()


class _KillableStation(Station):
    """A station that can be killed in the test's process."""

    is_killed = False

    def farewell(self, now_s: float) -> Publication:
        """Return the farewell or, once killed, the last will, which the broker would send after a real kill."""
        return self.last_will() if self.is_killed else super().farewell(now_s)


class OwnGround:
    """The mission's own ground station, with its archive and one worker, run as a task on the test's loop."""

    task: "asyncio.Future[None]"

    def __init__(self, address: BrokerAddress, craft: str, archive_path: Path, subscriber: Subscriber) -> None:
        self._address, self._craft, self._archive_path, self._subscriber = address, craft, archive_path, subscriber
        self._stack, self._has_stepped = AsyncExitStack(), asyncio.Event()
        self._heard: tuple[Progress, GroundStatus] | None = None  # of the last step whose messages have all come

    def start(self) -> None:
        pool = self._stack.enter_context(FitPool(1))  # tests take their cores by running side by side
        archive = self._stack.enter_context(Archive(self._archive_path, writable=True))
        self._station, self._heard = _KillableStation(archive, self._craft), None
        self.task = asyncio.ensure_future(serve([self._station], self._address, pool, self._pace))
        self._stack.push_async_callback(cancel, self.task)

    async def catch_up(
        self, spacecraft: SpacecraftStatus, where: Callable[[GroundStatus], object], *, fits: bool
    ) -> GroundStatus:
        """Wait until the station has this status, is at rest and satisfies `where`, and all it said is heard."""
        while True:
            if self._heard:
                progress, status = self._heard
                known = progress.intake.spacecraft
                is_current = known and known.boot == spacecraft.boot and known.uptime_s >= spacecraft.uptime_s
                if is_current and progress.is_at_rest and not (fits and progress.fitted.fits_due) and where(status):
                    return status
            self._has_stepped.clear()
            await self._has_stepped.wait()

    async def kill(self) -> None:
        self._station.is_killed = True
        await self.stop()

    async def stop(self) -> None:
        await self._stack.aclose()

    @asynccontextmanager
    async def _pace(self, batch: Sequence[Publication]) -> AsyncIterator[None]:
        """Hold the station until a step's messages have come, and note how far that step had got."""
        stepped = self._station.progress, self._station.status(time.monotonic())
        await self._subscriber.is_subscribed.wait()
        yield
        if not await self._subscriber.hears(batch):
            self._station.reconnected()  # it then sends the newest of everything again
        elif batch:
            self._heard = stepped
            self._has_stepped.set()
