"""A test's broker and ground station, each of which can be killed, held down and started again."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from pathlib import Path

from gpb.api.metrics import StationCollector
from gpb.api.routes import application
from gpb.broker.embedded import embedded_broker
from gpb.runtime.network import claim
from gpb.runtime.web import serve_http
from gpb.testing.subscriber import Subscriber
from ground_station.archive.database import Archive
from ground_station.progress import Progress
from ground_station.scheduling.pool import FitPool
from ground_station.service import serve
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel, first_of, in_own_thread
from protocol.messages import GroundStatus, SpacecraftStatus
from protocol.topics import Publication

_SUMMARY_INTERVAL_S = 0.5  # well inside SILENT_AFTER_S, after which the metrics are refused


class OwnBroker:
    """The mission's own broker. After a stop it comes back on the same ports, with nothing retained."""

    def __init__(self, kind: str, host: str, port: int, websocket_port: int) -> None:
        self._kind, self._host, self.port, self.websocket_port = kind, host, port, websocket_port
        self._stack, self.is_up = ExitStack(), False

    def start(self) -> None:
        running = self._stack.enter_context(embedded_broker(self.port, self.websocket_port, self._host, self._kind))
        self._stack.callback(lambda: running.process.kill())  # first, so that no client gets a farewell
        self.port, self.websocket_port, self.is_up = running.port, running.websocket_port, True

    def stop(self) -> None:
        self.is_up = False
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

    def __init__(
        self,
        address: BrokerAddress,
        craft: str,
        archive_path: Path,
        subscriber: Subscriber,
        http_host: str,
        http_port: int | None,
    ) -> None:
        self._http_host, self.http_port, self._collector, self.is_up = http_host, http_port, StationCollector(), False
        self._address, self._craft, self._archive_path, self._subscriber = address, craft, archive_path, subscriber
        self._stack, self._has_stepped = AsyncExitStack(), asyncio.Event()
        self._heard: tuple[Progress, GroundStatus] | None = None  # of the last step whose messages have all come

    @property
    def is_starting(self) -> bool:
        """Whether it is up, and has not been heard since its start."""
        return self.is_up and not self._heard

    def start(self) -> None:
        pool = self._stack.enter_context(FitPool(1))  # tests take their cores by running side by side
        archive = self._stack.enter_context(Archive(self._archive_path, writable=True))
        if self.http_port is not None:
            listener = self._stack.enter_context(claim(self._http_host, self.http_port))
            routes = application(self._archive_path, self._collector, self._http_host, [])
            # Off the test's loop, so that a test may block that while it asks.
            self._stack.enter_context(in_own_thread("history", lambda end: first_of(serve_http(routes, listener), end)))
            self.http_port = listener.getsockname()[1]
        self._station, self._heard = _KillableStation(archive, self._craft, http_port=self.http_port), None
        self.task, self.is_up = asyncio.ensure_future(self._serve(pool)), True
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
                    self._summarise()
                    return status
            self._has_stepped.clear()
            await self._has_stepped.wait()

    async def kill(self) -> None:
        self._station.is_killed = True
        await self.stop()

    async def stop(self) -> None:
        self.is_up = False
        await self._stack.aclose()

    async def _serve(self, pool: FitPool) -> None:
        await first_of(serve([self._station], self._address, pool, self._pace), self._keep_summarising())

    def _summarise(self) -> None:
        if self.http_port:
            self._collector.take(self._station.summary(time.monotonic()))

    async def _keep_summarising(self) -> None:
        while True:
            self._summarise()
            await asyncio.sleep(_SUMMARY_INTERVAL_S)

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
