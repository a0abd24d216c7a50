"""A test's broker and ground station, each of which can be killed and started again."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

from gpb.broker.embedded import Broker, embedded_broker
from gpb.testing.subscriber import Subscriber
from ground_station.archive.database import Archive
from ground_station.scheduling.pool import FitPool
from ground_station.service import serve
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel
from protocol.messages import GroundStatus, SpacecraftStatus
from protocol.topics import Publication

# What must hold, whether the fits must be done too, and where the status goes that then says so.
_Question = tuple[Callable[[GroundStatus], object], bool, asyncio.Future[Publication]]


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


class _TestStation(Station):
    """A station that can be killed in the test's process, and can say when it has caught up."""

    killed = False
    question: _Question | None = None

    def status(self, now_s: float, *, online: bool = True) -> Publication:
        """Return the status or, once killed, the last will, which the broker would send after a real kill."""
        return self.last_will() if self.killed else super().status(now_s, online=online)

    def step(self, now_s: float) -> list[Publication]:
        """Step the station. Once it is idle and meets the condition in `question`, answer with its last publication."""
        publications = super().step(now_s)
        if self.question:
            condition, fits, answer = self.question
            if not answer.done() and self.is_idle(now_s, fits=fits) and condition(self.summary(now_s).status):
                self.report_at_once()
                publications += super().step(now_s)
                if self.is_idle(now_s, fits=fits):
                    answer.set_result(publications[-1])
        return publications


class OwnGround:
    """The mission's own ground station, with its archive and one worker, run as a task on the test's loop."""

    task: "asyncio.Future[None]"

    def __init__(self, address: BrokerAddress, craft: str, archive_path: Path, subscriber: Subscriber) -> None:
        self._address, self._craft, self._archive_path, self._subscriber = address, craft, archive_path, subscriber
        self._stack, self._asking = AsyncExitStack(), asyncio.Lock()
        self._question: _Question | None = None

    def start(self) -> None:
        pool = self._stack.enter_context(FitPool(1))  # tests take their cores by running side by side
        archive = self._stack.enter_context(Archive(self._archive_path, writable=True))
        self._station = _TestStation(archive, self._craft)
        self._station.question = self._question  # an advance may be waiting through a restart
        self.task = asyncio.ensure_future(serve([self._station], self._address, pool, self._subscriber.pace))
        self._stack.push_async_callback(cancel, self.task)

    async def catch_up(self, status: SpacecraftStatus, where: Callable[[GroundStatus], object], *, fits: bool) -> None:
        """Wait until the station has this status, is idle and satisfies `where`, and all that it said is heard."""

        def condition(ground: GroundStatus) -> object:
            heard = self._station.spacecraft
            return heard and heard.boot == status.boot and heard.uptime_s >= status.uptime_s and where(ground)

        async with self._asking:
            while True:
                answer = asyncio.get_running_loop().create_future()
                self._station.question = self._question = condition, fits, answer
                if await self._subscriber.hears(await answer):
                    return

    async def kill(self) -> None:
        self._station.killed = True
        await self.stop()

    async def stop(self) -> None:
        await self._stack.aclose()
