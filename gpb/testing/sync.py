"""A mission for tests that do not await. It has a thread and an event loop of its own, so any test can share it."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Self, TypeVar

from gpb.testing.mission import Mission
from protocol.errors import GpbError
from protocol.messages import CommandResult, Estimate, Message, Stage

M = TypeVar("M", bound=Message)
T = TypeVar("T")


class SyncMission:
    """A `Mission` for use in a plain `with`. It takes the same settings, and has the same members without `await`."""

    host: str
    port: int
    broker_url: str
    websocket_url: str | None
    archive_path: Path

    def __init__(self, **settings: Any) -> None:
        self._mission = Mission(**settings)
        self.craft, self.run = self._mission.craft, self._mission.run
        self._loop: asyncio.AbstractEventLoop | None = None

    def __enter__(self) -> Self:
        self._loop = asyncio.SelectorEventLoop()  # aiomqtt needs it, and it is not the default on Windows
        self._thread = threading.Thread(target=self._loop.run_forever, name="gpb-mission", daemon=True)
        self._thread.start()
        try:
            mission = self._run(self._mission.__aenter__())
        except BaseException:
            self._close_the_loop()
            raise
        self.host, self.port, self.broker_url = mission.host, mission.port, mission.broker_url
        self.websocket_url, self.archive_path = mission.websocket_url, mission.archive_path
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._run(self._mission.__aexit__())
        finally:
            self._close_the_loop()

    @property
    def time_s(self) -> float:
        return self._mission.time_s

    def topic(self, rest: str = "#") -> str:
        return self._mission.topic(rest)

    def advance(
        self, seconds: float = 0, *, hours: float = 0, fits: bool = True, timeout_s: float | None = None
    ) -> None:
        self._run(self._mission.advance(seconds, hours=hours, fits=fits, timeout_s=timeout_s))

    def command(self, name: str, /, at_s: float | None = None, **args: Any) -> CommandResult:
        return self._run(self._mission.command(name, at_s, **args))

    def restart_broker(self) -> None:
        self._run(self._mission.restart_broker())

    def restart_ground(self, *, fits: bool = True, timeout_s: float = 120) -> None:
        self._run(self._mission.restart_ground(fits=fits, timeout_s=timeout_s))

    def wait_for(
        self,
        model: type[M],
        where: Callable[[M], object] | None = None,
        *,
        timeout_s: float = 10,
        fresh: bool = False,
        **fields: object,
    ) -> M:
        async def wait() -> M:
            return await self._mission.wait_for(model, where, timeout_s=timeout_s, fresh=fresh, **fields)

        return self._run(wait())

    def latest(self, model: type[M], **fields: object) -> M | None:
        return self._call(lambda: self._mission.latest(model, **fields))

    def messages(self, model: type[M]) -> list[M]:
        return self._call(lambda: self._mission.messages(model))

    def truth_hz(self, gyro: int, time_s: float | None = None, stage: Stage = "coherent") -> float:
        return self._call(lambda: self._mission.truth_hz(gyro, time_s, stage))

    def error_hz(self, estimate: Estimate) -> float:
        return self._call(lambda: self._mission.error_hz(estimate))

    def save_scenario(self, path: str | Path, *, force: bool = False) -> None:
        self._call(lambda: self._mission.save_scenario(path, force=force))

    def _call(self, function: Callable[[], T]) -> T:
        """Call a function in the mission's thread, since the simulator's caches and the listener have no locks."""

        async def call() -> T:
            return function()

        is_elsewhere = self._loop and threading.current_thread() is not self._thread  # `where` runs in that thread
        return self._run(call()) if is_elsewhere else function()

    def _run(self, job: Coroutine[Any, Any, T]) -> T:
        if not self._loop or threading.current_thread() is self._thread:
            job.close()
            cause = "a `where` function cannot wait for the mission"
            raise GpbError(cause if self._loop else "the mission is not running; use it inside `with`")
        future = asyncio.run_coroutine_threadsafe(job, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C or a test's timeout

    def _close_the_loop(self) -> None:
        assert self._loop
        self._run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._loop = None
