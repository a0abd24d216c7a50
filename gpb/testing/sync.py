"""A mission for tests that do not await. It has a thread and an event loop of its own, so any test can share it."""

import asyncio
import functools
import threading
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from gpb.testing.mission import Mission
from protocol.errors import GpbError

P = ParamSpec("P")
T = TypeVar("T")


def _awaited(
    method: Callable[Concatenate[Mission, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["SyncMission", P], T]:
    """Make a method that waits for the mission's method of that name."""

    @functools.wraps(method)
    def wait(self: "SyncMission", /, *args: P.args, **keywords: P.kwargs) -> T:
        async def call() -> T:
            return await method(self._mission, *args, **keywords)

        return self._run(call())

    return wait


def _called(method: Callable[Concatenate[Mission, P], T]) -> Callable[Concatenate["SyncMission", P], T]:
    """Make a method that runs in the mission's thread, since the simulator's caches and the listener have no locks."""

    @functools.wraps(method)
    def hand_over(self: "SyncMission", /, *args: P.args, **keywords: P.kwargs) -> T:
        async def call() -> T:
            return method(self._mission, *args, **keywords)

        is_elsewhere = self._loop and threading.current_thread() is not self._thread  # `where` runs in that thread
        return self._run(call()) if is_elsewhere else method(self._mission, *args, **keywords)

    return hand_over


class SyncMission:
    """A `Mission` for use in a plain `with`. It takes the same settings, and has the same members without `await`."""

    host: str
    port: int
    broker_url: str
    websocket_url: str | None
    http_url: str | None
    archive_path: Path

    advance = _awaited(Mission.advance)
    command = _awaited(Mission.command)
    stop = _awaited(Mission.stop)
    start = _awaited(Mission.start)
    restart_broker = _awaited(Mission.restart_broker)
    restart_ground = _awaited(Mission.restart_ground)
    wait_for = _awaited(Mission.wait_for)
    topic = _called(Mission.topic)
    latest = _called(Mission.latest)
    messages = _called(Mission.messages)
    truth_hz = _called(Mission.truth_hz)
    error_hz = _called(Mission.error_hz)
    save_scenario = _called(Mission.save_scenario)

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
        self.websocket_url, self.http_url = mission.websocket_url, mission.http_url
        self.archive_path = mission.archive_path
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._run(self._mission.__aexit__())
        finally:
            self._close_the_loop()

    @property
    def time_s(self) -> float:
        return self._mission.time_s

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
